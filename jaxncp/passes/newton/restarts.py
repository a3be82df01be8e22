"""Where each attempt of Newton's method starts."""

import enum

import jax.numpy as jnp
from jax import Array, lax

from ...linalg.vectors import entry, reduce_together
from ...methods.options import Options
from ...problem import Problem
from ...sets.box import smoothed_min_map
from ...statuses import Stage, StepKind
from ..state import State

DECADES = (-1, 1, 0, 2, 3, 0, 1, -1)
"""The size of each scattered point against that of the start, as a power of ten."""


class Attempt(enum.IntEnum):
    """The variants of the pass. The first three are Newton-min's, and the others are rescues."""

    POLISH = -2  # down to rounding, from a point that seemed solved and yet did not pass
    REFINE = -1  # from the end of a path, if one has arrived
    NEWTON = 0  # from where the last pass ended
    SMOOTHING = 1  # from x0 again
    INSIDE = 2  # from x0 again, on F = 0 and in units of the distance to the bounds
    ORIGIN = 3  # from nearest to zero, since x0 may be far too large
    LAST = ORIGIN + len(DECADES)  # those between are from scattered points
    ANY_SIGN = LAST + 2  # from x0, with `Equation.for_any_sign`; odd, since odd attempts smooth


def restarted(
    problem: Problem,
    options: Options,
    state: State,
    variant: Array,
    wanted: Array,
    start: Array | None,
) -> tuple[State, Array]:
    """The state at the start of a rescue, and whether that start is worth trying."""
    x0, origin = problem.project(problem.x0), problem.origin
    size, away = reduce_together(
        (lax.max, jnp.abs(x0) / problem.units), (lax.bitwise_or, x0 != origin)
    )
    size = jnp.where(size > 0, size, jnp.where(state.spread > 0, state.spread, 1))
    if start is not None:
        x0 = jnp.where(jnp.isnan(start), x0, start)
    if problem.functions.places or problem.set.is_curved:
        # The end of the central path is the best start that there is.
        on_path = state.log.stage == Stage.SMOOTHING
        x0, away = jnp.where(on_path, state.best.point.x, x0), away | on_path
    x = scattered_point(problem, variant - Attempt.ORIGIN, size)
    scatters = (variant > Attempt.ORIGIN) & (variant <= Attempt.LAST)
    x = jnp.where(scatters, x, jnp.where(variant == Attempt.ORIGIN, origin, x0))
    wanted &= away | (variant != Attempt.ORIGIN)
    restarts = wanted & (variant >= Attempt.SMOOTHING)
    state = state.at_stage(jnp.minimum(variant, Stage.RESTARTS), restarts)
    x = jnp.where(restarts, x, state.x)
    log = state.log.after_step(problem, options, x, StepKind.RESTART, taken=restarts)
    return state._replace(x=x, log=log), wanted


def scattered_point(problem: Problem, k: Array, size: Array) -> Array:
    """The k-th, from one. It is strictly inside the bounds, and the same for every problem."""
    radius = size * entry(jnp.asarray([10.0**power for power in DECADES], size.dtype), k - 1)
    index = jnp.arange(1, len(problem.x0) + 1, dtype=size.dtype)
    unit, x = radius * problem.units, jnp.sin(k * index**2)
    if not problem.has_own_g:
        gaps = x - problem.lower / unit, x - problem.upper / unit
        x -= smoothed_min_map(0 * x, *gaps, jnp.ones_like(size))[0]
    return problem.project(unit * x)
