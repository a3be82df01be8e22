"""Where the entries of a sparse matrix are. The first n are its diagonal, and repeats add up."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from .band import Band

Indices = NDArray[np.integer]

DIAGONALS = 16
"""Up to so many diagonals are held whole if they are mostly full. Shifts then replace gathers."""

REMEMBERED = 16
"""How many patterns keep their ordering and colouring between calls."""


class Content:
    """Arrays on the host that compare by their values, which are read only once."""

    def __init__(self, *arrays: Any) -> None:
        self.arrays = tuple(map(np.asarray, arrays))
        digest = hashlib.sha256()
        for array in self.arrays:
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.tobytes())
        self.digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.digest == other.digest


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """Coordinates that may be known only when the program runs."""

    rows: Any  # (entries,)
    columns: Any  # (entries,)
    n: int = dataclasses.field(metadata={"static": True})

    @property
    def band(self) -> Band | None:
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that holds the entries of one matrix."""
        return (len(self.rows),)

    @property
    def work(self) -> int | None:
        """How many entries an elimination holds on the device. With SuperLU it is `None`."""
        return self.n * (self.band.below + self.band.above) if self.band else None

    def by_row(self, vector: Array) -> Array:
        """For each entry of the matrix, that of `vector` in its row."""
        return _take(vector, self.rows)

    def by_column(self, vector: Array) -> Array:
        return _take(vector, self.columns)

    def over_rows(self, op: Callable, terms: Array) -> Array:
        rows = jnp.zeros_like(terms, shape=self.n).at[self.rows]
        combine: Callable = rows.add if op is lax.add else rows.max
        return combine(terms, mode="promise_in_bounds", wrap_negative_indices=False)

    def transposed(self, entries: Array) -> tuple[Array, "Places"]:
        return entries, Places(self.columns, self.rows, self.n)

    def on_diagonal(self, vector: Array) -> Array:
        """The entries of `diag(vector)`."""
        first = vector if len(self.shape) == 1 else vector[None]
        return jnp.pad(first, [(0, self.shape[0] - len(first))] + [(0, 0)] * (first.ndim - 1))


@jax.tree_util.register_static
class Pattern(Content, Places):
    """Coordinates that are known while tracing. `order` brings them near the diagonal."""

    offsets: Any = None

    def __init__(self, rows: Indices, columns: Indices, n: int, order: Indices | None) -> None:
        Places.__init__(self, rows.astype("int32"), columns.astype("int32"), n)
        Content.__init__(self, self.rows, self.columns, n, () if order is None else order)
        self.order = order

    @functools.cached_property
    def band(self) -> Band | None:
        return (
            None if self.order is None else Band(self.rows, self.columns, self.order, self.offsets)
        )

    @functools.cached_property
    def T(self) -> "Pattern":
        return Pattern(self.columns, self.rows, self.n, self.order)

    def transposed(self, entries: Array) -> tuple[Array, "Pattern"]:
        return entries, self.T

    @property
    def is_entry(self) -> NDArray[np.bool_]:
        """False for the places that only fill up a diagonal, and hold zero."""
        return (self.rows != self.columns) | (np.arange(len(self.rows)) < self.n)

    def __repr__(self) -> str:
        return f"Pattern(n={self.n}, entries={len(self.rows)})"


@jax.tree_util.register_static
class Diagonals(Pattern):
    """Whole diagonals, each with a place for every row."""

    def __init__(self, offsets: Indices, used: NDArray[np.bool_], order: Indices | None) -> None:
        rows = np.broadcast_to(np.arange(used.shape[1]), used.shape)
        columns = rows + used * offsets[:, None]
        super().__init__(rows.ravel(), columns.ravel(), used.shape[1], order)
        self.offsets, self.used = offsets, used

    @functools.cached_property
    def T(self) -> "Diagonals":
        used = np.stack(list(map(np.roll, self.used, self.offsets)))
        return Diagonals(-self.offsets, used, self.order)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.used.shape

    def by_row(self, vector: Array) -> Array:
        return vector[None]

    def by_column(self, vector: Array) -> Array:
        return jnp.stack([_shifted(vector, offset) for offset in self.offsets])

    def over_rows(self, op: Callable, terms: Array) -> Array:
        return functools.reduce(op, terms)

    def transposed(self, entries: Array) -> tuple[Array, "Diagonals"]:
        return jnp.stack(list(map(_shifted, entries, -self.offsets))), self.T


def arrange(
    n: int, rows: Indices, columns: Indices, order: Indices | None = None
) -> tuple[Pattern, Indices]:
    """The pattern that holds these entries, and the place of each in it."""
    return _arrange(Content(n, rows, columns, *([] if order is None else [order])))


@functools.lru_cache(REMEMBERED)
def _arrange(given: Content) -> tuple[Pattern, Indices]:
    size, rows, columns, *chosen = given.arrays
    n, rows, columns = int(size), rows.astype("int64"), columns.astype("int64")
    order = chosen[0] if chosen else Band.narrow_order(n, rows, columns)
    # Counted from the diagonal and round the edge, so that the diagonal sorts first.
    keys = np.concatenate([np.arange(n), (columns - rows) % (2 * n) * n + rows])
    keys, places = np.unique(keys, return_inverse=True)
    offsets, rows = (keys // n + n) % (2 * n) - n, keys % n
    first = np.flatnonzero(np.diff(offsets, prepend=n))
    if len(first) > DIAGONALS or len(first) * n > 1.5 * len(keys):
        return Pattern(rows, rows + offsets, n, order), places[n:].astype("int32")
    slots = (np.searchsorted(first, np.arange(len(keys)), "right") - 1) * n + rows
    used = np.zeros((len(first), n), bool)
    used.flat[slots] = True
    return Diagonals(offsets[first], used, order), slots[places[n:]].astype("int32")


def _take(vector: Array, index: Any) -> Array:
    rows = jnp.asarray(vector).at[index]
    return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _shifted(vector: Array, offset: int) -> Array:
    """`vector[i + offset]`, and zero past its ends."""
    return lax.pad(vector, vector.dtype.type(0), [(-int(offset), int(offset), 0)])
