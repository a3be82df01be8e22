"""One attempt of Newton's method on the `Equation`, with a line search.

In a rescue, μ and λ are positive. x stays within its bounds, so that F is never asked for a value
outside them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ... import verify
from ...control import select, when, while_loop
from ...linalg.scaling import balanced_columns, better_columns, largest_in_block
from ...linalg.vectors import max_abs, reduce_together
from ...methods.options import Hybrid, Options, stages_of
from ...problem import Jacobians, Linear, Point, Problem
from ...program import Conditions
from ...statuses import Stage, StepKind
from .. import line_search
from ..state import Best, Log, State, code
from .equation import Equation, has_inside, short_of_bounds
from .rescue import Rescue
from .restarts import Attempt, scattered_point

MEMORY = 4
"""Newton-min compares with this many merits: full steps can cross kinks, and yet not cycle."""

TRIALS = 10
"""A rescue takes the last one even uphill, which steps over a kink in the way."""

PATIENCE = (5, 25)
"""The steps allowed for halving the residual, by Newton-min and by a rescue."""

SHORT = 1 / 16
"""A step below this fraction of x does no harm, even if rounding has steered it."""

STUCK_AFTER = 2
"""After this many of those, steps no longer count as helping."""


class _Iterate(NamedTuple):
    point: Point
    peak: Array  # (n,) the size of each entry when it began to fall
    units: Array  # (n,) of x, fixed after the first turn
    norms: Array  # (MEMORY,) the root of the merit at the last few points
    milestones: Array  # (2,) the scaled and the plain residual when each last halved
    waited: Array  # () the steps since either did; −1 before the first
    stuck: Array  # () whether steps have ceased to help
    creeps: Array | None  # () if it is sparse: whether the edge of a contact region is moving
    pivot: Array  # () the smallest pivot of Newton-min's last matrix, or zero
    solved: Array  # () whether the point seems so
    near: Array  # () or at least so near that Newton-min could finish
    going: Array  # ()
    rescue: Rescue | None  # None if the plan has none
    spread: Array  # () as in `State`
    best: Best
    log: Log


def attempt(problem: Problem, options: Options, state: State, variant: Array) -> State:
    """The pass. Its variant is an `Attempt`."""
    zero, no = jnp.zeros_like(state.spread), jnp.zeros((), bool)
    follows_up = (variant == Attempt.REFINE) | (variant == Attempt.POLISH)
    wanted = state.may_step(options) & (state.arrived | ~follows_up)
    state = state.at_stage(Stage.NEWTON, (variant == Attempt.NEWTON) & ~state.arrived)
    rescue = Rescue(zero, zero) if Stage.SMOOTHING in stages_of(options.method) else None
    if rescue is not None:
        state, wanted = _restarted(problem, options, state, variant, wanted)
    first = _Iterate(
        point=problem.evaluate(state.x),
        peak=jnp.abs(state.x),
        units=_first_units(problem, variant),
        norms=jnp.zeros(MEMORY, zero.dtype),
        milestones=jnp.zeros(2, zero.dtype),
        waited=code(-1),
        stuck=no,
        creeps=no if problem.functions.places else None,
        pivot=zero,
        solved=no,
        near=no,
        going=wanted,
        rescue=rescue,
        spread=state.spread,
        best=state.best,
        log=state.log,
    )
    end = while_loop(lambda it: it.going, lambda it: _turn(problem, options, variant, it), first)
    gave_up = (~end.solved | (variant == Attempt.POLISH)) & (end.log.steps < options.max_steps)
    stuck = wanted & (end.stuck | gave_up)
    if end.creeps is not None:
        stuck &= ~end.creeps
    reached = {"x": end.point.x, "arrived": end.near, "stuck": stuck, "pivot": end.pivot}
    return state._replace(**reached, spread=end.spread, best=end.best, log=end.log)


def _first_units(problem: Problem, variant: Array) -> Array:
    """The problem's own, except in the attempt `SADDLE`.

    Large units for the multipliers make the elimination pivot on the constraints first. Otherwise
    it squares the angle between two that are nearly parallel, and may lose it in rounding.
    """
    if not isinstance(problem.functions, Conditions):
        return problem.units
    is_multiplier = jnp.arange(len(problem.x0)) >= len(problem.functions.q)
    large = float(jnp.finfo(problem.x0.dtype).eps) ** -0.5 * problem.units
    return jnp.where(is_multiplier & (variant == Attempt.SADDLE), large, problem.units)


def _restarted(
    problem: Problem, options: Options, state: State, variant: Array, wanted: Array
) -> tuple[State, Array]:
    """The state at the start of a rescue, and whether that start is worth trying."""
    x0, origin = problem.project(problem.x0), problem.origin
    size, away = reduce_together(
        (lax.max, jnp.abs(x0) / problem.units), (lax.bitwise_or, x0 != origin)
    )
    size = jnp.where(size > 0, size, jnp.where(state.spread > 0, state.spread, 1))
    if problem.functions.places:  # the end of the central path is the best start that there is
        on_path = state.log.stage == Stage.SMOOTHING
        x0, away = jnp.where(on_path, state.best.point.x, x0), away | on_path
    if problem.has_one_cost and state.resume is not None:  # as is the end of a descent
        x0 = jnp.where(jnp.isnan(state.resume), x0, state.resume)
    x = scattered_point(problem, variant - Attempt.ORIGIN, size)
    x = jnp.where(variant > Attempt.ORIGIN, x, jnp.where(variant == Attempt.ORIGIN, origin, x0))
    wanted &= away | (variant != Attempt.ORIGIN)
    restarts = wanted & (variant >= Attempt.SMOOTHING)
    state = state.at_stage(jnp.minimum(variant, Stage.RESTARTS), restarts)
    x = jnp.where(restarts, x, state.x)
    log = state.log.after_step(problem, options, x, StepKind.RESTART, taken=restarts)
    return state._replace(x=x, log=log), wanted


def _zeros(
    problem: Problem, options: Options, variant: Array, old: _Iterate, jacobians: Jacobians
) -> list[Array]:
    """The values that the attempt takes for zero, in F and in the user's own G."""
    # Entries that are about to be cleared do not count among the terms of a row.
    kept = jnp.where(line_search.vanishing(old.point.x, old.peak), 0, old.point.x)
    terms = [verify.terms_of(problem, slopes, kept) for slopes in jacobians if slopes is not None]
    eps = float(jnp.finfo(kept.dtype).eps)
    if options.tol is not None:
        return [jnp.minimum(options.tol, eps * size) for size in terms]
    share = verify.share(problem, old.stuck)
    if problem.functions.places:  # on a fine grid, a whole time step can be within that share
        share = jnp.where((old.waited < 0) & (variant == Attempt.NEWTON), 2 * eps, share)
    share = jnp.where(variant == Attempt.POLISH, eps / 2, share)
    if isinstance(linear := problem.functions, Linear) and linear.data_error:
        # Under a heavy body, the terms dwarf the speeds that must be cancelled.
        enough = verify.nominal_tolerance(kept.dtype) * max_abs(linear.offset)
        return [jnp.clip(enough, eps / 4 * terms[0], share * terms[0])]
    return [share * size for size in terms]


def _turn(problem: Problem, options: Options, variant: Array, old: _Iterate) -> _Iterate:
    """Look at the point, and take a step unless it seems solved or the attempt has stalled."""
    point, tol, fresh = old.point, options.tol, old.waited < 0
    rescues = (variant >= Attempt.SMOOTHING) & (old.rescue is not None)
    jacobians, residual = problem.inner_jacobians(point.x), problem.residual(point)
    zeros = _zeros(problem, options, variant, old, jacobians)
    units = old.units
    if old.rescue is not None:
        rebalanced = lambda: _balanced_units(Equation.of(problem, point, jacobians, zeros, units))
        rebalances = rescues | ((variant == Attempt.POLISH) & (not problem.is_linear))
        units = when(fresh & rebalances & old.going, rebalanced, units)
    equation = Equation.of(problem, point, jacobians, zeros, units).unsaturated(rescues)
    if has_inside(problem):
        inside = Equation.inside(problem, point, jacobians, zeros, units)
        equation = select(variant == Attempt.INSIDE, inside, equation)
    if has_inside(problem) and problem.functions.places:
        # The interior point leaves a small error in F. Where that exceeds an unknown's distance to
        # its bound, Newton-min would fix the unknown there, which can make the system singular. So
        # the first step of a refinement keeps such rows as equations.
        near = verify.loose(problem) * verify.terms_of(problem, jacobians.f, point.x)
        is_free = ~problem.on_bound(point.x) & (jnp.abs(point.f) <= near)
        equation = equation.without_bounds(is_free & fresh & (variant == Attempt.REFINE))

    h, on_f = equation(point)
    scaled, plain, error = reduce_together(
        (lax.add, jnp.abs(h)),
        (lax.add, jnp.abs(h) / jnp.where(on_f > 0, equation.s, equation.w)),
        (lax.max, jnp.abs(h) * units / problem.units),
    )
    # The plain residual, in the units of F and G, shows progress where the slopes fall too.
    residuals = jnp.stack([scaled, plain])
    halved = fresh | (residuals < old.milestones / 2)
    # But where a row's own slope is negative, it also falls as x runs off to where F fades.
    uphill = (variant == Attempt.NEWTON) & (on_f * jacobians.f.diagonal() < 0).any()
    fades = uphill & (old.rescue is not None and has_inside(problem))
    waited = jnp.where(halved[0] | (halved[1] & ~fades), 0, old.waited + 1)
    solved = scaled == 0 if tol is None else residual <= tol
    is_close = error <= verify.negligible(error.dtype) * max_abs(point.x / problem.units)
    going = old.going & (residual < jnp.inf) & (old.log.steps < options.max_steps)
    going &= waited <= jnp.where(rescues, PATIENCE[1], PATIENCE[0])
    if problem.takes_turns:  # where a player's cost is concave, Newton's steps lead uphill
        going &= ~uphill
    new = old._replace(
        units=units,
        milestones=jnp.where(halved, residuals, old.milestones),
        waited=waited,
        solved=solved,
        near=solved | (is_close & rescues & (not problem.is_linear)),
        going=jnp.zeros_like(going),
        spread=jnp.where(rescues & going & (old.spread == 0), error, old.spread),
        best=old.best.or_else(problem, point, residual),
    )
    if old.rescue is not None:
        rows = jnp.maximum((problem.lower < problem.upper).sum(dtype=scaled.dtype), 1)
        rescue = old.rescue.before_step(variant, fresh, scaled / rows)
        new, equation = new._replace(rescue=rescue), equation.smoothed(*rescue)
    equation = equation.in_units_of(jnp.where(scaled > 0, scaled, 1))  # so that no square overflows
    step = lambda: _step(problem, options, equation, new, scaled, variant, going & ~solved)
    new = when(going & ~solved, step, new)
    if new.creeps is None:
        return new
    # On a fine grid each step frees one entry. That helps, though the residual hardly shows it.
    freed = (new.point.x != point.x) & problem.on_bound(point.x)
    creeps = jnp.where(going & ~solved, freed.any() & (variant == Attempt.NEWTON), new.creeps)
    return new._replace(creeps=creeps & ~solved, stuck=new.stuck & ~creeps)


def _step(
    problem: Problem,
    options: Options,
    equation: Equation,
    old: _Iterate,
    unit: Array,
    variant: Array,
    moves: Array,
) -> _Iterate:
    point, rescues = old.point, (variant >= Attempt.SMOOTHING) & (old.rescue is not None)
    end, pivot, merit_at = equation.newton()
    # A smaller pivot may be rounding, which must not steer x.
    trusted = rescues | (pivot > float(jnp.finfo(unit.dtype).eps) ** verify.REGULAR[1])
    if not problem.is_linear:  # but it is real near a multiple root, where the step is short
        trusted |= max_abs((end - point.x) / old.units) < SHORT * max_abs(point.x / old.units)
    moves &= trusted
    merit = merit_at(point)
    norms = line_search.remember(old.norms, unit * jnp.sqrt(merit))
    reference = jnp.where(rescues, merit, line_search.reference(merit, norms, unit))
    if has_inside(problem):  # its units change with each step, so no merit can guide it
        inside, most = variant == Attempt.INSIDE, float(jnp.finfo(unit.dtype).max)
        end = jnp.where(inside, short_of_bounds(problem, point.x, end), end)
        reference = jnp.where(inside, most, reference)
    constants = 2 * Hybrid.armijo, Hybrid.backtrack, TRIALS
    rule = line_search.Rule(merit_at, merit, reference, *constants, cautious=True)
    # Once steps no longer help, an entry also vanishes if it is negligible beside the others.
    # The same goes for the polish with a G of the user's own, as no projection lands on its zeros.
    is_last = old.stuck | ((variant == Attempt.POLISH) & problem.has_own_g)
    peak = jnp.where(is_last, problem.units * max_abs(point.x / problem.units), old.peak)
    vanishing = line_search.vanishing(end, peak) if options.tol is None else None
    if vanishing is not None and not problem.is_linear:
        vanishing |= is_last & line_search.nears_multiple_zero(point.x, end, peak)
    holds = lambda trial: verify.rows_hold(problem, trial, *equation.zeros)
    found = line_search.backtrack(problem, point, end, rule, moves, vanishing, holds)

    moved = jnp.where(rescues, found.merit < jnp.inf, found.accepted)
    reached = select(moved, found.point, point)
    kind = jnp.where(rescues, StepKind.SMOOTHING, StepKind.NEWTON_MIN)
    log = old.log._replace(evaluations=old.log.evaluations + found.evaluations)
    return old._replace(
        point=reached,
        peak=line_search.next_peak(old.peak, point.x, reached.x),
        norms=norms,
        stuck=~found.accepted | (old.waited >= STUCK_AFTER),
        pivot=jnp.where(rescues, 0, pivot),
        # After a failed search, the looser test of a stuck point may let a small row be heard.
        going=moves & (moved | rescues | ~old.stuck),
        rescue=old.rescue and old.rescue.after_step(found, merit, old.waited == 0),
        log=log.after_step(problem, options, reached.x, kind, found.alpha, moved),
    )


def _balanced_units(equation: Equation) -> Array:
    """Units that balance the columns, and give each uncoupled block an error of size one.

    One μ then suits all the blocks.
    """
    problem, point, jacobians, zeros, hint, *_ = equation
    if not problem.is_linear:
        hint = better_columns(jacobians.f, hint, jnp.abs(point.x))
    units = balanced_columns(jacobians.f, hint)
    equation = Equation.of(problem, point, jacobians, zeros, units).unsaturated(True)
    least = verify.nominal_tolerance(units.dtype) * jnp.abs(point.x) / units
    pattern = jacobians.mixed(equation.s, equation.w) if problem.has_own_g else jacobians.f
    error = largest_in_block(pattern, jnp.maximum(jnp.abs(equation(point)[0]), least))
    return units * jnp.where(error > 0, error, jnp.finfo(units.dtype).eps ** 2)
