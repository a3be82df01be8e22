"""The least-norm solution of a square system that may be singular, as a linear map."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..lanes import schedule, stacks, strategy
from ..lanes.ops import fenced, front_of, lanes_last, select, standard_promotion, when
from . import scaling, singular, square
from .matrix import Dense, Matrix, as_matrix, largest_terms
from .sparse import singular as damped
from .sparse.matrix import Sparse


class _Systems(NamedTuple):
    """A stack."""

    matrix: Any
    keep: Array  # (members, n)
    sizes: Array  # (members, n)
    rhs: Array  # (members, n, columns)


PACKED_SHARE = 0.7
"""About half of all rows rest on a bound, so most systems fit in this share of their size."""

PACKED_FROM = 16
"""Below this size, packing a system costs what it saves."""

PASSES = 12
"""Of balancing, before a rank is judged. One can leave a sparse regular matrix near singular."""

WEAK = 1 / 32
"""A diagonal entry below this after equilibration may show that it has missed the true units."""

UNIFORM = 1 / 4
"""A sparse matrix is left in its own units if they differ by less than this power of 1/ε."""


def least_norm_solve(
    matrix: Any, rhs: Array, keep: Array, sizes: Array, times: Callable | None = None
) -> Array:
    """`pinv(A) @ rhs`, where A is `matrix` with zeros outside the rows and columns of `keep`.

    An entry that is not finite counts as zero too. It can be transposed, differentiated and
    batched. The rank is judged after equilibration, so bad scaling is not taken for singularity.
    The `sizes` of the unknowns, zero where they are not known, only help to find that scaling.
    Its own derivatives are those of `times`, if that is given for the product with `matrix`.
    """
    if times is None:
        return _with_own_product(as_matrix(matrix), rhs, keep, sizes)
    product = lambda x: jnp.where(keep, times(jnp.where(keep, x, 0)), 0)

    def solver(transpose: bool) -> Callable[[Any, Array], Array]:
        one = lambda b: jax.tree.map(lambda a: a[None], _Systems(matrix, keep, sizes, b[:, None]))
        return lambda _, b: _stack_solver(transpose)(one(b))[0, :, 0]

    return lax.custom_linear_solve(product, rhs, solver(False), solver(True))


@jax.jit
def _with_own_product(matrix: Matrix, rhs: Array, keep: Array, sizes: Array) -> Array:
    return least_norm_solve(matrix, rhs, keep, sizes, lambda x: matrix.finite().times(x))


def _stack_solver(transpose: bool) -> Callable[[_Systems], Array]:
    @jax.custom_batching.custom_vmap
    @standard_promotion()
    def solve(stack: _Systems) -> Array:
        n, dtype = stack.keep.shape[1], stack.rhs.dtype
        if isinstance(stack.matrix, Sparse):
            few = stack.matrix.places.lane_width(dtype)
            x, regular = schedule.run_direct(functools.partial(_by_pivots, transpose), stack, few)
            by_rank = functools.partial(_by_damping, transpose)
        else:
            few = singular.lane_width(n, dtype)
            x, regular = _eliminate(transpose, stack, strategy.lane_width(n, dtype))
            by_rank = functools.partial(_by_rank, transpose)
        return schedule.run_direct(by_rank, stack, few, wanted=~regular, others=x)

    @solve.def_vmap
    def _(count: int, mapped: list[_Systems], stack: _Systems) -> Any:
        *of_system, _ = mapped[0]
        if any(jax.tree.leaves(of_system)) or count == 0 or stacks.explicit_sharding(stack.rhs):
            return stacks.merge_vmap(solve, count, mapped, stack)
        # Many right-hand sides for one matrix, as under `jacfwd`: eliminate only once.
        x = solve(stack._replace(rhs=jnp.concatenate(list(stack.rhs), axis=-1)))
        return jnp.stack(jnp.split(x, count, axis=-1)), True

    return solve


def _eliminate(transpose: bool, stack: _Systems, width: int) -> Any:
    """The solutions by elimination, and which of them can be trusted."""
    _, keep, _, rhs = stack
    count, n = stacks.size(stack), keep.shape[1]
    whole = functools.partial(schedule.run_direct, functools.partial(_by_pivots, transpose), stack)
    if not (strategy.on_cpu() and n >= PACKED_FROM and count > width):
        return whole(width)
    size = int(PACKED_SHARE * n)
    # In a loop, or XLA would compute `keep` a second time for this sum.
    fits = schedule.run_direct(lambda keep: keep.sum(axis=1) <= size, keep, width)
    fits = jnp.broadcast_to(fits, count)
    blank = jnp.zeros((count, *rhs.shape[1:]), rhs.dtype), jnp.zeros(count, bool)
    packed = functools.partial(_packed, transpose, size)
    some = schedule.run_direct(packed, stack, width, wanted=fits, others=blank)
    return whole(width, wanted=~fits, others=some)


def _packed(transpose: bool, size: int, stack: _Systems) -> tuple[Array, Array]:
    """`_by_pivots`, with the rows and columns that are kept moved into a system of this size."""
    matrix, keep, sizes, rhs = stack
    keep = lanes_last(jnp.broadcast_to(keep, (stacks.size(stack), keep.shape[1])))
    order, place = front_of(keep)
    source, columns = order[:size], jnp.arange(rhs.shape[-1], dtype="int32")[:, None]
    filled = jnp.arange(size)[:, None] < keep.sum(axis=0)
    small = _Systems(
        Dense(fenced(filled.any(), lambda: _entries(matrix.entries, source, source))),
        filled,
        _entries(sizes[..., None], source, columns[:1])[:, 0],
        _entries(rhs, source, columns),
    )
    x, regular = _by_pivots(transpose, jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), small))
    x = _entries(jnp.moveaxis(x, -1, 0), jnp.minimum(place, size - 1), columns)
    return jnp.where(keep[:, None], x, 0), regular


def _entries(matrices: Array, rows: Array, columns: Array) -> Array:
    """Each lane's own choice of rows and columns from a stack, with the lanes last."""
    count, height, width = matrices.shape
    index = (jnp.arange(count, dtype="int32") * height + rows[:, None]) * width + columns
    return matrices.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _system(transpose: bool, stack: _Systems, passes: int = 0) -> tuple[Any, Array, Array, Array]:
    """The equilibrated matrix, its factors for rows and columns, and the right-hand side."""
    lanes = stacks.size(stack)
    spread = lambda leaf: jnp.broadcast_to(lanes_last(leaf), (*leaf.shape[1:], lanes))
    matrix, keep, rhs = jax.tree.map(spread, (stack.matrix, stack.keep, stack.rhs))
    kept = keep.astype(rhs.dtype)
    matrix = matrix.finite().scaled(kept, kept).plus(1 - kept)
    rows, columns = quick = scaling.equilibrate(matrix)

    def balanced() -> tuple[Array, Array]:
        start = scaling.better_columns(matrix, quick[1], kept * spread(stack.sizes))
        columns = scaling.reciprocal_power(1 / scaling.balanced_columns(matrix, start, passes))
        return scaling.reciprocal_power(largest_terms(matrix, columns)), columns

    weak = (rows * jnp.abs(matrix.diagonal()) * columns < WEAK).any(axis=0)
    rows, columns = balanced() if passes else when(weak, balanced, quick)
    matrix, rhs = matrix.scaled(rows, columns), jnp.where(keep[:, None], rhs, 0)
    # The rows of the identity have no units, so their rounding could swamp those that are kept.
    rows, columns = jnp.where(keep, rows, 0), jnp.where(keep, columns, 0)
    return (matrix.T, columns, rows, rhs) if transpose else (matrix, rows, columns, rhs)


def _by_pivots(transpose: bool, stack: _Systems) -> tuple[Array, Array]:
    matrix, rows, columns, rhs = _system(transpose, stack)
    rhs, dense = rows[:, None] * rhs, isinstance(matrix, Dense)
    x, pivot = square.solve(matrix.entries, rhs, wary=True) if dense else matrix.solve(rhs)
    # Pivots reveal the rank only roughly, so anything doubtful is solved again.
    return columns[:, None] * x, pivot > jnp.finfo(x.dtype).eps ** 0.5


def _by_damping(transpose: bool, stack: _Systems) -> Array:
    """The norm is least in the matrix's own units if they are `UNIFORM`, else in balanced ones."""
    matrix, rows, columns, rhs = _system(transpose, stack)

    def evened(lines: Matrix, factors: Array) -> tuple[Array, Array]:
        """What makes the factors of all lines the least among them, and how far that goes."""
        used = (factors > 0) & (largest_terms(lines) > 0)
        least = jnp.where(used, factors, jnp.inf).min(axis=0)
        change = jnp.where(used, least / factors, 1)
        return change, change.min(axis=0)

    (of_rows, down), (of_columns, across) = evened(matrix, rows), evened(matrix.T, columns)
    own = matrix.scaled(of_rows, of_columns), of_rows * rows, of_columns * columns
    uniform = down * across > float(jnp.finfo(rhs.dtype).eps) ** UNIFORM
    matrix, rows, columns = select(uniform, own, _system(transpose, stack, PASSES)[:3])
    return columns[:, None] * damped.pseudoinverse_times(matrix, rows[:, None] * rhs)


def _by_rank(transpose: bool, stack: _Systems) -> Array:
    matrix, rows, columns, rhs = _system(transpose, stack, PASSES)
    return singular.pseudoinverse_times(matrix.entries, rows, columns, rhs)
