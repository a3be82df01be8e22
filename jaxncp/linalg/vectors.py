"""Products, reductions and indexing, in the forms that XLA compiles well."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ..control import vary

T = TypeVar("T")

dot = functools.partial(jnp.matmul, precision="highest")
"""An accelerator would otherwise round the factors of a product to fewer digits."""


def opaque(arrays: T) -> T:
    """Arrays that XLA takes as they are: it neither folds them nor makes them again for a use."""
    return lax.optimization_barrier(arrays)


def reduce_together(*pairs: tuple[Callable, Array]) -> list[Array]:
    """Reduce each vector with its operation, in one kernel. Zero must be neutral for all."""
    ops, vectors = zip(*pairs, strict=True)
    combine = lambda a, b: [op(*pair) for op, *pair in zip(ops, a, b, strict=True)]
    zeros = vary([vector.dtype.type(0) for vector in vectors], vectors)
    return lax.reduce(vary(list(vectors), vectors), zeros, combine, [0])


def larger(a: Array, b: Array) -> Array:
    """A maximum that is one instruction, since it is b if either is `nan`."""
    # Not `jnp.where`: XLA crashes on an unused reduction that calls a function.
    return lax.select(lax.gt(a, b), a, b)


def max_of(sizes: Array) -> Array:
    """The largest of entries that are not negative. It may miss a `nan`."""
    return reduce_together((larger, sizes))[0]


def max_abs(vector: Array) -> Array:
    return jnp.abs(vector).max(initial=0)


def largest(sizes: Array) -> Array:
    """The index of the largest size, to within rounding, and faster than `argmax`.

    Floats that are not negative sort as their bits do, and the last bits can carry the index.
    """
    spare = (1 << len(sizes).bit_length()) - 1
    bits = lax.bitcast_convert_type(sizes, f"int{jnp.finfo(sizes.dtype).bits}")
    return (((bits & ~spare) | lax.iota(bits.dtype, len(sizes))).max() & spare).astype("int32")


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array` at an index along an axis. An index out of range is moved to the nearer end."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def chosen_rows(array: Array, rows: Array) -> Array:
    """These rows, which must be within range. XLA clamps an unsigned index only from above."""
    return array.at[rows.astype("uint32")].get(mode="promise_in_bounds")


def is_at(index: Array, size: int) -> Array:
    return lax.iota("int32", size) == index


def front_of(mask: Array) -> tuple[Array, Array]:
    """The order that brings the entries of `mask` to the front, and each entry's place in it."""
    rows = lax.iota("int32", len(mask))
    # These sums call no library, as `cumsum` and a sort would.
    count = (mask[:, None] & (rows[:, None] <= rows)).sum(axis=0, dtype="int32")
    place = jnp.where(mask, count - 1, count[-1] + rows - count)
    return jnp.where(place[:, None] == rows, rows[:, None], 0).sum(axis=0, dtype="int32"), place
