"""Pivots on the diagonal, which bring a tableau to the basis of a warm start.

Where that basis is regular, its point is the end of a Newton-min step. If it is no solution,
Lemke's path goes on from there, and is short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...control import when, while_loop
from ...linalg.exchange import exchange
from ...linalg.matrix import Dense, largest_terms
from ...linalg.vectors import entry, is_at, largest


class Basis(NamedTuple):
    slopes: Array  # (n, n) of each row's variable, in those off the basis
    values: Array  # (n,)
    left: Array  # (n,) the rows that are wanted, and whose variable is still w
    row: Array  # () the next of those, or −1

    def needs_pairs(self) -> Array:
        """Whether the rows that are `left` do not depend on the others, but lack a diagonal."""
        among = lambda: largest_terms(Dense(self.slopes), self.left.astype(self.values.dtype))
        lacking = lambda: (self.left & (among() > _least_pivot(self.values))).any()
        return when(self.left.any(), lacking, jnp.zeros((), bool))


def _least_pivot(like: Array) -> float:
    """Of the scaled problem. A row with nothing larger may be a sum of the others."""
    return float(jnp.finfo(like.dtype).eps) ** 0.4


def enter(slopes: Array, values: Array, wanted: Array) -> Basis:
    """Solve `w = values + slopes @ ξ` for ξ in as many `wanted` rows as allow it."""
    first = _with_next_row(slopes, values, wanted)
    return while_loop(lambda basis: basis.row >= 0, _exchange, first)


def _with_next_row(slopes: Array, values: Array, left: Array) -> Basis:
    """The largest pivot. One that is zero now, as for a slip, may not be once others have moved."""
    size = jnp.abs(Dense(slopes).diagonal())
    size = jnp.where(left & (size < jnp.inf), size, 0)
    row = largest(jnp.pad(size, (1, 0), constant_values=_least_pivot(size))) - 1
    return Basis(slopes, values, left, row)


def _exchange(basis: Basis) -> Basis:
    slopes, column, kept = exchange(basis.slopes, basis.row, basis.row)
    values = kept * basis.values - entry(basis.values, basis.row) * column
    return _with_next_row(slopes, values, basis.left & ~is_at(basis.row, len(values)))
