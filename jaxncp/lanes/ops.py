"""Arithmetic and control flow on arrays whose last axis holds the lanes."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .strategy import SMALL, TINY, across_lanes, fuses_loops, on_cpu

T = TypeVar("T")
U = TypeVar("U")

LONG_VECTOR, FOLDS = 1024, 8
"""From this length, one lane's vector is cut into so many parts before it is reduced."""

SHORT_ROW = 36
"""From this length, LLVM vectorises the update of a row as it is."""

dot = functools.partial(jnp.matmul, precision="highest")
"""An accelerator would otherwise round the factors of a product to fewer digits."""


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Lanes rely on broadcasting, which a user may have forbidden in code of their own.

    It decorates each function that JAX or the user calls from outside.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def lanes_last(stack: Array) -> Array:
    """A leaf of a stack, with its members in the lanes."""
    return in_order(jnp.moveaxis(stack, 0, -1))


def in_order(array: Array) -> Array:
    """The array, with its lanes side by side in memory."""
    return array if array.shape[-1] == 1 or array.ndim == 1 else stored(array)


def stored(array: Array) -> Array:
    """The array, with its entries in memory in the order of its axes.

    For a transpose XLA may only relabel the axes, and leave the loops after it unvectorised.
    """
    return lax.optimization_barrier(array.ravel()).reshape(array.shape) if on_cpu() else array


def opaque(constants: T) -> T:
    """Large constants, hidden from XLA, which is slow to compute with them as it compiles."""
    return lax.optimization_barrier(constants)


def reduce_together(*pairs: tuple[Callable, Array], axis: int = 0) -> list[Array]:
    """Reduce each array with its operation, in one kernel. Zero must be neutral for all of them."""
    ops, arrays = zip(*pairs, strict=True)
    if axis == 0 and all(map(_is_long, arrays)):
        return [_reduce_long(op, array) for op, array in pairs]
    combine = lambda a, b: [op(*pair) for op, *pair in zip(ops, a, b, strict=True)]
    arrays = vary(list(jnp.broadcast_arrays(*arrays)), arrays)
    zeros = vary([array.dtype.type(0) for array in arrays], arrays)
    return lax.reduce(arrays, zeros, combine, [axis])


def _is_long(vector: Array) -> bool:
    return vector.shape[1:] == (1,) and len(vector) >= LONG_VECTOR and on_cpu()


def _reduce_long(op: Callable, vector: Array) -> Array:
    """XLA reduces one entry at a time, so a vectorised pass first folds the vector on itself."""
    rows = jnp.pad(vector, ((0, -len(vector) % FOLDS), (0, 0))).reshape(FOLDS, -1, 1)
    return lax.reduce(functools.reduce(op, rows), vary(vector.dtype.type(0), vector), op, [0])


def anywhere(mask: Array) -> Array:
    """Whether `mask` holds in any lane. On a CPU, XLA would split a lone reduction in three."""
    if len(mask) == 1:
        return mask[0]
    if not on_cpu():
        return mask.any()
    return jnp.logical_or(*reduce_together((lax.bitwise_or, mask), (lax.bitwise_xor, mask)))


def over_columns(op: Callable, terms: Array) -> Array:
    """Reduce each row of a matrix with `op`, for which zero is neutral.

    On a CPU, XLA fuses this halving into one pass, several times faster than its own reduction.
    """
    if not (on_cpu() and across_lanes(*terms.shape[1:]) and terms.shape[-1] > 1):
        return lax.reduce(terms, terms.dtype.type(0), op, [1])
    odd: list[Array] = []
    while (half := terms.shape[1] // 2) > 0:
        left, right, *rest = lax.split(terms, [half, half] + [1] * (terms.shape[1] % 2), axis=1)
        terms, odd = op(left, right), odd + rest
    return functools.reduce(op, odd, terms)[:, 0]


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` in each lane. The matrix may have one lane, which all then share."""
    if matrix.shape[-1] == 1:
        return dot(matrix[..., 0], vector)
    if not (on_cpu() and across_lanes(*matrix.shape[1:])):
        return (matrix * vector).sum(axis=1)
    columns, entries = (lax.split(a, [1] * len(vector), a.ndim - 2) for a in (matrix, vector[None]))
    return functools.reduce(lax.add, map(lax.mul, columns, entries))[:, 0]


def gram(stack: Array) -> Array:
    """`B Bᵀ` in each lane, for a stack of B. A library call would keep its loop from fusing."""
    _, rows, columns = stack.shape
    if not (fuses_loops() and rows <= SMALL and 0 < columns <= TINY):
        return lanes_last(dot(stack, stack.mT))
    lines = lax.split(lanes_last(stack.mT), [1] * columns)
    return functools.reduce(lax.add, (line[0, :, None] * line for line in lines))


def total(vector: Array) -> Array:
    """The sum. XLA would fuse a reduction with what makes its terms, and then vectorise neither."""
    if _is_long(vector):
        return _reduce_long(lax.add, vector)
    if vector.shape[-1] == 1 or not on_cpu():
        return vector.sum(axis=0)
    return dot(jnp.ones(len(vector), vector.dtype), vector)


def every(mask: Array) -> Array:
    return total((~mask).astype("float32")) == 0


def max_abs(vector: Array) -> Array:
    if _is_long(vector):
        return _reduce_long(lax.max, jnp.abs(vector))
    return jnp.abs(vector).max(axis=0, initial=0)


def larger(a: Array, b: Array) -> Array:
    """A maximum that is one instruction, since it is b if either is `nan`."""
    # Not `jnp.where`: XLA crashes on an unused reduction that calls a function.
    return lax.select(lax.gt(a, b), a, b)


def max_of(sizes: Array) -> Array:
    """The largest of entries that are not negative. It may miss a `nan`."""
    return over_columns(larger, sizes[None])[0]


def entry_of_each_lane(array: Array, index: Array, axis: int = 0) -> Array:
    """`array` at each lane's own `index` along `axis`, which must be within range."""
    if array.shape[-1] == 1:
        return lax.dynamic_index_in_dim(array, index[0], axis, False, allow_negative_indices=False)
    stride = math.prod(array.shape[axis + 1 :])
    shape = array.shape[:axis] + array.shape[axis + 1 :]
    place = lax.iota("int32", math.prod(shape)).reshape(math.prod(shape[:axis]), stride)
    skipped = lax.broadcasted_iota("int32", place.shape, 0) * (stride * (array.shape[axis] - 1))
    return _gather(array.ravel(), (place + skipped).reshape(shape) + index * stride)


def all_but(index: Array, size: int, dtype: Any) -> Array:
    """Ones, and a zero at each lane's `index`."""
    rows = lax.iota("int32", size)[:, None]
    if len(index) > 1:
        return (rows != index).astype(dtype)
    # A comparison would become a branch in each row.
    return jnp.minimum(jnp.abs(rows.astype(dtype) - index.astype(dtype)), 1)


def chosen_rows(array: Array, rows: Array) -> Array:
    """Each lane's own choice of rows, which must be within range."""
    if array.shape[-1] == rows.shape[-1] == 1:  # whole rows are much quicker to gather than entries
        return _gather(array, rows[:, 0])
    size = math.prod(array.shape[1:])
    within = lax.iota("int32", size).reshape(array.shape[1:])
    return _gather(array.ravel(), jnp.expand_dims(rows, range(1, array.ndim - 1)) * size + within)


def _gather(array: Array, index: Array) -> Array:
    """XLA clamps each index all the same, but an unsigned one only from above."""
    return array.at[index.astype("uint32")].get(mode="promise_in_bounds")


def front_of(mask: Array) -> tuple[Array, Array]:
    """The order that brings the rows of `mask` to the front, and each row's place in it."""
    rows = lax.iota("int32", len(mask))[:, None]
    # For so few rows, XLA's `cumsum` and its sort are much slower than these sums.
    count = (mask[:, None] & (rows[:, None] <= rows)).sum(axis=0, dtype="int32")
    place = jnp.where(mask, count - 1, count[-1] + rows - count)
    return jnp.where(place[:, None] == rows, rows[:, None], 0).sum(axis=0, dtype="int32"), place


def all_finite(vector: Array) -> Array:
    return jnp.isfinite(vector).all(axis=0)


def select(mask: Array, new: T, old: T) -> T:
    """`new` in the lanes of `mask` and `old` in the others, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` over which any leaf of `tree` varies."""
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    kinds = (jax.typeof(leaf).manual_axis_type for leaf in traced)
    return frozenset().union(*(kind.varying for kind in kinds))


def vary(tree: T, like: Any) -> T:
    """Mark `tree` as varying wherever `like` does, as `shard_map` asks of a loop's carry."""
    axes = varying_axes(like)
    if not axes:
        return tree
    cast = lambda leaf: lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")
    return jax.tree.map(cast, tree)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, with the whole carry varying as soon as one of its leaves does."""
    return lax.while_loop(condition, lambda old: vary(body(old), old), vary(state, state))


def when(mask: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes of `mask`. It does not run at all if `mask` is empty."""
    like = (mask, otherwise)
    return lax.cond(
        anywhere(mask),
        lambda: vary(select(mask, compute(), otherwise), like),
        lambda: vary(otherwise, like),
    )


def fenced(always: Array, compute: Callable[[], T]) -> T:
    """`compute()`, kept from fusing into what uses it by a condition that XLA cannot see to hold.

    It is then computed once, and an update that reads slices of its own operand runs in place,
    three times faster. Only a CPU needs it, where an `optimization_barrier` has no such effect.
    """
    if not on_cpu():
        return compute()
    blank = lambda like: vary(jnp.zeros_like(like), like)
    return lax.cond(always, compute, lambda: jax.tree.map(blank, compute()))


def for_update(always: Array, like: Array, compute: Callable[[], T]) -> T:
    """`compute()`, vectors `like` this one that an update of a matrix uses in every row.

    It is `fenced`, but for a short row of one lane, which LLVM would unroll into scalar code. With
    this work fused in, it vectorises that loop instead, and then moves the work out again.
    """
    return compute() if like.shape[1] == 1 and len(like) < SHORT_ROW else fenced(always, compute)


def prepared(always: Array, lanes: int, pick: Callable[[], T], prepare: Callable[[T], U]) -> U:
    """`prepare(pick())`, for an update of the matrix that `pick` reads, behind one fence.

    One lane leaves `prepare` to fuse with the update, for the reason given in `for_update`.
    """
    if lanes == 1 and fuses_loops():
        return prepare(fenced(always, pick))
    return fenced(always, lambda: prepare(pick()))
