"""The matrices that the methods see, one in each lane. No method asks which kind it has."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from ..lanes.ops import dot, larger, matvec, over_columns
from ..lanes.strategy import SMALL, on_cpu
from . import square

COPIED = 256
"""The size up to which a copy of a matrix costs no memory to speak of."""


class Table(Protocol):
    """What the stopping test needs of slopes. Vectors have shape `(n, lanes)`."""

    @property
    def T(self) -> "Table": ...

    def times(self, vector: Array, /) -> Array: ...

    def over_rows(self, op: Callable, term: Callable[..., Array], /, *vectors: Array) -> Array:
        """Reduce `term(A_ij, *v_j)` over j with `op`. A zero entry must give a neutral term."""

    def scaled(self, rows: Array, columns: Array | None = None, /) -> "Table":
        """`diag(rows) A diag(columns)`. A zero factor clears a row, whatever was in it."""


class Matrix(Table, Protocol):
    """What a way to hold a Jacobian must offer. Only `solve` needs an axis of lanes."""

    @property
    def T(self) -> "Matrix": ...

    def scaled(self, rows: Array, columns: Array | None = None, /) -> "Matrix": ...

    def plus(self, other: "Matrix | Array", /) -> "Matrix":
        """The sum with a matrix of the same kind, or with the diagonal matrix of a vector."""

    def above(self, other: "Matrix", /) -> Table:
        """Its rows, followed by those of another."""

    def finite(self) -> "Matrix":
        """With zero for each entry that is not finite."""

    def solve(self, rhs: Array, /) -> square.Solved:
        """The solution and the smallest pivot, for rows and columns of about size one.

        `rhs` may have an axis of columns before its lanes.
        """

    def dense(self) -> Array: ...


class Dense(NamedTuple):
    entries: Array  # (rows, columns, lanes), or with one lane that all share

    @property
    def T(self) -> "Dense":
        return Dense(self.entries.swapaxes(0, 1))

    def times(self, vector: Array) -> Array:
        if self.entries.ndim == 2:
            return dot(self.entries, vector)
        return matvec(self.entries, vector)

    def over_rows(self, op: Callable, term: Callable[..., Array], *vectors: Array) -> Array:
        if self.entries.ndim == 2:
            return self._without_lanes(op, term, *vectors)
        if all(a.shape[-1] == 1 for a in (self.entries, *vectors)):
            # XLA's library for large reductions would make the one lane its innermost loop.
            terms = term(*(a[..., 0] for a in (self.entries, *vectors)))
            return lax.reduce(terms, terms.dtype.type(0), op, [1])[:, None]
        return over_columns(op, term(self.entries, *vectors))

    def _without_lanes(self, op: Callable, term: Callable[..., Array], *vectors: Array) -> Array:
        if len(self.entries) > SMALL or not on_cpu():
            return lax.reduce(term(self.entries, *vectors), self.entries.dtype.type(0), op, [1])
        # Unrolled, since under `vmap` XLA would store the terms of a whole batch first.
        column = lambda j: term(self.entries[:, j], *(vector[j] for vector in vectors))
        return functools.reduce(op, map(column, range(self.entries.shape[1])))

    def scaled(self, rows: Array, columns: Array | None = None) -> "Dense":
        entries = jnp.where(rows[:, None] == 0, 0, rows[:, None] * self.entries)
        return Dense(entries if columns is None else entries * columns)

    def plus(self, other: Matrix | Array) -> "Dense":
        if not isinstance(other, Array):
            return Dense(self.entries + other.dense())
        diagonal = jnp.expand_dims(jnp.eye(len(other), dtype=bool), range(2, self.entries.ndim))
        return Dense(self.entries + jnp.where(diagonal, other, 0))

    def above(self, other: Matrix) -> "Dense":
        return Dense(jnp.concatenate(jnp.broadcast_arrays(self.entries, other.dense())))

    def solve(self, rhs: Array) -> square.Solved:
        n, lanes = len(rhs), rhs.shape[-1]
        entries = jnp.broadcast_to(self.entries, (n, n, lanes))
        x, pivot = square.solve(entries, rhs if rhs.ndim == 3 else rhs[:, None])
        return square.Solved(x.reshape(rhs.shape), pivot)

    def diagonal(self) -> Array:
        return lax.collapse(self.entries, 0, 2)[:: len(self.entries) + 1]

    def finite(self) -> "Dense":
        return Dense(jnp.where(jnp.isfinite(self.entries), self.entries, 0))

    def dense(self) -> Array:
        return self.entries


class Stacked(NamedTuple):
    """The `Table` of one square matrix above another."""

    first: Table
    second: Table

    @property
    def T(self) -> "_Beside":
        return _Beside(self.first.T, self.second.T)

    def times(self, vector: Array) -> Array:
        return self.over_rows(lax.add, jnp.multiply, vector)

    def over_rows(self, op: Callable, term: Callable[..., Array], *vectors: Array) -> Array:
        parts = (part.over_rows(op, term, *vectors) for part in self)
        return jnp.concatenate(jnp.broadcast_arrays(*parts))

    def scaled(self, rows: Array, columns: Array | None = None) -> "Stacked":
        halves = zip(self, jnp.split(rows, 2), strict=True)
        return Stacked(*(part.scaled(half, columns) for part, half in halves))


class _Beside(NamedTuple):
    first: Table
    second: Table

    @property
    def T(self) -> Stacked:
        return Stacked(self.first.T, self.second.T)

    def times(self, vector: Array) -> Array:
        return self.over_rows(lax.add, jnp.multiply, vector)

    def over_rows(self, op: Callable, term: Callable[..., Array], *vectors: Array) -> Array:
        half = lambda k: self[k].over_rows(op, term, *(jnp.split(v, 2)[k] for v in vectors))
        return op(*jnp.broadcast_arrays(half(0), half(1)))

    def scaled(self, rows: Array, columns: Array | None = None) -> "_Beside":
        halves = (None, None) if columns is None else jnp.split(columns, 2)
        return _Beside(self.first.scaled(rows, halves[0]), self.second.scaled(rows, halves[1]))


def as_matrix(held: Any) -> Any:
    """A plain array as `Dense`. Any other kind of matrix, or `None`, as it is."""
    return Dense(held) if hasattr(held, "ndim") else held


def magnitude_times(matrix: Table, vector: Array) -> Array:
    """`|A| v`."""
    if isinstance(matrix, Dense) and matrix.entries.shape[2:] == (1,) and len(vector) <= COPIED:
        return Dense(jnp.abs(matrix.entries)).times(vector)  # XLA vectorises a product better
    return matrix.over_rows(lax.add, lambda entry, v: jnp.abs(entry) * v, vector)


def largest_terms(matrix: Table, vector: Array | None = None) -> Array:
    """The largest `|A_ij| v_j` of each row. It may miss a `nan`."""
    vectors = () if vector is None else (vector,)
    return matrix.over_rows(larger, lambda entry, v=1: jnp.abs(entry) * v, *vectors)


def largest_linked(matrix: Table, sizes: Array) -> Array:
    """For each row, the largest of `sizes` over the columns where it is not zero."""
    return matrix.over_rows(lax.max, lambda entry, size: jnp.where(entry == 0, 0, size), sizes)
