"""The pseudoinverse of a square matrix of unknown rank, one in each lane."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..lanes import strategy
from ..lanes.ops import while_loop
from . import square

ACROSS_LANES = 12
"""The largest n for which reflections across the lanes beat one SVD for each lane."""


class _Decomposed(NamedTuple):
    """A matrix as `leftᵀ core right`, with orthogonal factors whose last rows are null vectors."""

    left: Array  # (n, n, lanes)
    right: Array  # (n, n, lanes)
    null: Array  # (n, lanes) which rows those are
    solve_core: Callable[[Array], Array]  # zero on those rows


def lane_width(n: int, dtype: jnp.dtype) -> int:
    """Few lanes, since few members may be singular."""
    if strategy.on_cpu():
        return 1 if n > ACROSS_LANES else strategy.CPU_LANES[0]
    return max(strategy.lane_width(n, dtype) // 16, 1)


def pseudoinverse_times(scaled: Array, rows: Array, columns: Array, rhs: Array) -> Array:
    """`pinv(A) @ rhs`, given `scaled = diag(rows) A diag(columns)`, by which the rank is judged.

    The scaled matrix gives a generalised inverse of A and both its null spaces. Removing those from
    what goes in and from what comes out makes it the Moore-Penrose inverse.
    """
    n, _, lanes = scaled.shape
    across = strategy.on_cpu() and lanes >= 8 and n <= ACROSS_LANES
    left, right, null, solve_core = (_by_reflections if across else _by_svd)(scaled)

    def without_null(vectors: Array, y: Array) -> Array:
        vectors = jnp.where(null[:, None], vectors, 0)[::-1].swapaxes(0, 1)
        basis = _triangularise(vectors)[0] if across else _orthogonal_factor(vectors)
        basis = jnp.where(null[::-1, None], basis, 0)
        return y - _matmul(basis.swapaxes(0, 1), _matmul(basis, y))

    y = solve_core(_matmul(left, rows[:, None] * without_null(left * rows, rhs)))
    return without_null(right * columns, columns[:, None] * _matmul(right.swapaxes(0, 1), y))


def _is_rounding(sizes: Array, norm: Array) -> Array:
    return sizes <= 4 * len(sizes) ** 0.5 * jnp.finfo(sizes.dtype).eps * norm


def _by_svd(matrix: Array) -> _Decomposed:
    u, s, vt = jax.vmap(jnp.linalg.svd, -1, -1)(matrix)
    null = _is_rounding(s, s[0])
    divisors = jnp.where(null, jnp.inf, s)[:, None]
    return _Decomposed(u.swapaxes(0, 1), vt, null, lambda y: y / divisors)


def _orthogonal_factor(matrix: Array) -> Array:
    return jax.vmap(lambda one: jnp.linalg.qr(one)[0].T, -1, -1)(matrix)


def _by_reflections(matrix: Array) -> _Decomposed:
    """A complete orthogonal decomposition: reflect the rows, and then the columns."""
    left, upper = _triangularise(matrix)
    sizes = jnp.sqrt((upper**2).sum(axis=1))
    places = jnp.arange(len(matrix))[:, None]
    null = places >= (~_is_rounding(sizes, sizes.max(axis=0))).sum(axis=0)
    right, core = _triangularise(jnp.where(null[:, None], 0, upper).swapaxes(0, 1))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)[..., None]
    core = jnp.where(null | null[:, None], identity, core.swapaxes(0, 1))
    solve = lambda y: square.solve(core, jnp.where(null[:, None], 0, y)).x
    return _Decomposed(left, right, null, solve)


def _triangularise(matrix: Array) -> tuple[Array, Array]:
    """Qᵀ and `Qᵀ matrix`, by Householder reflections that each clear the longest column left."""
    n = len(matrix)
    rows = jnp.arange(n)[:, None]
    size = jnp.abs(matrix).max(axis=(0, 1))
    size = jnp.where(size > 0, size, 1)  # by which the squares stay within range

    def reflect(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, both = carry
        rest = jnp.where((rows >= k)[:, None], both[:, :n], 0)
        squares = (rest**2).sum(axis=0)
        column = jnp.where(rows == square.largest(squares), rest, 0).sum(axis=1)
        length = jnp.copysign(jnp.sqrt((column**2).sum(axis=0)), column[k])
        v = column + jnp.where(rows == k, length, 0)
        half = length * v[k]  # of v · v
        weights = (v[:, None] * both).sum(axis=0) / jnp.where(half > 0, half, jnp.inf)
        return k + 1, both - v[:, None] * weights

    identity = jnp.broadcast_to(jnp.eye(n, dtype=matrix.dtype)[..., None], matrix.shape)
    start = jnp.int32(0), jnp.concatenate([matrix / size, identity], axis=1)
    _, both = while_loop(lambda carry: carry[0] < n - 1, reflect, start)
    return both[:, n:], both[:, :n] * size


def _matmul(a: Array, b: Array) -> Array:
    if strategy.across_lanes(len(a), a.shape[-1]):
        return (a[:, :, None] * b).sum(axis=1)
    return jnp.einsum("ijl,jkl->ikl", a, b, precision="highest")
