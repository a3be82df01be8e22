"""Where each attempt of Newton's method starts."""

import enum

import jax.numpy as jnp
from jax import Array

from ...linalg.vectors import entry
from ...problem import Problem
from .equation import smoothed_min_map

DECADES = (-1, 1, 0, 2, 3, 0, 1, -1)
"""The size of each scattered point against that of the start, as a power of ten."""


class Attempt(enum.IntEnum):
    """The variants of the pass. The first four are Newton-min's, and the others are rescues."""

    POLISH = -3  # down to rounding, from a point that seemed solved and yet did not pass
    SADDLE = -2  # like NEWTON, with the constraints of a program eliminated first
    REFINE = -1  # from the end of a path, if one has arrived
    NEWTON = 0  # from where the last pass ended
    SMOOTHING = 1  # from x0 again
    INSIDE = 2  # from x0 again, on F = 0 and in units of the distance to the bounds
    ORIGIN = 3  # from nearest to zero, since x0 may be far too large
    LAST = ORIGIN + len(DECADES)  # those between are from scattered points


def scattered_point(problem: Problem, k: Array, size: Array) -> Array:
    """The k-th, from one. It is strictly inside the bounds, and the same for every problem."""
    radius = size * entry(jnp.asarray([10.0**power for power in DECADES], size.dtype), k - 1)
    index = jnp.arange(1, len(problem.x0) + 1, dtype=size.dtype)
    unit, x = radius * problem.units, jnp.sin(k * index**2)
    if not problem.has_own_g:
        gaps = x - problem.lower / unit, x - problem.upper / unit
        x -= smoothed_min_map(0 * x, *gaps, jnp.ones_like(size))[0]
    return problem.project(unit * x)
