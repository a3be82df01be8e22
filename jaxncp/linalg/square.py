"""Square linear systems, one in each lane."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..lanes import schedule
from ..lanes.ops import all_finite, is_small_batch, over_columns, vary, while_loop


class Solved(NamedTuple):
    x: Array  # (n, columns, lanes)
    pivot: Array  # (lanes,) the size of the smallest pivot


def solve(matrix: Array, rhs: Array) -> Solved:
    """Solve by elimination with partial pivoting. `rhs` has shape `(n, columns, lanes)`."""
    if schedule.on_cpu() and is_small_batch(matrix, matrix.shape[-1]):
        return _across_lanes(matrix, rhs)
    return _lane_by_lane(matrix, rhs)


def solve_vector(matrix: Array, rhs: Array) -> Array:
    """Solve for one right-hand side. A singular matrix gives huge or non-finite entries."""
    return solve(matrix, rhs[:, None]).x[:, 0]


def solve_if_regular(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution for one right-hand side, and whether the matrix is regular to rounding."""
    rows, columns = equilibrate(matrix)
    x, pivot = solve(rows[:, None] * matrix * columns, (rows * rhs)[:, None])
    x = columns * x[:, 0]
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
    entries: Array  # (n, n + columns, lanes)
    solves: Array  # (n, lanes) the unknown that each row solves for; -1 until it has one
    pivot: Array  # (lanes,) the smallest so far


def _across_lanes(matrix: Array, rhs: Array) -> Solved:
    """Gauss-Jordan elimination in all lanes at once. Rows are not swapped, but labelled."""
    n, _, lanes = matrix.shape
    entries = jnp.concatenate([matrix, rhs], axis=1)
    rows = jnp.arange(n, dtype="int32")[:, None]
    one_row = jnp.arange(entries[0].size, dtype="int32").reshape(-1, lanes)

    def find_pivot(t: _Tableau) -> tuple[Array, Array, Array, Array]:
        column = lax.dynamic_index_in_dim(t.entries, t.k, 1, False, allow_negative_indices=False)
        p = _largest(jnp.where(t.solves < 0, jnp.abs(column), -1), rows)
        flat = t.entries.ravel().at[p * one_row.size + one_row]
        row = flat.get(mode="promise_in_bounds", wrap_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, t.k, 0, False, allow_negative_indices=False)
        return p, column, row / pivot, jnp.minimum(t.pivot, jnp.abs(pivot))

    def never(t: _Tableau) -> tuple[Array, Array, Array, Array]:
        zeros = lambda like: vary(jnp.zeros_like(like), t)
        return zeros(t.solves[0]), zeros(t.entries[:, 0]), zeros(t.entries[0]), t.pivot

    def clear_column(t: _Tableau) -> _Tableau:
        # The condition always holds. It stops XLA from fusing the search into the update, which
        # then runs in place, three times faster. An optimization_barrier has no such effect.
        p, column, row, pivot = lax.cond(t.k < n, find_pivot, never, t)
        entries = jnp.where((rows == p)[:, None], row, t.entries - column[:, None] * row)
        return _Tableau(t.k + 1, entries, jnp.where(rows == p, t.k, t.solves), pivot)

    unlabelled = jnp.full((n, lanes), -1, "int32")
    t = _Tableau(jnp.int32(0), entries, unlabelled, jnp.full(lanes, jnp.inf, matrix.dtype))
    t = while_loop(lambda t: t.k < n, clear_column, t)
    row_of = jnp.where(t.solves == rows[..., None], rows, 0).max(axis=1)
    return Solved(jnp.take_along_axis(t.entries[:, n:], row_of[:, None], axis=0, mode="clip"), t.pivot)


def _largest(size: Array, rows: Array) -> Array:
    """The row of the largest entry, to within rounding, and several times faster than `argmax`.

    Floats that are not negative sort as their bits do, and the last bits can carry the row.
    """
    spare = (1 << len(size).bit_length()) - 1
    bits = lax.bitcast_convert_type(size, f"int{jnp.finfo(size.dtype).bits}")
    return (((bits & ~spare) | rows).max(axis=0) & spare).astype("int32")
