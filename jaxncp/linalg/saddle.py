"""The matrix of a program's optimality conditions, held as its two blocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import square
from .matrix import Dense, Matrix


class Saddle(NamedTuple):
    """`[[P, Cᵀ], [−C, 0]]` with a symmetric P. Only what changes it makes it dense."""

    P: Dense  # (n, n, lanes)
    C: Dense  # (m, n, lanes)

    @property
    def T(self) -> "Saddle":
        return Saddle(self.P, Dense(-self.C.entries))

    def times(self, vector: Array) -> Array:
        x, y = jnp.split(vector, [len(self.P.entries)])
        return jnp.concatenate([self.P.times(x) + self.C.T.times(y), -self.C.times(x)])

    def over_rows(self, op: Callable, term: Callable[..., Array], *vectors: Array) -> Array:
        n = len(self.P.entries)
        x, y = [v[:n] for v in vectors], [v[n:] for v in vectors]
        of_p, of_c = self.P.over_rows(op, term, *x), self.C.T.over_rows(op, term, *y)
        above = op(*jnp.broadcast_arrays(of_p, of_c))
        below = self.T.C.over_rows(op, term, *x)
        return jnp.concatenate([above, jnp.broadcast_to(below, (len(below), above.shape[1]))])

    def scaled(self, rows: Array, columns: Array | None = None) -> Dense:
        return Dense(self.dense()).scaled(rows, columns)

    def plus(self, other: Matrix | Array) -> Dense:
        return Dense(self.dense()).plus(other)

    def above(self, other: Matrix) -> Dense:
        return Dense(self.dense()).above(other)

    def finite(self) -> "Saddle":
        return Saddle(self.P.finite(), self.C.finite())

    def solve(self, rhs: Array) -> square.Solved:
        return Dense(self.dense()).solve(rhs)

    def dense(self) -> Array:
        (m, n, _), P, C = self.C.entries.shape, self.P.entries, self.C.entries
        (lanes,) = jnp.broadcast_shapes(P.shape[2:], C.shape[2:])
        whole = jnp.zeros((n + m, n + m, lanes), P.dtype)
        return whole.at[:n, :n].set(P).at[:n, n:].set(C.swapaxes(0, 1)).at[n:, :n].set(-C)
