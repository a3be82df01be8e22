"""Jordan's exchange: in a table of `y = T x`, one y and one x trade places."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..lanes.ops import all_but, entry_of_each_lane, fenced, for_update


class Exchanged(NamedTuple):
    table: Array  # (n, n, lanes) row p now gives `x_q`, and column q is that of `y_p`
    column: Array  # (n, lanes) that column, or zero in a lane that rests
    kept: Array  # (n, lanes) ones, and a zero at p


def exchange(table: Array, p: Array, q: Array) -> Exchanged:
    """Pivot on row p and column q. A lane in which both are −1 rests."""
    n, like, always = len(table), table[0], p[0] < len(table)
    # Products clear the row and the column, since XLA would not vectorise a choice.
    rows, columns = for_update(always, like, lambda: [all_but(i, n, like.dtype) for i in (p, q)])

    def cross() -> tuple[Array, Array, Array]:
        pick = lambda array, axis: entry_of_each_lane(array, jnp.maximum(q, 0), axis)
        row = entry_of_each_lane(table, jnp.maximum(p, 0))
        return row, rows * pick(table, 1) + (1 - rows), jnp.where(p >= 0, 1 / pick(row, 0), 0)

    row, column, per_pivot = fenced(always, cross)
    row = for_update(always, like, lambda: (columns * row + (columns - 1)) * per_pivot)
    table = rows[:, None] * (columns * table) - column[:, None] * row
    return Exchanged(table, column * per_pivot, rows)
