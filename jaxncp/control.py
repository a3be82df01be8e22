"""Loops and branches for code that is written for one problem.

The scheduler may run such code under `vmap`, where `lax.cond` would take both branches, and a user
may run it under `shard_map`, where a loop must declare which values differ between devices. The
functions here behave well under both.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Allow broadcasting and mixed types, which a user may have forbidden in code of their own.

    It decorates each function that JAX or the user calls from outside.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def select(condition: Array, new: T, old: T) -> T:
    """`new` if the condition holds and otherwise `old`, leaf by leaf."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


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


def switch(index: Array, branches: Sequence[Callable[[], T]], like: Any) -> T:
    """`lax.switch`, for results that vary wherever `like` does."""
    return lax.switch(index, [lambda run=run: vary(run(), (index, like)) for run in branches])


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds. Under `vmap` it is skipped if no member needs it."""
    like = condition, otherwise
    return lax.cond(
        most_needed(condition),
        lambda: _if_wanted(condition, *vary((compute(), otherwise), like)),
        lambda: vary(otherwise, like),
    )


@jax.custom_batching.custom_vmap
def most_needed(need: Array) -> Array:
    """`need` itself, or under `vmap` the largest of any member, so that all take one branch."""
    return need


@most_needed.def_vmap
def _(count: int, mapped: Any, need: Array) -> tuple[Array, bool]:
    return most_needed(need.max(axis=0) if mapped[0] else need), False


@jax.custom_batching.custom_vmap
def _if_wanted(wanted: Array, new: T, old: T) -> T:
    """A problem alone gets here only if it wants `new`. A member of a batch has to choose."""
    return new


@_if_wanted.def_vmap
def _(count: int, mapped: Any, *operands: Any) -> Any:
    axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
    chosen = jax.vmap(select, axes)(*operands)
    return chosen, jax.tree.map(lambda _: True, chosen)
