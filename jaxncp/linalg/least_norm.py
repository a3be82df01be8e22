"""The least-norm solution of a square system that may be singular, as a linear map."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..lanes import schedule, stacks
from ..lanes.ops import standard_promotion
from . import square

_matmul = functools.partial(jnp.matmul, precision="highest")


@jax.jit
def least_norm_solve(matrix: Array, rhs: Array, keep: Array) -> Array:
    """`pinv(A) @ rhs`, where A is `matrix` with zeros outside the rows and columns of `keep`.

    An entry that is not finite counts as zero too. It can be transposed, differentiated and
    batched. The rank is judged after equilibration, so bad scaling is not taken for singularity.
    """

    def matvec(x: Array) -> Array:
        return _matmul(jnp.where(keep & keep[:, None] & jnp.isfinite(matrix), matrix, 0), x)

    def solver(transpose: bool) -> Callable[[Any, Array], Array]:
        solve = _stack_solver(transpose)
        return lambda _, b: solve(matrix[None], keep[None], b[None, :, None])[0, :, 0]

    return lax.custom_linear_solve(matvec, rhs, solver(False), solver(True))


def _stack_solver(transpose: bool) -> Callable[[Array, Array, Array], Array]:
    @jax.custom_batching.custom_vmap
    @standard_promotion()
    def solve(matrix: Array, keep: Array, rhs: Array) -> Array:
        stack = (matrix, keep, rhs)
        widths = schedule.lane_widths(matrix.shape[-1], matrix.dtype)
        x, regular = schedule.run_direct(functools.partial(_by_pivots, transpose), stack, widths)
        by_svd = functools.partial(_by_svd, transpose)
        few = (1,) if schedule.on_cpu() else widths[-1:]
        return schedule.run_direct(by_svd, stack, few, wanted=~regular, others=x)

    @solve.def_vmap
    def _(count: int, mapped: list[bool], matrix: Array, keep: Array, rhs: Array) -> Any:
        if mapped[0] or mapped[1] or count == 0 or stacks.explicit_sharding(rhs):
            return stacks.merge_vmap(solve, count, mapped, matrix, keep, rhs)
        # Many right-hand sides for one matrix, as under `jacfwd`: eliminate only once.
        x = solve(matrix, keep, jnp.concatenate(list(rhs), axis=-1))
        return jnp.stack(jnp.split(x, count, axis=-1)), True

    return solve


def _system(transpose: bool, stack: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
    """The equilibrated matrix, its factors for rows and columns, and the right-hand side."""
    lanes = stacks.size(stack)
    spread = lambda leaf: jnp.broadcast_to(jnp.moveaxis(leaf, 0, -1), (*leaf.shape[1:], lanes))
    matrix, keep, rhs = map(spread, stack)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)[..., None]
    matrix = jnp.where(keep & keep[:, None], jnp.where(jnp.isfinite(matrix), matrix, 0), identity)
    rows, columns = square.equilibrate(matrix)
    matrix, rhs = rows[:, None] * matrix * columns, jnp.where(keep[:, None], rhs, 0)
    return (
        (matrix.swapaxes(0, 1), columns, rows, rhs) if transpose else (matrix, rows, columns, rhs)
    )


def _by_pivots(transpose: bool, stack: tuple[Array, ...]) -> tuple[Array, Array]:
    matrix, rows, columns, rhs = _system(transpose, stack)
    x, pivot = square.solve(matrix, rows[:, None] * rhs)
    # Pivots reveal the rank only roughly, so anything doubtful goes on to the SVD.
    return columns[:, None] * x, pivot > jnp.finfo(x.dtype).eps ** 0.5


def _by_svd(transpose: bool, stack: tuple[Array, ...]) -> Array:
    return jax.vmap(_pseudoinverse_times, -1, -1)(*_system(transpose, stack))


def _pseudoinverse_times(scaled: Array, rows: Array, columns: Array, rhs: Array) -> Array:
    """`pinv(A) @ rhs`, given `scaled = diag(rows) A diag(columns)`.

    The scaled SVD gives a generalised inverse of A and both its null spaces. Removing those from
    what goes in and from what comes out makes it the Moore-Penrose inverse.
    """
    u, s, vt = jnp.linalg.svd(scaled)
    null = s <= 4 * len(s) ** 0.5 * jnp.finfo(s.dtype).eps * s[0]

    def without(vectors: Array, y: Array) -> Array:
        basis = jnp.linalg.qr(vectors[:, ::-1])[0] * null[::-1]
        return y - _matmul(basis, _matmul(basis.T, y))

    y = _matmul(u.T, rows[:, None] * without(rows[:, None] * u, rhs))
    x = columns[:, None] * _matmul(vt.T, y / jnp.where(null, jnp.inf, s)[:, None])
    return without(columns[:, None] * vt.T, x)
