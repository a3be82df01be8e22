"""Elimination with partial pivoting on a matrix whose entries lie near its diagonal.

A window of rows slides down the band. Each turn takes in a block of rows, clears as many columns,
and gives out as many rows of the triangular factor. Time and memory are linear in n.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import machine
from ...control import vary
from ..square import Solved
from ..vectors import entry, largest, opaque
from . import tridiagonal

NARROW = 64
"""The farthest that an entry may be from the diagonal. Past it, a sparse LU is faster."""

MOST_ENTRIES = 2**28
"""The most entries of a band, including its fill. That is 2 GB in float64."""

BY_COLUMNS = (6, 24)
"""Up to this width below the diagonal, clearing single columns beats blocks by LAPACK.

The second figure holds where XLA compiles a loop as one function.
"""


class Band:
    """The plan for the entries at `rows` and `columns`, with the unknowns taken in `order`."""

    def __init__(self, rows: Any, columns: Any, order: Any, offsets: Any) -> None:
        self.offsets = offsets  # of whole diagonals, if the entries are held as such
        self.order, self.place = order.astype("int32"), np.argsort(order).astype("int32")
        self.rows, self.columns = self.place[rows], self.place[columns]
        self.below = max(int((self.rows - self.columns).max()), 1)
        self.above = max(int((self.columns - self.rows).max()), 1)
        self.reordered = bool(np.any(order != np.arange(len(order))))

    @staticmethod
    def narrow_order(n: int, rows: Any, columns: Any) -> Any:
        """The given order or that of Cuthill and McKee, if either makes the band narrow."""
        from scipy.sparse import coo_array, csgraph  # slow to import, and seldom needed

        def reach(order: Any) -> int:
            place = np.argsort(order)
            return int(np.abs(place[rows] - place[columns]).max(initial=0))

        order = np.arange(n)
        if reach(order) > 1:
            links = coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n))
            reordered = csgraph.reverse_cuthill_mckee((links + links.T).tocsr(), True)
            order = min(order, reordered, key=reach)
        return order if reach(order) <= min(NARROW, MOST_ENTRIES // (3 * n)) else None

    def solve(self, entries: Array, rhs: Array) -> Solved:
        """For a vector of entries, and `rhs` of shape `(n, columns)`."""
        rhs = rhs[self.order] if self.reordered else rhs
        if self.below == self.above == 1:
            x, pivot = tridiagonal.solve(self._diagonals(entries), rhs)
        else:
            x, pivot = self._slide(entries, rhs)
        return Solved(x[self.place] if self.reordered else x, pivot)

    def _diagonals(self, entries: Array) -> list[Array]:
        n, offsets = len(self.order), self.columns - self.rows
        if self.offsets is not None and not self.reordered and len(self.offsets) == 3:
            return [entries[k * n : (k + 1) * n] for k in np.argsort(self.offsets)]
        zeros = jnp.zeros_like(entries, shape=3 * n)
        return jnp.split(zeros.at[opaque((offsets + 1) * n + self.rows)].add(entries), 3)

    def _slide(self, entries: Array, rhs: Array) -> Solved:
        n, below, reach = len(rhs), self.below, self.below + self.above
        by_columns = not machine.on_cpu() or below <= BY_COLUMNS[machine.joins_loops()]
        block = 1 if by_columns else below
        rows = self._windowed(entries, rhs, block)
        clear = _clear_column if by_columns else _clear_block

        def eliminate(window: Array, new: Array) -> tuple[Array, Array]:
            done, rest = clear(window, new)
            room = jnp.zeros_like(rest, shape=(below, block))
            return jnp.concatenate([rest[:, :reach], room, rest[:, reach:]], axis=1), done

        def substitute(later: Array, done: Array) -> tuple[Array, Array]:
            triangle, slopes, values = jnp.split(done, [block, block + reach], axis=1)
            x = _triangular_solve(triangle, values - (slopes[:, :, None] * later).sum(axis=1))
            return jnp.concatenate([x, later])[:reach], x

        _, upper = lax.scan(
            eliminate, rows[:below], rows[below:].reshape(-1, block, *rows.shape[1:])
        )
        nothing = vary(jnp.zeros((reach, *rhs.shape[1:]), rhs.dtype), upper)
        x = lax.collapse(lax.scan(substitute, nothing, upper, reverse=True)[1], 0, 2)[:n]
        pivots = jnp.abs(jnp.diagonal(upper[:, :, :block], axis1=1, axis2=2))
        return Solved(x, pivots.min())

    def _windowed(self, entries: Array, rhs: Array, block: int) -> Array:
        """Each row of `[matrix, rhs]`, from the column at which it enters the window.

        Rows of the identity fill the last block, and the window after it.
        """
        n, width = len(rhs), block + self.below + self.above
        spare = np.arange(n, -(-n // block) * block + self.below, dtype="int32")
        place = lambda i, j: i * width + j - np.maximum(i - self.below, 0) // block * block
        band = jnp.zeros_like(entries, shape=(n + len(spare)) * width)
        inside: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        band = band.at[opaque(place(self.rows, self.columns))].add(entries, **inside)
        band = band.at[place(spare, spare)].set(1, **inside).reshape(-1, width)
        return jnp.concatenate([band, jnp.pad(rhs, ((0, len(spare)), (0, 0)))], axis=1)


def _clear_column(window: Array, new: Array) -> tuple[Array, Array]:
    """The pivot's row, and the others without their first column."""
    whole = jnp.concatenate([window, new])
    p = largest(jnp.abs(whole[:, 0]))
    done = entry(whole, p)[None]
    rest = jnp.where(jnp.arange(len(window))[:, None] == p, new, window)
    return done, rest[:, 1:] - rest[:, :1] / done[:, :1] * done[:, 1:]


def _clear_block(window: Array, new: Array) -> tuple[Array, Array]:
    """Clear a block of columns by LAPACK. It also combines the other rows, which does no harm."""
    upper = jnp.triu(lax.linalg.lu(jnp.concatenate([window, new]))[0])
    return upper[: len(new)], upper[len(new) :, len(new) :]


def _triangular_solve(triangle: Array, rhs: Array) -> Array:
    if len(triangle) == 1:
        return rhs * (1 / triangle)  # the division then does not wait for the unknown before
    return lax.linalg.triangular_solve(triangle, rhs, left_side=True)
