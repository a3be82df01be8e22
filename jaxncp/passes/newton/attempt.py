"""One attempt of the semismooth Newton method on the `Equation`, with a line search.

Each turn linearises the problem at the point, measures the residual, and takes a step unless the
point seems solved or the attempt has stalled. In a rescue, μ and λ are positive. x stays within the
set, so that F is never asked for a value outside it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ... import verify
from ...control import select, when, while_loop
from ...linalg.vectors import max_abs, reduce_together
from ...methods.options import Hybrid, Options, stages_of
from ...precision import negligible
from ...problem import Jacobians, Point, Problem
from ...statuses import Stage, StepKind
from .. import line_search
from ..state import Best, Log, State, code
from .equation import Equation, has_inside, short_of_bounds
from .rescue import Rescue
from .restarts import Attempt, restarted

MEMORY = 4
"""Newton-min compares with this many merits: full steps can cross kinks, and yet not cycle."""

TRIALS = 10
"""The trials of a line search. A rescue takes the last even uphill, to step over a kink."""

PATIENCE = (5, 25)
"""The steps allowed for halving the residual, by Newton-min and by a rescue."""

SHORT = 1 / 16
"""A step below this fraction of x does no harm, even if rounding has steered it."""

STUCK_AFTER = 2
"""After this many steps that do not halve the residual, steps no longer count as helping."""


class _Iterate(NamedTuple):
    point: Point
    peak: Array  # (n,) the size of each entry when it began to fall
    units: Array  # (n,) of x, fixed after the first turn
    norms: Array  # (MEMORY,) the root of the merit at the last few points
    milestones: Array  # (2,) the scaled and the plain residual when each last halved
    waited: Array  # () the steps since either did; −1 before the first turn
    stuck: Array  # () whether steps have ceased to help
    creeps: Array | None  # () if it is sparse: whether the edge of a contact region is moving
    singular: Array | None  # () if it is sparse: whether a refinement has met a singular system
    pivot: Array  # () the smallest pivot of Newton-min's last matrix, or zero
    solved: Array  # () whether the point seems to be a solution
    near: Array  # () or at least so near one that Newton-min could finish
    going: Array  # ()
    rescue: Rescue | None  # None if the plan has none
    spread: Array  # () as in `State`
    best: Best
    log: Log


def attempt(
    problem: Problem,
    options: Options,
    state: State,
    variant: Array,
    *,
    start: Array | None = None,
    units: Array | None = None,
    zero_of: Callable[[Array, Array], Array] = jnp.multiply,
    never_uphill: bool = False,
) -> State:
    """The pass. Its variant is an `Attempt`, and a form may adjust it by the other arguments.

    Args:
        start: where a rescue begins, in place of x0, unless it is `nan`.
        units: those of x in the first turn, in place of the problem's.
        zero_of: what counts as zero in a row, given the usual fraction and the row's terms.
        never_uphill: whether Newton-min gives up where a row falls in its own unknown.
    """
    zero, no = jnp.zeros_like(state.spread), jnp.zeros((), bool)
    follows_up = (variant == Attempt.REFINE) | (variant == Attempt.POLISH)
    wanted = state.may_step(options) & (state.arrived | ~follows_up)
    state = state.at_stage(Stage.NEWTON, (variant == Attempt.NEWTON) & ~state.arrived)
    rescue = Rescue(zero, zero) if Stage.SMOOTHING in stages_of(options.method) else None
    if rescue is not None:
        state, wanted = restarted(problem, options, state, variant, wanted, start)
    first = _Iterate(
        point=problem.evaluate(state.x),
        # The central path ends near the zeros of x, and so hides how far they have fallen.
        peak=jnp.maximum(jnp.abs(state.x), problem.units)
        if problem.set.is_curved
        else jnp.abs(state.x),
        units=problem.units if units is None else units,
        # A step along a curved surface leaves it, which raises the merit however good the step is.
        norms=jnp.full(MEMORY, jnp.inf if problem.set.is_curved else 0, zero.dtype),
        milestones=jnp.zeros(2, zero.dtype),
        waited=code(-1),
        stuck=no,
        creeps=no if problem.functions.places else None,
        singular=no if problem.functions.places and rescue is not None else None,
        pivot=zero,
        solved=no,
        near=no,
        going=wanted,
        rescue=rescue,
        spread=state.spread,
        best=state.best,
        log=state.log,
    )
    rescues = (variant >= Attempt.SMOOTHING) & (rescue is not None)
    newton = _Newton(problem, options, variant, rescues, zero_of, never_uphill)
    end = while_loop(lambda it: it.going, newton.turn, first)
    gave_up = (~end.solved | (variant == Attempt.POLISH)) & (end.log.steps < options.max_steps)
    stuck = wanted & (end.stuck | gave_up)
    if end.creeps is not None:
        stuck &= ~end.creeps
    reached = {"x": end.point.x, "arrived": end.near, "stuck": stuck, "pivot": end.pivot}
    return state._replace(**reached, spread=end.spread, best=end.best, log=end.log)


class _Newton(NamedTuple):
    """What stays the same throughout an attempt."""

    problem: Problem
    options: Options
    variant: Array  # ()
    rescues: Array  # () whether the variant is a rescue
    zero_of: Callable[[Array, Array], Array]
    never_uphill: bool

    def turn(self, old: _Iterate) -> _Iterate:
        problem, point = self.problem, old.point
        units, equation = self.linearised(old)
        new, residual, moves = self.measured(old._replace(units=units), equation)
        if old.rescue is not None:
            rows = jnp.maximum((problem.lower < problem.upper).sum(dtype=residual.dtype), 1)
            rescue = old.rescue.before_step(self.variant, old.waited < 0, residual / rows)
            rescue = rescue if old.singular is None else rescue.regularised(old.singular)
            new, equation = new._replace(rescue=rescue), equation.smoothed(*rescue)
            if self.options.mixed and problem.has_own_g:
                equation = equation.for_any_sign(self.variant == Attempt.ANY_SIGN)
        equation = equation.in_units_of(jnp.where(residual > 0, residual, 1))  # against overflow
        new = when(moves, lambda: self.step(new, equation, residual, moves), new)
        if new.creeps is None:
            return new
        # On a fine grid each step frees one entry. That helps, though the residual hardly shows it.
        freed = (new.point.x != point.x) & problem.on_bound(point.x)
        creeps = jnp.where(moves, freed.any() & (self.variant == Attempt.NEWTON), new.creeps)
        return new._replace(creeps=creeps & ~new.solved, stuck=new.stuck & ~creeps)

    def linearised(self, old: _Iterate) -> tuple[Array, Equation]:
        """The units of x, and the equation of this variant at the point."""
        problem, variant, point, fresh = self.problem, self.variant, old.point, old.waited < 0
        jacobians, units = problem.inner_jacobians(point.x), old.units
        here = problem, point, jacobians, self.zeros(old, jacobians)
        if old.rescue is not None:
            rebalances = self.rescues | ((variant == Attempt.POLISH) & (not problem.is_linear))
            balanced = lambda: Equation.of(*here, units).balanced_units()
            units = when(fresh & rebalances & old.going, balanced, units)
        equation = Equation.of(*here, units).unsaturated(self.rescues)
        if has_inside(problem):
            equation = select(variant == Attempt.INSIDE, Equation.inside(*here, units), equation)
        if has_inside(problem) and problem.functions.places:
            # The interior point leaves a small error in F. Where that exceeds an unknown's distance
            # to its bound, Newton-min would fix the unknown there, which can make the system
            # singular. So the first step of a refinement keeps such rows as equations.
            near = verify.loose(problem) * verify.terms_of(problem, jacobians.f, point.x)
            is_free = ~problem.on_bound(point.x) & (jnp.abs(point.f) <= near)
            equation = equation.without_bounds(is_free & fresh & (variant == Attempt.REFINE))
        return units, equation

    def zeros(self, old: _Iterate, jacobians: Jacobians) -> list[Array]:
        """The sizes that count as zero, in the rows of F and of the user's own G."""
        problem, x = self.problem, old.point.x
        # Entries that are about to be cleared do not count among the terms of a row.
        kept = jnp.where(line_search.vanishing(x, old.peak), 0, x)
        eps = float(jnp.finfo(x.dtype).eps)
        terms = [verify.terms_of(problem, J, kept) for J in jacobians if J is not None]
        if self.options.tol is not None:
            return [jnp.minimum(self.options.tol, eps * size) for size in terms]
        fraction = verify.fraction(problem, old.stuck)
        if problem.functions.places:  # on a fine grid, a whole time step can be within that
            is_start = (old.waited < 0) & (self.variant == Attempt.NEWTON)
            fraction = jnp.where(is_start, 2 * eps, fraction)
        fraction = jnp.where(self.variant == Attempt.POLISH, eps / 2, fraction)
        return [self.zero_of(fraction, size) for size in terms]

    def measured(self, old: _Iterate, equation: Equation) -> tuple[_Iterate, Array, Array]:
        """The iterate with its progress recorded, the scaled residual, and whether to step."""
        problem, options, point, rescues = self.problem, self.options, old.point, self.rescues
        (h, slope), residual = equation(point), problem.residual(point)
        on_f = slope.diagonal()
        scaled, plain, error = reduce_together(
            (lax.add, jnp.abs(h)),
            (lax.add, jnp.abs(h) / jnp.where(on_f > 0, equation.s, equation.w)),
            (lax.max, jnp.abs(h) * old.units / problem.units),
        )
        # The plain residual, in the units of F and G, shows progress where the slopes fall too.
        residuals = jnp.stack([scaled, plain])
        halved = (old.waited < 0) | (residuals < old.milestones / 2)
        # But where a row's own slope is negative, it also falls as x runs off to where F fades.
        falls = (on_f * equation.jacobians.f.diagonal() < 0).any()
        uphill = falls & (self.variant == Attempt.NEWTON)
        fades = uphill & (old.rescue is not None and has_inside(problem))
        waited = jnp.where(halved[0] | (halved[1] & ~fades), 0, old.waited + 1)
        solved = scaled == 0 if options.tol is None else residual <= options.tol
        is_close = error <= negligible(error.dtype) * max_abs(point.x / problem.units)
        going = old.going & (residual < jnp.inf) & (old.log.steps < options.max_steps)
        going &= waited <= jnp.where(rescues, PATIENCE[1], PATIENCE[0])
        going &= ~(uphill & self.never_uphill)
        new = old._replace(
            milestones=jnp.where(halved, residuals, old.milestones),
            waited=waited,
            solved=solved,
            near=solved | (is_close & rescues & (not problem.is_linear)),
            going=jnp.zeros_like(going),
            spread=jnp.where(rescues & going & (old.spread == 0), error, old.spread),
            best=old.best.or_else(Best(point, residual)),
        )
        return new, scaled, going & ~solved

    def step(self, old: _Iterate, equation: Equation, unit: Array, moves: Array) -> _Iterate:
        """Solve the Newton system, and search along its step. The equation is divided by `unit`."""
        problem, point, rescues, info = self.problem, old.point, self.rescues, jnp.finfo(unit.dtype)
        end, pivot, merit_at = equation.newton()
        # A smaller pivot may be rounding, which must not steer x.
        trusted = rescues | (pivot > float(info.eps) ** verify.REGULAR[1])
        if not problem.is_linear:  # but it is real near a multiple root, where the step is short
            trusted |= max_abs((end - point.x) / old.units) < SHORT * max_abs(point.x / old.units)
        # The central path ends amid a set of solutions, if there are many. A little λ reaches one.
        retries = moves & ~trusted & (self.variant == Attempt.REFINE)
        retries &= old.singular is not None and ~old.singular
        moves &= trusted
        merit = merit_at(point)
        norms = line_search.remember(old.norms, unit * jnp.sqrt(merit))
        reference = jnp.where(rescues, merit, line_search.reference(merit, norms, unit))
        if has_inside(problem):  # its units change with each step, so no merit can guide it
            inside = self.variant == Attempt.INSIDE
            end = jnp.where(inside, short_of_bounds(problem, point.x, end), end)
            reference = jnp.where(inside, float(info.max), reference)
        constants = 2 * Hybrid.armijo, Hybrid.backtrack, TRIALS
        rule = line_search.Rule(merit_at, merit, reference, *constants, cautious=True)
        clearing = self.vanishing(old, end), equation.zeros
        found = line_search.backtrack(problem, point, end, rule, moves, *clearing)

        moved = jnp.where(rescues, found.merit < jnp.inf, found.accepted)
        reached = select(moved, found.point, point)
        kind = jnp.where(rescues, StepKind.SMOOTHING, StepKind.NEWTON_MIN)
        log = old.log._replace(evaluations=old.log.evaluations + found.evaluations)
        return old._replace(
            point=reached,
            peak=line_search.next_peak(old.peak, point.x, reached.x),
            norms=norms,
            stuck=(~found.accepted & ~retries) | (old.waited >= STUCK_AFTER),
            singular=None if old.singular is None else old.singular | retries,
            pivot=jnp.where(rescues, 0, pivot),
            # After a failed search, the looser test of a stuck point may let a small row be heard.
            going=retries | (moves & (moved | rescues | ~old.stuck)),
            rescue=old.rescue and old.rescue.after_step(found, merit, old.waited == 0),
            log=log.after_step(problem, self.options, reached.x, kind, found.alpha, moved),
        )

    def vanishing(self, old: _Iterate, end: Array) -> Array | None:
        """The entries of the step's `end` that are worth trying at exactly zero."""
        if self.options.tol is not None:
            return None
        problem, x = self.problem, old.point.x
        # Once steps no longer help, an entry also vanishes if it is negligible beside the others.
        # So it does in the polish with the user's own G, since no projection lands on its zeros.
        is_last = old.stuck | ((self.variant == Attempt.POLISH) & problem.has_own_g)
        peak = jnp.where(is_last, problem.units * max_abs(x / problem.units), old.peak)
        slowly = is_last & (not problem.is_linear) & line_search.nears_multiple_zero(x, end, peak)
        return line_search.vanishing(end, peak) | slowly
