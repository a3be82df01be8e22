"""The proof that a linear problem has no solution. Nothing else may say so.

A solution has `F_i ≥ 0` unless x_i can rest on an upper bound, and `F_i ≤ 0` unless on a lower one.
So `y · F ≥ 0` there, for any direction y that never leaves the bounds. The proof is such a y for
which `y · F = (Mᵀy) · x + q · y` is negative everywhere within the bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...lanes.ops import anywhere, max_abs, while_loop
from ...linalg.matrix import magnitude_times
from ...linalg.scaling import reciprocal
from ...problem import Lanes
from ..stopping import negligible, nominal_tolerance

CURVATURE = 0.9
"""The power of the machine precision below which `yᵀMy` is rounding, as a share of its terms.

An error in y hardly changes it, so it tells a singular matrix from a definite one far more finely
than the entries of `Mᵀy` do.
"""

TRIES = 32
"""Each costs about as much as two pivots, and only a ray that proves nothing takes them all."""


class _Search(NamedTuple):
    y: Array  # (n, lanes)
    last_move: Array  # (n, lanes) its direction, in the units of y
    proven: Array  # (lanes,)
    tries: Array  # ()


def prove_infeasible(
    lanes: Lanes, foot: Array, ray: Array, units: Array, wanted: Array
) -> tuple[Array, Array]:
    """Whether there is a proof at or near this `ray` from its `foot`, and the proof or zero.

    A ray is found from the rows of its basis alone, whose rounding the other rows can magnify. So
    y is moved until those hold too, by Polyak's steps on their errors, with the deflection of
    Camerini, Fratta and Maffioli. Only the check of the y that is returned counts.
    """
    matrix = lanes.jacobians(lanes.origin).f

    def turn(search: _Search) -> _Search:
        y, last = search.y / max_abs(search.y), search.last_move
        slope, size = matrix.T.times(y), magnitude_times(matrix.T, jnp.abs(y))
        proven = wanted & _is_proof(lanes, foot, y, slope, size)
        error = jnp.where(_endless(lanes, slope), slope * reciprocal(size), 0)
        move = -units * matrix.times(error * reciprocal(size))
        move = jnp.where((y != 0) | _endless(lanes, move), move, 0)
        move -= last * jnp.minimum(_dot(move, last), 0) * reciprocal(_dot(last, last))
        moved = y + units * move * _dot(error, error) * reciprocal(_dot(move, move))
        moved = jnp.where(_endless(lanes, moved), moved, 0)
        return _Search(jnp.where(proven, y, moved), move, proven, search.tries + 1)

    going = lambda search: anywhere(wanted & ~search.proven) & (search.tries < TRIES)
    end = while_loop(going, turn, _Search(ray, 0 * ray, jnp.zeros_like(wanted), jnp.int32(0)))
    return end.proven, jnp.where(end.proven, end.y, 0)


def _is_proof(lanes: Lanes, foot: Array, y: Array, slope: Array, size: Array) -> Array:
    """`slope` is `Mᵀy`, and `size` that of its terms."""
    lower, upper, origin = lanes.lower, lanes.upper, lanes.origin
    matrix, f = lanes.jacobians(origin).f, lanes.evaluate(origin).f
    flat, eps = jnp.abs(slope) <= negligible(y.dtype) * size, float(jnp.finfo(y.dtype).eps)
    curvature = slope * y - eps**CURVATURE * size * jnp.abs(y)
    rise = slope * (jnp.where(slope > 0, upper, lower) - origin)
    rise = jnp.where(flat & _endless(lanes, slope) | (slope == 0), 0, rise)
    terms = jnp.abs(y) * (jnp.abs(f) + magnitude_times(matrix, jnp.abs(origin))) + rise
    # To miss a solution by less than the stopping test allows is not to be infeasible.
    highest = y * f + rise + nominal_tolerance(y.dtype) * terms
    # A slope that passes for zero must not matter as far out as the path has been.
    highest += jnp.where(flat, jnp.abs(slope) + eps * size, 0) * jnp.abs(foot - origin)
    stays_inside = ((y == 0) | _endless(lanes, y)).all(axis=0)
    return stays_inside & (highest.sum(axis=0) < 0) & (curvature.sum(axis=0) <= 0)


def _endless(lanes: Lanes, way: Array) -> Array:
    return jnp.where(way > 0, lanes.upper == jnp.inf, lanes.lower == -jnp.inf)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=0)
