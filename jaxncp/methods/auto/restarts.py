"""Where each attempt of `Auto` starts."""

import enum

import jax.numpy as jnp
from jax import Array

from ...problem import Lanes
from .equation import smoothed_min_map

DECADES = (-1, 1, 0, 2, 3, 0, 1, -1)
"""The size of each scattered point against that of the start, as a power of ten."""


class Attempt(enum.IntEnum):
    NEWTON = 0
    SMOOTHING = 1  # from x0 again
    ORIGIN = 2  # from nearest to zero, since x0 may be far too large
    LAST = ORIGIN + len(DECADES)  # those between are from scattered points
    LAST_UNDEFINED = ORIGIN + 2 * len(DECADES)  # as long as F is not finite where they start


def restart_point(lanes: Lanes, attempt: Array, start: Array, size: Array) -> Array:
    """A scattered point is strictly inside the bounds, and the same for every problem."""
    k = attempt - Attempt.ORIGIN
    radius = size * jnp.asarray([10.0**k for k in DECADES], size.dtype)[(k - 1) % len(DECADES)]
    index = jnp.arange(1, len(lanes.x0) + 1, dtype=size.dtype)[:, None]
    unit, x = radius * lanes.units, jnp.sin(k * index**2)
    if not lanes.has_own_g:
        gaps = x - lanes.lower / unit, x - lanes.upper / unit
        x -= smoothed_min_map(0 * x, *gaps, jnp.ones_like(size))[0]
    return lanes.project(jnp.where(k < 0, start, jnp.where(k == 0, 0, unit * x)))
