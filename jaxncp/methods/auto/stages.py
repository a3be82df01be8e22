"""The stages of `Auto`, which are attempts with one kind of step: see `equation`.

The first attempt has μ = λ = 0, and in the later ones `rescue` sets them. Between the first two
comes a leap: a linear problem is pivoted, and a large sparse one follows the central path. x stays
within its bounds, so that F is never asked for a value outside them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...lanes.ops import reduce_together, select, when
from ...linalg.scaling import balanced_columns, largest_in_block
from ...problem import Jacobians
from ...solution import Stage, Status, StepKind
from .. import line_search, stopping
from ..iteration import RUNNING, Iteration, Record, Searcher, State, Step, code
from ..options import Hybrid, Pivots, stages_of
from ..pivoting.lemke import pivot
from . import interior
from .equation import Equation
from .progress import Progress, Residuals
from .rescue import Rescue
from .restarts import Attempt, restart_point
from .sweeps import sweep, sweeps_pay

MEMORY = 4
"""The first stage compares with this many merits: full steps can cross kinks, yet not cycle."""

TRIALS = 10
"""After the first stage the last one is taken even uphill: it steps over a kink in the way."""

LEAST_PIVOT = 0.75
"""A pivot below this power of the machine precision may be rounding, which must not steer x."""


class Memory(NamedTuple):
    norms: Array  # (MEMORY, lanes) the root of the merit at the last few points
    progress: Progress
    rescue: Rescue | None  # None if there is no later stage
    leapt: Array | None  # (lanes,) whether that has been tried; None if it cannot be


class Stages(Iteration):
    keeps_best = True

    @property
    def last_stage(self) -> Stage:
        stages = set(stages_of(self.options.method)) - {Stage.PIVOTING}
        return max(stages, default=Stage.NEWTON)

    @property
    def goes_inside(self) -> bool:
        lanes = self.lanes
        large = bool(lanes.places) and len(lanes.x0) > interior.FROM_SIZE
        return large and not lanes.has_own_g and self.last_stage > Stage.NEWTON

    def jacobians(self, x: Array) -> Jacobians:
        return self.lanes.inner_jacobians(x)

    def start(self) -> State:
        lanes, tol = self.lanes, self.options.tol
        x = lanes.origin if self.only_pivots else lanes.project(lanes.x0)
        zero, rescue = jnp.zeros_like(x[0]), None
        if self.last_stage > Stage.NEWTON:
            rescue = Rescue(code(Attempt.NEWTON, x), lanes.units + zero, zero, zero, zero)
        leapt = zero > 0 if self.options.pivots or self.goes_inside else None
        memory = Memory(jnp.tile(zero, (MEMORY, 1)), Progress.beginning(zero), rescue, leapt)
        state = self.first_state(x, memory)
        if lanes.has_own_g or self.only_pivots or not sweeps_pay(lanes):
            return state

        point = lanes.evaluate(x)
        swept, helped, count = sweep(lanes, point)
        residual = lanes.residual(point)
        helped &= self.running(state) & (self.options.max_steps > 0) & (residual < jnp.inf)
        helped &= True if tol is None else residual > tol
        helped &= ~self.pivots_first if self.options.pivots == Pivots.IF_COLD else True
        state = self.after_leap(state, swept, StepKind.SWEEPS, helped)
        return state._replace(record=state.record._replace(evaluations=1 + count))

    def move(
        self, state: State, verdict: stopping.Verdict, jacobians: Jacobians, search: Searcher
    ) -> tuple[Step, Record]:
        lanes, point = self.lanes, verdict.point
        norms, progress, rescue, leapt = state.step.memory
        fresh = progress.fresh
        if rescue is None:
            later = jnp.zeros_like(fresh)
            equation = Equation.of(lanes, verdict, jacobians, lanes.units)
            residuals = Residuals.of(equation)
        else:
            later = rescue.attempt > Attempt.NEWTON
            begins = fresh & later & self.running(state)
            equation = self.rescaled(verdict, jacobians, rescue, begins)
            residuals = Residuals.of(equation)
            rescue = rescue.before_step(fresh, equation, residuals)
            equation = equation.smoothed(rescue.mu, rescue.lam)
        progress = progress.after(residuals)
        stalled = residuals.undefined | progress.stalled(later)
        if self.options.pivots >= Pivots.IF_COLD:
            stalled |= self.pivots_first & ~leapt

        unit = jnp.where(residuals.scaled > 0, residuals.scaled, 1)  # so that no square overflows
        end, least_pivot, by_f, merit_at = equation.in_units_of(unit).newton()
        singular = ~later & ~(least_pivot > float(jnp.finfo(unit.dtype).eps) ** LEAST_PIVOT)
        merit = merit_at(point)
        norms = line_search.remember(norms, unit * jnp.sqrt(merit))
        reference = jnp.where(later, merit, line_search.reference(merit, norms, unit))
        rule = reference, 2 * Hybrid.armijo, Hybrid.backtrack, TRIALS
        plan = line_search.Plan(end, merit_at, merit, *rule, cautious=True)
        x, found = search(plan, ~stalled & ~singular)
        moved = jnp.where(later, found.merit < jnp.inf, ~found.failed)
        # The test may still pass a point that a search cannot improve, so it gets one more look.
        stalled |= ~later & ~moved & (state.step.stuck | singular)

        if rescue is not None:
            rescue = rescue.after_step(found, merit, progress.waited == 0)
        kind = jnp.where(later, StepKind.SMOOTHING, code(StepKind.NEWTON_MIN, x))
        was_defined = state.record.residual < jnp.inf
        failure = jnp.where(was_defined, Status.STALLED, code(Status.NON_FINITE, x))
        exact = ~later & ~stalled & ((found.alpha == 1) | ~moved)
        step = Step(
            x=jnp.where(moved, x, point.x),
            alpha=found.alpha,
            kind=jnp.where(moved, kind, code(StepKind.NONE, x)),
            regular=stopping.regular_rows(lanes, by_f > 0, least_pivot) & exact,
            # Only every second time, since a row may pass at either of the test's two shares.
            stuck=(found.failed | progress.slow) & ~state.step.stuck,
            failure=jnp.where(stalled, failure, RUNNING),
            memory=Memory(norms, progress, rescue, leapt),
        )
        record = state.record._replace(evaluations=state.record.evaluations + found.evaluations)
        if leapt is not None:
            step, record = self.leap(step, record, stalled & ~leapt & self.running(state))
            stalled &= step.failure == failure
        if rescue is not None:
            step = self.restarted(step, record, stalled, residuals.undefined)
            stage = jnp.minimum(step.memory.rescue.attempt, jnp.int32(self.last_stage))
            record = record._replace(stage=jnp.where(stage > Stage.NEWTON, stage, record.stage))
        return step, record

    def leap(self, step: Step, record: Record, wanted: Array) -> tuple[Step, Record]:
        leap_by = self.from_inside if self.goes_inside else self.by_pivots
        marked = step._replace(memory=step.memory._replace(leapt=wanted))
        return when(wanted, lambda: leap_by(marked, record, wanted), (step, record))

    def by_pivots(self, step: Step, record: Record, wanted: Array) -> tuple[Step, Record]:
        end = pivot(self.lanes, self.options, wanted, path=1)  # the shortcut took path 0
        failure = jnp.where(end.infeasible, Status.INFEASIBLE, step.failure)
        if self.only_pivots:
            failure = jnp.where(end.exhausted, Status.MAX_STEPS, failure)
        arrival = self.arrival(step, end.x, StepKind.PIVOTS)
        return (
            select(end.arrived, arrival, step._replace(failure=failure.astype("int32"))),
            record._replace(stage=code(Stage.PIVOTING, wanted), certificate=end.certificate),
        )

    def from_inside(self, step: Step, record: Record, wanted: Array) -> tuple[Step, Record]:
        x, arrived, count = interior.follow(self.lanes, wanted, self.options.max_steps)
        arrival = self.arrival(step, x, StepKind.INTERIOR)._replace(stuck=jnp.zeros_like(arrived))
        stage = jnp.where(arrived, Stage.SMOOTHING, record.stage)
        record = record._replace(stage=stage, evaluations=record.evaluations + count)
        return select(arrived, arrival, step), record

    def arrival(self, step: Step, x: Array, kind: StepKind) -> Step:
        """The leap to x. The first attempt goes on from there, which refines it."""
        progress = Progress.beginning(step.alpha)
        return step._replace(
            x=x,
            alpha=jnp.ones_like(step.alpha),
            kind=code(kind, x),
            stuck=jnp.ones_like(step.stuck),
            failure=code(RUNNING, x),
            memory=step.memory._replace(norms=0 * step.memory.norms, progress=progress),
        )

    def rescaled(
        self, verdict: stopping.Verdict, jacobians: Jacobians, rescue: Rescue, fresh: Array
    ) -> Equation:
        """The equation, in new units where an attempt is `fresh`.

        They balance the columns, and give each uncoupled block an error of size one, so that one μ
        suits them all.
        """
        lanes, point = self.lanes, verdict.point
        hint = jnp.broadcast_to(lanes.units, point.x.shape)
        units = when(fresh, lambda: balanced_columns(jacobians.f, hint), rescue.units)
        equation = Equation.of(lanes, verdict, jacobians, units)
        equation = equation.unsaturated(rescue.attempt > Attempt.NEWTON)

        def block_errors() -> Array:
            least = stopping.nominal_tolerance(units.dtype) * jnp.abs(point.x) / units
            pattern = jacobians.mixed(equation.s, equation.w) if lanes.has_own_g else jacobians.f
            error = largest_in_block(
                pattern, jnp.maximum(jnp.abs(equation(point)[0]), least), fresh
            )
            return jnp.where(error > 0, error, jnp.finfo(units.dtype).eps ** 2)

        return equation.in_units_of(when(fresh, block_errors, jnp.ones_like(units)))

    def restarted(self, step: Step, record: Record, stalled: Array, undefined: Array) -> Step:
        """`step`, or if it has stalled, the move to the start of the next attempt that there is."""
        lanes, rescue = self.lanes, step.memory.rescue
        start = lanes.project(lanes.x0)
        size, away = reduce_together(
            (lax.max, jnp.abs(start) / lanes.units), (lax.bitwise_or, start != lanes.origin)
        )
        size = jnp.where(size > 0, size, jnp.where(rescue.size > 0, rescue.size, 1))
        attempt = rescue.attempt + 1
        if self.goes_inside:  # the end of the central path is the best start that there is
            start = jnp.where(record.stage == Stage.SMOOTHING, record.point.x, start)
        else:
            attempt += (rescue.attempt == Attempt.SMOOTHING) & ~away
        last = Attempt.LAST if self.last_stage == Stage.RESTARTS else Attempt.SMOOTHING
        restart = step._replace(
            x=when(stalled, lambda: restart_point(lanes, attempt, start, size), step.x),
            alpha=jnp.ones_like(size),
            kind=code(StepKind.RESTART, size),
            stuck=jnp.zeros_like(stalled),
            failure=code(RUNNING, size),
            memory=step.memory._replace(
                progress=Progress.beginning(size), rescue=rescue._replace(attempt=attempt)
            ),
        )
        return select(
            stalled & (attempt <= jnp.where(undefined, Attempt.LAST_UNDEFINED, last)), restart, step
        )
