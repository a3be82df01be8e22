"""Square linear systems, one in each lane."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..lanes import strategy
from ..lanes.ops import chosen_rows, entry_of_each_lane, fenced, while_loop

BLOCK = 16
"""Columns in a block. XLA splits a larger update between threads, at a loss."""


class Solved(NamedTuple):
    x: Array  # the shape of the right-hand side
    pivot: Array  # (lanes,) the size of the smallest pivot


def solve(matrix: Array, rhs: Array) -> Solved:
    """Solve by elimination, for rows of about size one. `rhs` has shape `(n, columns, lanes)`."""
    if not strategy.eliminates(len(matrix), matrix.shape[-1]):
        return _lane_by_lane(matrix, rhs)
    size = BLOCK if strategy.on_cpu() else len(matrix)
    *blocks, last = (matrix[:, start : start + size] for start in range(0, len(matrix), size))
    return _across_lanes([*blocks, jnp.concatenate([last, rhs], axis=1)], size)


def _lane_by_lane(matrix: Array, rhs: Array) -> Solved:
    lu, _, order = lax.linalg.lu(jnp.moveaxis(matrix, -1, 0))
    x = jnp.take_along_axis(jnp.moveaxis(rhs, -1, 0), order[..., None], axis=1)
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=False)
    return Solved(jnp.moveaxis(x, 0, -1), jnp.abs(jnp.diagonal(lu, axis1=1, axis2=2)).min(axis=1))


class _Tableau(NamedTuple):
    k: Array  # () the column to clear next
    blocks: list[Array]  # (n, columns, lanes) each; those already cleared are dropped
    order: Array  # (n, lanes) the row that solves for each unknown
    unused: Array  # (n, lanes) the rows that solve for none yet
    pivot: Array  # (lanes,) the smallest so far


def _across_lanes(blocks: list[Array], size: int) -> Solved:
    """Gauss-Jordan elimination on the blocks of `[matrix, rhs]`. Rows are labelled, not swapped."""
    n, _, lanes = blocks[0].shape
    rows = jnp.arange(n, dtype="int32")[:, None]

    def find_pivot(t: _Tableau, start: int) -> tuple[Array, Array, Array, Array, list[Array]]:
        column = _at(t.blocks[0], t.k - start, 1)
        p = largest(jnp.where(t.unused, jnp.abs(column), -1))
        pivot, at = entry_of_each_lane(column, p), rows == p
        parts = [entry_of_each_lane(block, p) / pivot for block in t.blocks]
        return p, pivot, (~at).astype(pivot.dtype), jnp.where(at, -1, column), parts

    def clear_column(t: _Tableau, start: int) -> _Tableau:
        p, pivot, kept, column, parts = fenced(t.k < n, lambda: find_pivot(t, start))
        # A product replaces row p, since XLA would not vectorise a choice here.
        blocks = [
            kept[:, None] * block - column[:, None] * row
            for block, row in zip(t.blocks, parts, strict=True)
        ]
        order, unused = jnp.where(rows == t.k, p, t.order), t.unused & (rows != p)
        return _Tableau(t.k + 1, blocks, order, unused, jnp.minimum(t.pivot, jnp.abs(pivot)))

    def clear_block(t: _Tableau, start: int) -> _Tableau:
        if strategy.on_cpu():
            end = min(start + size, n)
            return while_loop(lambda t: t.k < end, lambda t: clear_column(t, start), t)
        for _ in range(n):  # a loop would cost an accelerator a launch for its counter
            t = clear_column(t, start)
        return t

    order, pivot = jnp.zeros((n, lanes), "int32"), jnp.full(lanes, jnp.inf, blocks[0].dtype)
    t = _Tableau(jnp.int32(0), blocks, order, order == 0, pivot)
    for start in range(0, n, size):
        t = clear_block(t._replace(blocks=t.blocks[1:]) if start else t, start)
    x = t.blocks[0][:, (n - 1) % size + 1 :]
    return Solved(chosen_rows(x, t.order), t.pivot)


def _at(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def largest(size: Array) -> Array:
    """The row of the largest entry, to within rounding, and several times faster than `argmax`.

    Floats that are not negative sort as their bits do, and the last bits can carry the row.
    """
    rows = jnp.arange(len(size), dtype="int32")[:, None]
    spare = (1 << len(size).bit_length()) - 1
    bits = lax.bitcast_convert_type(size, f"int{jnp.finfo(size.dtype).bits}")
    return (((bits & ~spare) | rows).max(axis=0) & spare).astype("int32")
