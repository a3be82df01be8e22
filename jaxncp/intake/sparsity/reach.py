"""`Reach` stands for an array, and records which unknowns each of its entries depends on.

An array of integers or flags whose values are known is a plain NumPy array instead.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import inputs


class Reach(NamedTuple):
    shape: tuple[int, ...]
    links: Any = None  # a boolean CSR matrix (entries, unknowns), or None if it would be empty


def is_index(value: Any, like: Any) -> bool:
    """Whether the values may decide a pattern. Floats never do, since they may change later."""
    whole = jnp.issubdtype(like.dtype, jnp.integer) or like.dtype == bool
    return whole and not isinstance(value, jax.core.Tracer)


def links_of(value: Any) -> Any:
    return value.links if isinstance(value, Reach) else None


def numbered(shape: Sequence[int]) -> Any:
    return np.arange(math.prod(shape), dtype="int32").reshape(shape)


def linked(value: Any, sources: Any, targets: Any, shape: tuple[int, ...]) -> Reach:
    """An array whose entries at `targets` depend on those of `value` at `sources`, if not −1."""
    from scipy.sparse import csr_array  # slow to import, and seldom needed

    if (links := links_of(value)) is None:
        return Reach(shape)
    sources, targets = (np.ravel(a) for a in np.broadcast_arrays(sources, targets))
    real = (sources >= 0) & (targets >= 0)
    sources, targets = sources[real], targets[real]
    inputs.check_sparse_size(0, int(np.diff(links.indptr)[sources].sum(dtype="int64")))
    choice = (np.ones(len(sources), bool), (targets, sources))
    return Reach(shape, csr_array(choice, shape=(math.prod(shape), links.shape[0])) @ links)


def moved(value: Any, move: Callable[[Any], Any]) -> Reach:
    """`value`, with its entries placed as `move` places their numbers."""
    sources = move(numbered(value.shape))
    return linked(value, sources, numbered(sources.shape), sources.shape)


def union(shape: tuple[int, ...], *values: Any) -> Reach:
    """The entrywise union of the dependencies of arrays that broadcast to `shape`."""
    spread = lambda v: v if v.shape == shape else moved(v, lambda a: np.broadcast_to(a, shape))
    parts = [spread(value).links for value in values if links_of(value) is not None]
    return Reach(shape, sum(parts[1:], parts[0]) if parts else None)


def pooled(value: Any, axes: Sequence[int]) -> Reach:
    """The union along `axes`, which are left with one entry."""
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(value.shape))
    if links_of(value) is None:
        return Reach(shape)
    return linked(value, numbered(value.shape), numbered(shape), shape)


def smeared(value: Any, axes: Sequence[int]) -> Reach:
    """The dependencies of `value` if its entries may have moved anywhere along `axes`."""
    return union(value.shape, pooled(value, axes))
