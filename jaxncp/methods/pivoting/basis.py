"""Pivots on the diagonal, which bring a tableau to the basis of a warm start.

Where that basis is regular, its point is the end of a Newton-min step. If it is no solution,
Lemke's path goes on from there, and is short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...lanes.ops import anywhere, entry_of_each_lane, when, while_loop
from ...linalg.exchange import exchange
from ...linalg.matrix import Dense, largest_terms
from ...linalg.square import largest


class Basis(NamedTuple):
    slopes: Array  # (n, n, lanes) of each row's variable, in those off the basis
    values: Array  # (n, lanes)
    left: Array  # (n, lanes) the rows that are wanted, and whose variable is still w
    row: Array  # (lanes,) the next of those, or −1

    def needs_pairs(self) -> Array:
        """Whether the rows that are `left` do not depend on the others, but lack a diagonal."""
        among = lambda: largest_terms(Dense(self.slopes), self.left.astype(self.values.dtype))
        sizes = when(self.left.any(axis=0), among, jnp.zeros_like(self.values))
        return (self.left & (sizes > _least_pivot(sizes))).any(axis=0)


def _least_pivot(like: Array) -> Array:
    """Of the scaled problem. A row with nothing larger may be a sum of the others."""
    return jnp.full_like(like[:1], float(jnp.finfo(like.dtype).eps) ** 0.4)


def enter(slopes: Array, values: Array, wanted: Array) -> Basis:
    """Solve `w = values + slopes @ ξ` for ξ in as many `wanted` rows as allow it."""
    turn = lambda basis: _with_next_row(_exchange(basis))
    first = _with_next_row(Basis(slopes, values, wanted, jnp.zeros_like(values[0], "int32")))
    return while_loop(lambda basis: anywhere(basis.row >= 0), turn, first)


def _with_next_row(basis: Basis) -> Basis:
    """The largest pivot. One that is zero now, as for a slip, may not be once others have moved."""
    size = jnp.abs(Dense(basis.slopes).diagonal())
    size = jnp.where(basis.left & (size < jnp.inf), size, 0)
    return basis._replace(row=largest(jnp.concatenate([_least_pivot(size), size])) - 1)


def _exchange(basis: Basis) -> Basis:
    n, p = len(basis.values), basis.row
    slopes, column, kept = exchange(basis.slopes, p, p)
    values = kept * basis.values - entry_of_each_lane(basis.values, jnp.maximum(p, 0)) * column
    return Basis(slopes, values, basis.left & (lax.iota("int32", n)[:, None] != p), p)
