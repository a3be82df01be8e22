"""Algorithm 2.9, the one iteration: test the point, choose a direction, search along it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..lanes.ops import every, max_abs, select
from ..linalg.matrix import magnitude_times
from ..problem import Jacobians, Lanes, Point, Problem
from ..solution import History, Stage, Status, StepKind
from . import line_search, stopping, verbose
from .line_search import Plan, Search
from .options import Options, Pivots, stages_of
from .stopping import Verdict

RUNNING = -1
"""The status of a solve that has not ended. No user sees it."""

FALLING = 15 / 16
"""An entry is on its way to zero as long as each step takes it below this share of its size."""

SPARSE_HISTORY = 2**22
"""The history of a sparse problem keeps only the first points, up to so many numbers."""


class Record(NamedTuple):
    """What every method reports."""

    point: Point  # the one to return
    residual: Array  # (lanes,) there
    status: Array  # (lanes,)
    stage: Array  # (lanes,)
    steps: Array  # (lanes,)
    evaluations: Array  # (lanes,)
    qp_solves: Array  # (lanes,)
    history: History | None  # (max_steps + 1, ..., lanes)
    certificate: Array | None = None  # (n, lanes), if the solve may pivot

    @property
    def success(self) -> Array:
        return self.status == Status.SUCCESS


class Step(NamedTuple):
    """What a method made of one turn."""

    x: Array  # (n, lanes)
    alpha: Array  # (lanes,)
    kind: Array  # (lanes,) a StepKind; NONE if x has not moved
    regular: Array  # (rows, lanes) for the stopping test
    stuck: Array  # (lanes,) whether steps have ceased to help
    failure: Array  # (lanes,) the status unless x passes the test; RUNNING to go on
    memory: Any  # the method's own


class State(NamedTuple):
    step: Step  # the last one
    peak: Array  # (n, lanes) the size of each entry when it began to fall
    rounding: Array  # (lanes,) whether the residual on record may be rounding
    record: Record


Searcher = Callable[[Plan, Array], tuple[Array, Search]]  # in the lanes of the mask


def code(value: int, like: Array) -> Array:
    """`value` in each lane."""
    return jnp.full(like.shape[-1], value, "int32")


class Examiner:
    """Tests points of the problems in the lanes, and keeps their record."""

    keeps_best = False
    """Whether a failure returns the best point rather than the last."""

    def __init__(self, stack: tuple[Problem, Options]) -> None:
        problem, self.options = stack
        self.lanes = Lanes(problem, self.options)

    def jacobians(self, x: Array) -> Jacobians:
        return self.lanes.jacobians(x)

    def rank(self, point: Point, residual: Array) -> Array:
        """The best point is the one for which this is least."""
        return residual

    def first_state(self, x: Array, memory: Any) -> State:
        lower, upper = self.lanes.lower, self.lanes.upper
        crossed = ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)).any(axis=0)
        zero, unknown = code(0, x), jnp.full_like(x, jnp.nan)
        no = zero > 0
        regular = jnp.zeros((len(x) * (1 + self.lanes.has_own_g), len(no)), bool)
        step = Step(
            x, jnp.zeros_like(x[0]), zero + StepKind.START, regular, no, zero + RUNNING, memory
        )
        history = None
        if length := self.options.history:
            kept = min(length, max(SPARSE_HISTORY // len(x), 1)) if self.lanes.places else length
            scalars = jnp.full((length, len(no)), self.options.blank, x.dtype)
            points = jnp.full((kept, *x.shape), self.options.blank, x.dtype)
            history = History(points, scalars, scalars, scalars, jnp.tile(zero, (length, 1)))
        status = jnp.where(crossed, Status.CROSSED_BOUNDS, zero + RUNNING)
        point = Point(x, unknown, unknown if self.lanes.has_own_g else None)
        proof = jnp.zeros_like(x) if self.options.pivots else None
        record = Record(
            point, unknown[0], status, zero + Stage.NEWTON, zero, zero + 1, zero, history, proof
        )
        return State(step, jnp.abs(x), no, record)

    def after_leap(self, state: State, x: Array, kind: StepKind, taken: Array) -> State:
        """The first state, with a step to x that was `taken` before the start has been tested."""
        point = self.lanes.evaluate(state.step.x)
        history = self.logged(state.record, state.step, point, taken)
        record = state.record._replace(steps=taken.astype("int32"), history=history)
        if self.keeps_best:
            record = record._replace(point=point, residual=self.lanes.residual(point))
        step = state.step._replace(x=x, alpha=jnp.ones_like(x[0]), kind=code(kind, x))
        return state._replace(step=select(taken, step, state.step), record=record)

    @property
    def only_pivots(self) -> bool:
        return stages_of(self.options.method) == (Stage.PIVOTING,)

    @property
    def pivots_first(self) -> Array:
        lanes, options = self.lanes, self.options
        cold = every(lanes.project(lanes.x0) == lanes.origin) | self.only_pivots
        return cold & (options.pivots >= Pivots.IF_COLD) & (options.max_steps > 0)

    def running(self, state: State) -> Array:
        return state.record.status == RUNNING

    def examine(self, state: State) -> tuple[State, tuple[Verdict, Jacobians]]:
        step, record, options = state.step, state.record, self.options
        jacobians = self.jacobians(step.x)
        verdict = stopping.judge(
            self.lanes, step.x, jacobians, options.tol, step.regular, step.stuck
        )
        residual = self.lanes.residual(verdict.point)
        status = jnp.where(record.steps < options.max_steps, RUNNING, Status.MAX_STEPS)
        status = jnp.where(step.failure == RUNNING, status, step.failure)
        if self.lanes.affine or not self.keeps_best:  # there is no other start to try
            status = jnp.where(residual < jnp.inf, status, Status.NON_FINITE)
        status = jnp.where(verdict.passes, Status.SUCCESS, status)
        status = jnp.where(self.running(state), status, record.status).astype("int32")

        better = self.rank(verdict.point, residual) < self.rank(record.point, record.residual)
        better |= verdict.passes | (record.steps == 0)
        point, best, rounding = select(
            better | (not self.keeps_best),
            (verdict.point, residual, verdict.rounding),
            (record.point, record.residual, state.rounding),
        )
        history = self.logged(record, step, verdict.point, self.running(state))
        record = record._replace(point=point, residual=best, status=status, history=history)
        return state._replace(rounding=rounding, record=record), (verdict, jacobians)

    def result(self, state: State) -> Record:
        status = state.record.status
        if (omitted := self.lanes.omits_slope(state.record.point.x)) is not None:
            status = jnp.where(omitted, code(Status.WRONG_SPARSITY, status), status)
        limited = (status == Status.STALLED) & state.rounding
        proved = lambda y: jnp.where(status == Status.INFEASIBLE, y, 0)
        return state.record._replace(
            status=jnp.where(limited, code(Status.PRECISION_LIMIT, status), status),
            certificate=jax.tree.map(proved, state.record.certificate),
        )

    def logged(self, record: Record, step: Step, point: Point, new: Array) -> History | None:
        """The history, with the point that `step` reached. One that is `new` may be printed."""
        if self.options.verbose:
            residual = self.lanes.residual(point)
            verbose.step(new, record.steps, record.stage, step.kind, residual, step.alpha)
        if record.history is None:
            return None
        theta = 0.5 * (self.lanes.h(point) ** 2).sum(axis=0)
        entry = History(point.x, self.lanes.residual(point), theta, step.alpha, step.kind)
        row = jnp.where(step.kind == StepKind.NONE, self.options.history, record.steps)
        lane = jnp.arange(len(theta))
        put = lambda log, new: log.at[row, ..., lane].set(new.T, mode="drop")
        return History(*map(put, record.history, entry))


class Iteration(Examiner, abc.ABC):
    """The `Job` of solving the problems in the lanes. A method says how to begin and to move."""

    @abc.abstractmethod
    def start(self) -> State: ...

    @abc.abstractmethod
    def move(
        self, state: State, verdict: Verdict, jacobians: Jacobians, search: Searcher
    ) -> tuple[Step, Record]:
        """The next step, and the record with what only the method can count."""

    def advance(self, state: State, findings: tuple[Verdict, Jacobians]) -> State:
        x, lanes, (verdict, jacobians) = state.step.x, self.lanes, findings

        def search(plan: Plan, searching: Array) -> tuple[Array, Search]:
            # An entry is negligible beside its own past, and now and then beside the other entries.
            largest = lanes.units * max_abs(x / lanes.units)
            size = jnp.where(state.step.stuck | (state.record.steps % 4 == 3), largest, state.peak)
            small = jnp.abs(plan.end) < stopping.negligible(x.dtype) * size
            kept = magnitude_times(jacobians.stacked(), jnp.where(small, 0, jnp.abs(x)))
            zero = jnp.minimum(verdict.zero, stopping.nominal_tolerance(x.dtype) * kept)
            finishes = lambda point: stopping.satisfies(lanes, point, zero)
            if self.options.tol is not None:
                small, finishes = jnp.zeros_like(small), lambda point: jnp.zeros_like(searching)
            return line_search.backtrack(
                lanes, x, plan, small, finishes, searching & self.running(state)
            )

        step, record = self.move(state, verdict, jacobians, search)
        record = record._replace(steps=record.steps + (step.kind != StepKind.NONE))
        size = jnp.abs(step.x)
        falling = (size < FALLING * jnp.abs(x)) | ((size < state.peak) & ((size == 0) | (x == 0)))
        peak = jnp.where(falling & (step.kind != StepKind.RESTART), state.peak, size)
        return State(step, peak, state.rounding, record)
