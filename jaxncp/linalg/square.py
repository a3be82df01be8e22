"""Square linear systems, one in each lane."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..lanes import schedule
from ..lanes.ops import all_finite, is_small_batch, over_columns, when, while_loop

SAFE_PIVOT = 0.01
"""With rows of size one, a pivot this large needs no search: the usual threshold of sparse LU."""

BLOCK = 16
"""Columns in a block. XLA splits a larger update between threads, at a loss."""


class Solved(NamedTuple):
    x: Array  # the shape of the right-hand side
    pivot: Array  # (lanes,) the size of the smallest pivot


def solve(matrix: Array, rhs: Array, *, try_diagonal: bool = True) -> Solved:
    """Solve by elimination, for rows of about size one. `rhs` has shape `(n, columns, lanes)`.

    Diagonal pivots take half the time of partial pivoting, which is then needed only where one of
    them is too small. Turn `try_diagonal` off if that is the rule.
    """
    if not (schedule.on_cpu() and is_small_batch(matrix, matrix.shape[-1])):
        return _lane_by_lane(matrix, rhs)
    *blocks, last = (matrix[:, start : start + BLOCK] for start in range(0, len(matrix), BLOCK))
    blocks.append(jnp.concatenate([last, rhs], axis=1))
    searched = lambda: _across_lanes(blocks, search=True)
    if not try_diagonal:
        return searched()
    quick = _across_lanes(blocks, search=False)
    return when(~(quick.pivot >= SAFE_PIVOT), searched, quick)


def solve_vector(matrix: Array, rhs: Array, *, try_diagonal: bool = True) -> Solved:
    """`solve` for one right-hand side."""
    x, pivot = solve(matrix, rhs[:, None], try_diagonal=try_diagonal)
    return Solved(x[:, 0], pivot)


def solve_if_regular(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution for one right-hand side, and whether the matrix is regular to rounding."""
    rows, columns = equilibrate(matrix)
    x, pivot = solve_vector(rows[:, None] * matrix * columns, rows * rhs)
    x = columns * x
    return x, (pivot > len(matrix) * jnp.finfo(x.dtype).eps) & all_finite(x)


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the largest entry of each to about one.

    They are powers of two, so that scaling rounds nothing.
    """
    rows = _reciprocal_power(over_columns(lax.max, jnp.abs, matrix))
    scaled = lambda entries, factors: jnp.abs(entries) * factors
    return rows, _reciprocal_power(over_columns(lax.max, scaled, matrix.swapaxes(0, 1), rows))


def _reciprocal_power(size: Array) -> Array:
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, f"int{info.bits}")
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
    return 1 / jnp.where(power > 0, power, 1)


def _lane_by_lane(matrix: Array, rhs: Array) -> Solved:
    lu, _, order = lax.linalg.lu(jnp.moveaxis(matrix, -1, 0))
    x = jnp.take_along_axis(jnp.moveaxis(rhs, -1, 0), order[..., None], axis=1)
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=False)
    return Solved(jnp.moveaxis(x, 0, -1), jnp.abs(jnp.diagonal(lu, axis1=1, axis2=2)).min(axis=1))


class _Tableau(NamedTuple):
    k: Array  # () the column to clear next
    blocks: list[Array]  # (n, columns, lanes) each; those already cleared are dropped
    solves: Array  # (n, lanes) the unknown that each row solves for; -1 until it has one
    pivot: Array  # (lanes,) the smallest so far


def _across_lanes(blocks: list[Array], *, search: bool) -> Solved:
    """Gauss-Jordan elimination on the blocks of `[matrix, rhs]`. Rows are labelled, not swapped."""
    n, _, lanes = blocks[0].shape
    rows = jnp.arange(n, dtype="int32")[:, None]

    def find_pivot(t: _Tableau) -> tuple[Array, Array, list[Array]]:
        column = _at(t.blocks[0], t.k & (BLOCK - 1), 1)
        if not search:
            return t.k, column, [_at(block, t.k, 0) for block in t.blocks]
        p = largest(jnp.where(t.solves < 0, jnp.abs(column), -1))
        return p, column, [_row_of_each_lane(block, p) for block in t.blocks]

    def never(t: _Tableau) -> tuple[Array, Array, list[Array]]:
        return t.solves[0] if search else t.k, t.blocks[0][:, 0], [block[0] for block in t.blocks]

    def clear_column(t: _Tableau) -> _Tableau:
        # The condition always holds. It stops XLA from fusing the slices into the update, which
        # then runs in place, three times faster. An optimization_barrier has no such effect.
        p, column, parts = lax.cond(t.k < n, find_pivot, never, t)
        pivot = _at(parts[0], t.k & (BLOCK - 1), 0)
        blocks = [
            jnp.where((rows == p)[:, None], row, block - column[:, None] * row)
            for block, row in zip(t.blocks, (part / pivot for part in parts), strict=True)
        ]
        solves = jnp.where(rows == p, t.k, t.solves) if search else t.solves
        return _Tableau(t.k + 1, blocks, solves, jnp.minimum(t.pivot, jnp.abs(pivot)))

    def clear_up_to(end: int, t: _Tableau) -> _Tableau:
        return while_loop(lambda t: t.k < end, clear_column, t)

    unlabelled = jnp.full((n, lanes), -1, "int32")
    t = _Tableau(jnp.int32(0), blocks, unlabelled, jnp.full(lanes, jnp.inf, blocks[0].dtype))
    for start in range(0, n, BLOCK):
        t = t._replace(blocks=t.blocks[1:]) if start else t
        t = clear_up_to(min(start + BLOCK, n), t)
    x = t.blocks[0][:, (n - 1) % BLOCK + 1 :]
    if search:
        placed = (jnp.where((t.solves[i] == rows)[:, None], x[i], 0) for i in range(n))
        x = functools.reduce(lax.add, placed)
    return Solved(x, t.pivot)


def _row_of_each_lane(block: Array, p: Array) -> Array:
    first = jnp.arange(block[0].size, dtype="int32").reshape(block.shape[1:])
    entries = block.ravel().at[p * first.size + first]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)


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
