"""Square linear systems, one in each lane."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..lanes import strategy
from ..lanes.ops import all_but, chosen_rows, entry_of_each_lane, prepared, stored, vary, while_loop

BLOCK = 16
"""Columns in a block. XLA splits a larger update between threads, at a loss."""


class Solved(NamedTuple):
    x: Array  # the shape of the right-hand side
    pivot: Array  # (lanes,) the size of the smallest pivot


def solve(matrix: Array, rhs: Array, wary: bool = False) -> Solved:
    """Solve by elimination, for rows of about size one. `rhs` has shape `(n, columns, lanes)`.

    A singular matrix may share its smallness among several pivots. If `wary`, the pivot that is
    reported is one over the size of the upper factor's inverse, which shows that too.
    """
    if not strategy.eliminates(len(matrix), matrix.shape[-1]):
        return _lane_by_lane(matrix, rhs, wary)
    size = BLOCK if strategy.on_cpu() else len(matrix)
    columns = matrix.swapaxes(0, 1)
    *blocks, last = (columns[start : start + size] for start in range(0, len(matrix), size))
    blocks.append(jnp.concatenate([last, rhs.swapaxes(0, 1)]))
    return _across_lanes(list(map(stored, blocks)), size, wary)


def _lane_by_lane(matrix: Array, rhs: Array, wary: bool) -> Solved:
    lu, _, order = lax.linalg.lu(jnp.moveaxis(matrix, -1, 0))
    x = jnp.take_along_axis(jnp.moveaxis(rhs, -1, 0), order[..., None], axis=1)
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
    by_upper = lambda y: lax.linalg.triangular_solve(lu, y, left_side=True, lower=False)
    pivot = jnp.abs(jnp.diagonal(lu, axis1=1, axis2=2)).min(axis=1)
    if wary:  # with signs so irregular that they neither cancel nor add up
        signs = jnp.sin(lax.broadcasted_iota(lu.dtype, (*order.shape, 1), 1) ** 2 + 1)
        probed = by_upper(vary(jnp.sign(signs), lu))
        pivot = jnp.minimum(pivot, 1 / jnp.abs(probed).max(axis=(1, 2)))
    return Solved(jnp.moveaxis(by_upper(x), 0, -1), pivot)


class _Tableau(NamedTuple):
    k: Array  # () the column to clear next
    blocks: list[Array]  # (columns, n, lanes) each; those already cleared are dropped
    order: Array  # (n, lanes) the row that solves for each unknown
    unused: Array  # (n, lanes) the rows that solve for none yet
    growth: Array  # (1, lanes) of the largest multiplier so far; if wary, (n, lanes) of each row's


class _Cross(NamedTuple):
    p: Array  # (lanes,) the row of the pivot
    pivot: Array  # (lanes,)
    column: Array  # (n, lanes)
    parts: list[Array]  # (columns, lanes) of that row, in each block


def _across_lanes(blocks: list[Array], size: int, wary: bool) -> Solved:
    """Gauss-Jordan elimination on the blocks of `[matrix, rhs]`. Rows are labelled, not swapped.

    A block is held by columns, so that one lane has long runs of entries to update too.
    """
    _, n, lanes = blocks[0].shape
    rows = jnp.arange(n, dtype="int32")[:, None]

    def find_pivot(t: _Tableau, start: int) -> _Cross:
        column = _at(t.blocks[0], t.k - start)
        p = largest(jnp.where(t.unused, jnp.abs(column), -1))
        parts = [entry_of_each_lane(block, p, 1) for block in t.blocks]
        return _Cross(p, entry_of_each_lane(column, p), column, parts)

    def multipliers(cross: _Cross) -> tuple[_Cross, Array]:
        # A product replaces row p, since XLA would not vectorise a choice here.
        kept = all_but(cross.p, n, cross.pivot.dtype)
        return cross._replace(column=(kept * cross.column + (kept - 1)) * (1 / cross.pivot)), kept

    def clear_column(t: _Tableau, start: int) -> _Tableau:
        find = lambda: find_pivot(t, start)
        (p, pivot, column, parts), kept = prepared(t.k < n, lanes, find, multipliers)
        blocks = [
            kept * block - row[:, None] * column for block, row in zip(t.blocks, parts, strict=True)
        ]
        order = jnp.where(rows == t.k, p, t.order)
        # In the rows that are used, the multipliers are a column of the upper factor's inverse.
        growth = jnp.maximum(t.growth, jnp.abs(column if wary else 1 / pivot))
        return _Tableau(t.k + 1, blocks, order, t.unused & (rows != p), growth)

    def clear_block(t: _Tableau, start: int) -> _Tableau:
        if strategy.on_cpu():
            end = min(start + size, n)
            return while_loop(lambda t: t.k < end, lambda t: clear_column(t, start), t)
        # A loop would cost an accelerator a launch for its counter. Behind a barrier each turn has
        # the same kernels, which compile once, and none repeats the work of the turns before it.
        for k in range(n):
            t = clear_column(lax.optimization_barrier(t._replace(k=jnp.int32(k))), start)
        return t

    order = jnp.zeros((n, lanes), "int32")
    growth = jnp.zeros((n if wary else 1, lanes), blocks[0].dtype)
    t = _Tableau(jnp.int32(0), blocks, order, order == 0, growth)
    for start in range(0, n, size):
        t = clear_block(t._replace(blocks=t.blocks[1:]) if start else t, start)
    x = t.blocks[0][(n - 1) % size + 1 :].swapaxes(0, 1)
    return Solved(chosen_rows(x, t.order), 1 / t.growth.max(axis=0))


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def largest(size: Array) -> Array:
    """The row of the largest entry, to within rounding, and several times faster than `argmax`.

    Floats that are not negative sort as their bits do, and the last bits can carry the row.
    """
    rows = jnp.arange(len(size), dtype="int32")[:, None]
    spare = (1 << len(size).bit_length()) - 1
    bits = lax.bitcast_convert_type(size, f"int{jnp.finfo(size.dtype).bits}")
    return (((bits & ~spare) | rows).max(axis=0) & spare).astype("int32")
