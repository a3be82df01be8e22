"""The check of a proof that a linear problem has no solution. Nothing else may say so.

A solution has `F_i ≥ 0` unless x_i can rest on an upper bound, and `F_i ≤ 0` unless on a lower one.
So `y · F ≥ 0` there, for any direction y that never leaves the bounds. The proof is such a y for
which `y · F = (Mᵀy) · x + q · y` is negative everywhere within the bounds.
"""

import jax.numpy as jnp
from jax import Array

from ...linalg.matrix import magnitude_times
from ...problem import Lanes
from ..stopping import negligible, nominal_tolerance

CURVATURE = 0.9
"""The power of the machine precision below which `yᵀMy` is rounding, as a share of its terms.

An error in y hardly changes it, so it tells a singular matrix from a definite one far more finely
than the entries of `Mᵀy` do.
"""


def proves_infeasible(lanes: Lanes, y: Array) -> Array:
    lower, upper, origin = lanes.lower, lanes.upper, lanes.origin
    matrix, f = lanes.jacobians(origin).f, lanes.evaluate(origin).f
    endless = lambda way: jnp.where(way > 0, upper == jnp.inf, lower == -jnp.inf)
    slope, size = matrix.T.times(y), magnitude_times(matrix.T, jnp.abs(y))
    flat = jnp.abs(slope) <= negligible(y.dtype) * size
    curvature = slope * y - float(jnp.finfo(y.dtype).eps) ** CURVATURE * size * jnp.abs(y)
    rise = slope * (jnp.where(slope > 0, upper, lower) - origin)
    rise = jnp.where(flat & endless(slope) | (slope == 0), 0, rise)
    terms = jnp.abs(y) * (jnp.abs(f) + magnitude_times(matrix, jnp.abs(origin))) + rise
    # To miss a solution by less than the stopping test allows is not to be infeasible.
    highest = y * f + rise + nominal_tolerance(y.dtype) * terms
    stays_inside = ((y == 0) | endless(y)).all(axis=0)
    return stays_inside & (highest.sum(axis=0) < 0) & (curvature.sum(axis=0) <= 0)
