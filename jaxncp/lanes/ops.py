"""Arithmetic and control flow on arrays whose last axis holds the lanes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

SMALL = 48
"""The largest n for which loops across the lanes beat one BLAS or LAPACK call for each lane."""


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Lanes rely on broadcasting, which a user may have forbidden in code of their own.

    It decorates each function that JAX or the user calls from outside.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_small_batch(matrix: Array, lanes: int) -> bool:
    """Whether there are enough lanes to fill a vector register, each with a small matrix."""
    return lanes >= 8 and 0 < len(matrix) <= SMALL


def over_columns(op: Callable, term: Callable[..., Array], matrix: Array, *vectors: Array) -> Array:
    """Reduce `term(matrix, *vectors)` along each row with `op`, for which zero is neutral.

    On a CPU, XLA fuses an unrolled reduction into one pass, four times faster than its own.
    """
    if not is_small_batch(matrix, matrix.shape[-1]):
        terms = term(matrix, *vectors)
        return lax.reduce(terms, terms.dtype.type(0), op, [1])
    columns = [lax.index_in_dim(matrix, j, 1, keepdims=False) for j in range(matrix.shape[1])]
    entries = [lax.split(vector, [1] * len(vector)) for vector in vectors]
    return functools.reduce(op, map(term, columns, *entries))


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` in each lane. The matrix may have one lane, which all then share."""
    if matrix.shape[-1] == 1:
        return jnp.matmul(matrix[..., 0], vector, precision="highest")
    return over_columns(lax.add, jnp.multiply, matrix, vector)


def max_abs(vector: Array) -> Array:
    return jnp.abs(vector).max(axis=0, initial=0)


def all_finite(vector: Array) -> Array:
    return jnp.isfinite(vector).all(axis=0)


def select(mask: Array, new: T, old: T) -> T:
    """`new` in the lanes of `mask` and `old` in the others, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` over which any leaf of `tree` varies."""
    kinds = (jax.typeof(leaf).manual_axis_type for leaf in jax.tree.leaves(tree))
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
        mask.any(),
        lambda: vary(select(mask, compute(), otherwise), like),
        lambda: vary(otherwise, like),
    )
