"""The pseudoinverse of a square matrix of unknown rank, one in each lane.

Exchanges with complete pivoting, until only rounding is left, turn the matrix into a generalised
inverse and bases of both its null spaces. Removing those spaces from what goes in and from what
comes out makes it the Moore-Penrose inverse. No step mixes rows that the matrix does not couple, so
a block of any size leaves no rounding in another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..lanes import strategy
from ..lanes.ops import (
    all_but,
    anywhere,
    chosen_rows,
    entry_of_each_lane,
    fenced,
    matvec,
    max_of,
    stored,
    while_loop,
)
from .exchange import exchange
from .matrix import Dense, largest_terms, magnitude_times
from .scaling import reciprocal, reciprocal_power
from .square import largest

ROUNDING = 4
"""What is left is taken for zero below so many ε of the largest sum of a row, plus √n for the
errors that add up along a sparse chain. Half or twice this judges random ranks about as well."""


def lane_width(n: int, dtype: jnp.dtype) -> int:
    """Few lanes, since few members may be singular."""
    if strategy.on_cpu():
        return min(strategy.pivot_width(n, dtype), strategy.CPU_LANES[0])
    return max(strategy.lane_width(n, dtype) // 16, 1)


def pseudoinverse_times(scaled: Array, rows: Array, columns: Array, rhs: Array) -> Array:
    """`pinv(A) @ rhs`, given `scaled = diag(rows) A diag(columns)`, by which the rank is judged.

    Where the factors are zero, A is, and `scaled` is the identity.
    """
    n, eps = len(scaled), jnp.finfo(scaled.dtype).eps
    norm = max_of(magnitude_times(Dense(scaled), jnp.ones_like(rows)))
    rounding = ROUNDING * eps * (norm + n**0.5)
    end = _reduce(scaled, rows > 0, rounding)
    # In this order of the rows, the pivots are on the diagonal.
    table, rows, rhs = (chosen_rows(a, end.order) for a in (end.table, rows, rhs))
    null, identity = end.columns > 0, jnp.eye(n, dtype=table.dtype)[..., None]
    # Rounding in a null vector would weigh as much as a true entry in far smaller units.
    bases = lambda t: identity + jnp.where(null | (jnp.abs(t) <= rounding), 0, t)
    y = rows[:, None] * _without(bases(-table) * rows, null, rhs)
    x = _times(table, jnp.where(null[:, None], 0, y))
    x = jnp.where(null[:, None], 0, columns[:, None] * x)
    return _without(bases(table.swapaxes(0, 1)) * columns, null, x)


class _Reduced(NamedTuple):
    table: Array  # (n, n, lanes)
    rows: Array  # (n, lanes) one for those that have had no pivot, and otherwise zero
    columns: Array  # (n, lanes) the same
    order: Array  # (n, lanes) the row that is paired with each column
    p: Array  # (lanes,) the row of the next pivot, or −1
    q: Array  # (lanes,) its column


def _reduce(matrix: Array, used: Array, rounding: Array) -> _Reduced:
    """Pivot on the largest entry that is left, as long as it is more than `rounding`."""
    index = lax.broadcasted_iota("int32", used.shape, 0)

    def with_next_pivot(r: _Reduced) -> _Reduced:
        sizes = r.columns * largest_terms(Dense(r.table).T, r.rows)
        q = largest(jnp.concatenate([rounding[None], sizes])) - 1
        column = entry_of_each_lane(r.table, jnp.maximum(q, 0), 1)
        return r._replace(p=jnp.where(q < 0, q, largest(r.rows * jnp.abs(column))), q=q)

    def turn(r: _Reduced) -> _Reduced:
        table, _, kept = exchange(r.table, r.p, r.q)
        displaced = entry_of_each_lane(r.order, jnp.maximum(r.q, 0))
        order = jnp.where(index == r.q, r.p, jnp.where(r.order == r.p, displaced, r.order))
        columns = jnp.where(index == r.q, 0, r.columns)
        return with_next_pivot(_Reduced(table, kept * r.rows, columns, order, r.p, r.q))

    free = used.astype(matrix.dtype)
    first = with_next_pivot(_Reduced(matrix, free, free, index, index[0], index[0]))
    return while_loop(lambda r: anywhere(r.q >= 0), turn, first)


def _without(vectors: Array, chosen: Array, y: Array) -> Array:
    """The columns of y, less their parts in the span of the `chosen` rows of `vectors`.

    This is the modified process of Gram and Schmidt. Vectors in mixed units are nearly parallel, so
    it is done twice to y.
    """
    n, index = len(y), lax.broadcasted_iota("int32", chosen.shape, 0)
    vectors = reciprocal_power(largest_terms(Dense(vectors)))[:, None] * vectors

    def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, both = carry
        j = largest(left.astype(y.dtype))

        def along() -> tuple[Array, Array]:
            v = entry_of_each_lane(both, j) * entry_of_each_lane(left, j)
            products = Dense(both).times(v)
            others = all_but(j, len(both), y.dtype) * products
            return v, others * reciprocal(entry_of_each_lane(products, j), 0)

        v, shares = fenced(j[0] < n, along)
        return left & (index != j), both - shares[:, None] * v

    start = chosen, stored(jnp.concatenate([vectors, y.swapaxes(0, 1)]))
    both = while_loop(lambda carry: carry[0].any(), turn, start)[1]
    basis, y = both[:n], both[n:].swapaxes(0, 1)
    weights = jnp.where(chosen, reciprocal((basis**2).sum(axis=1), 0), 0)
    return y - _times(basis.swapaxes(0, 1), weights[:, None] * _times(basis, y))


def _times(a: Array, b: Array) -> Array:
    if strategy.across_lanes(len(a), a.shape[-1]):
        # Not one broadcast product and its sum, which JAX 0.10.2 gets wrong for many columns.
        return jax.vmap(matvec, (None, 1), 1)(a, b)
    return jnp.einsum("ijl,jkl->ikl", a, b, precision="highest")
