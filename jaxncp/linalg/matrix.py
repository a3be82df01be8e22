"""The matrices that the methods see, one in each lane. No method asks which kind it has."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from ..lanes.ops import matvec, over_columns
from . import square


class Matrix(Protocol):
    """What a way to hold a Jacobian must offer. Vectors have shape `(n, lanes)`."""

    @property
    def T(self) -> "Matrix": ...

    def times(self, vector: Array, /) -> Array: ...

    def over_rows(self, op: Callable, term: Callable[..., Array], /, *vectors: Array) -> Array:
        """Reduce `term(A_ij, *v_j)` over j with `op`. A zero entry must give a neutral term."""

    def scaled(self, rows: Array, columns: Array | None = None, /) -> "Matrix":
        """`diag(rows) A diag(columns)`. A zero factor clears a row, whatever was in it."""

    def plus(self, other: "Matrix | Array", /) -> "Matrix":
        """The sum with a matrix of the same kind, or with the diagonal matrix of a vector."""

    def above(self, other: "Matrix", /) -> "Matrix":
        """Its rows, followed by those of another."""

    def solve(self, rhs: Array, /) -> square.Solved:
        """The solution and the smallest pivot, for rows and columns of about size one."""

    def dense(self) -> Array: ...


class Dense(NamedTuple):
    entries: Array  # (rows, columns, lanes), or with one lane that all share

    @property
    def T(self) -> "Dense":
        return Dense(self.entries.swapaxes(0, 1))

    def times(self, vector: Array) -> Array:
        return matvec(self.entries, vector)

    def over_rows(self, op: Callable, term: Callable[..., Array], *vectors: Array) -> Array:
        if all(a.shape[-1] == 1 for a in (self.entries, *vectors)):
            # XLA's library for large reductions would make the one lane its innermost loop.
            terms = term(*(a[..., 0] for a in (self.entries, *vectors)))
            return lax.reduce(terms, terms.dtype.type(0), op, [1])[:, None]
        return over_columns(op, term(self.entries, *vectors))

    def scaled(self, rows: Array, columns: Array | None = None) -> "Dense":
        entries = jnp.where(rows[:, None] == 0, 0, rows[:, None] * self.entries)
        return Dense(entries if columns is None else entries * columns)

    def plus(self, other: Matrix | Array) -> "Dense":
        if not isinstance(other, Array):
            return Dense(self.entries + other.dense())
        diagonal = jnp.eye(len(other), dtype=bool)[..., None]
        return Dense(self.entries + jnp.where(diagonal, other, 0))

    def above(self, other: Matrix) -> "Dense":
        return Dense(jnp.concatenate(jnp.broadcast_arrays(self.entries, other.dense())))

    def solve(self, rhs: Array) -> square.Solved:
        entries = jnp.broadcast_to(self.entries, (len(rhs), *rhs.shape))
        x, pivot = square.solve(entries, rhs[:, None])
        return square.Solved(x[:, 0], pivot)

    def dense(self) -> Array:
        return self.entries


def magnitude_times(matrix: Matrix, vector: Array) -> Array:
    """`|A| v`."""
    return matrix.over_rows(lax.add, lambda entry, v: jnp.abs(entry) * v, vector)


def largest_terms(matrix: Matrix, vector: Array | None = None) -> Array:
    """The largest `|A_ij| v_j` of each row."""
    vectors = () if vector is None else (vector,)
    return matrix.over_rows(lax.max, lambda entry, v=1: jnp.abs(entry) * v, *vectors)


def largest_linked(matrix: Matrix, sizes: Array) -> Array:
    """For each row, the largest of `sizes` over the columns where it is not zero."""
    return matrix.over_rows(lax.max, lambda entry, size: jnp.where(entry == 0, 0, size), sizes)
