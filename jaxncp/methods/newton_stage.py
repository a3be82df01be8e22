"""The first stage of `Auto`: `Hybrid` on the scaled problem, until it stalls."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..lanes.ops import all_finite, max_abs, select, while_loop
from ..linalg import square
from ..problem import Jacobians, Lanes, Point
from ..solution import Stage, Status, StepKind
from . import line_search, scaling
from .options import Auto, Hybrid
from .paper import directions, kinks
from .record import RUNNING, Iteration, Record, Settings, Task, code

HYBRID = Hybrid(memory=4)
"""A short memory lets full steps cross kinks, and still catches a cycle."""

PATIENCE = 5
"""The steps allowed for halving the merit. Newton's method does far better wherever it works."""

SWEEPS = (8, 16)
"""The range for the count of sweeps, which is otherwise n: more save no further step."""

LEAST_PIVOT = 0.75
"""A pivot below this power of the machine precision may be rounding, which must not steer x."""

TRIALS = 8
"""A direction that needs shortening more than a hundredfold is better left to the rescue."""


class State(NamedTuple):
    record: Record  # with the best point so far
    point: Point
    merits: Array  # (memory, lanes)
    milestone: Array  # (lanes,) the merit when it last halved
    waited: Array  # (lanes,) the steps since then


class NewtonStage(Iteration):
    """Bounds on x are kept at every step, so that F is never asked for a value outside them."""

    def __init__(self, settings: Settings, task: Task) -> None:
        lanes = Lanes(task.problem)
        start = lanes.evaluate(lanes.project(lanes.x0))
        super().__init__(settings, lanes, start, task.tol)
        # Rows of length one give both F and G the units of x.
        jacobians = lanes.inner_jacobians(start.x)
        self.weight_f = 1 / scaling.row_lengths(jacobians.f, max_abs(start.f))
        self.weight_g = 1 / scaling.row_lengths(jacobians.g, 1.0) if lanes.has_own_g else 1.0

    def start(self) -> State:
        record, point = self.open_record(), self.first
        if not self.lanes.has_own_g:
            record, point = self.sweep(record)
        merit = self.merit(self.first)
        return State(record, point, jnp.tile(merit, (HYBRID.memory, 1)), merit, code(0, merit))

    def sweep(self, record: Record) -> tuple[Record, Point]:
        """Projected Jacobi sweeps, kept if they lower the merit, and then counted as one step.

        They cost about one Jacobian, and often leave a single Newton step to do.
        """
        sweeps = min(max(len(self.first.x), SWEEPS[0]), SWEEPS[1])

        def jacobi(carry: tuple[Array, Point]) -> tuple[Array, Point]:
            k, point = carry
            return k + 1, self.lanes.evaluate(self.lanes.project(point.x - self.weight_f * point.f))

        _, point = while_loop(lambda carry: carry[0] < sweeps, jacobi, (jnp.int32(0), self.first))
        running = record.status == RUNNING
        record = record._replace(evaluations=record.evaluations + sweeps * running.astype("int32"))
        swept = self.count_step(record, point, jnp.ones_like(point.x[0]), StepKind.SWEEPS)
        helped = running & (self.merit(point) < self.merit(self.first))
        return select(helped, (self.keep_best(swept, record), point), (record, self.first))

    def running(self, state: State) -> Array:
        return state.record.status == RUNNING

    def step(self, state: State) -> State:
        record, start, lanes = state.record, state.point, self.lanes
        sides = self.sides(start)
        way = self.direction(sides, start, self.running(state))
        end = start.x + way.d
        if not lanes.has_own_g:  # land on a bound exactly
            end = jnp.where(sides.on_f, end, jnp.where(sides.upper, lanes.upper, lanes.lower))
        search = line_search.backtrack(
            lambda alpha: lanes.evaluate(lanes.project(end - (1 - alpha) * way.d)),
            self.merit,
            start,
            state.merits.max(axis=0),
            self.running(state) & (way.status == RUNNING),
            decrease=2 * HYBRID.armijo * (1 - HYBRID.eta),
            shrink=HYBRID.backtrack,
            trials=TRIALS,
        )
        record = record._replace(
            evaluations=record.evaluations + search.evaluations,
            qp_solves=record.qp_solves + way.took_qp,
        )
        stuck = search.failed | (way.status != RUNNING)
        moved = self.count_step(record, search.point, search.alpha, way.kind)
        record = select(stuck, record, self.keep_best(moved, record))

        merit = search.merit
        halved = merit <= state.milestone / 2
        waited = jnp.where(halved, 0, state.waited + 1)
        stalled = (record.status == RUNNING) & (stuck | (waited >= PATIENCE))
        return State(
            record._replace(status=jnp.where(stalled, jnp.int32(Status.STALLED), record.status)),
            search.point,
            line_search.remember(state.merits, merit),
            jnp.where(halved, merit, state.milestone),
            waited,
        )

    def result(self, state: State) -> Record:
        is_last = self.settings.method == Auto(stages=(Stage.NEWTON,))
        return self.close_record(state.record) if is_last else state.record

    def sides(self, point: Point) -> kinks.Sides:
        g, lower, upper = (self.weight_g * v for v in (point.g, self.lanes.lower, self.lanes.upper))
        return kinks.sides(self.weight_f * point.f, g, lower, upper, HYBRID.ties)

    def merit(self, point: Point) -> Array:
        return line_search.merit(self.sides(point).h, point)

    def direction(self, sides: kinks.Sides, point: Point, running: Array) -> directions.Direction:
        f, g = self.lanes.inner_jacobians(point.x)
        f = jnp.where(sides.on_f | self.lanes.has_own_g, self.weight_f, 0)[:, None] * f
        scaled = Jacobians(f, None if g is None else jnp.expand_dims(self.weight_g, 1) * g)
        if self.lanes.has_own_g:
            return directions.direction(HYBRID, sides, scaled, running)
        # A point within its bounds is near no negative kink, so (2.19) holds and no QP is needed.
        d, pivot = square.solve_vector(directions.newton_matrix(sides, scaled), -sides.h)
        regular = (pivot > float(jnp.finfo(d.dtype).eps) ** LEAST_PIVOT) & all_finite(d)
        status = jnp.where(regular, RUNNING, Status.SINGULAR)
        return directions.Direction(d, code(StepKind.NEWTON_MIN, d), status, running & False)
