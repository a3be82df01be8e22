"""What every method reports, as it builds up from step to step."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..lanes.ops import select, when
from ..problem import Lanes, Point, Problem
from ..solution import History, Stage, Status, StepKind
from .options import Method
from .stopping import StoppingTest

RUNNING = -1
"""The status of a solve that has not ended. No user sees it."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that are fixed at compile time."""

    method: Method
    max_steps: int
    history: bool


class Task(NamedTuple):
    problem: Problem
    tol: Array | None  # ()


class Record(NamedTuple):
    point: Point  # the one to return
    status: Array  # (lanes,)
    stage: Array  # (lanes,)
    steps: Array  # (lanes,)
    evaluations: Array  # (lanes,)
    qp_solves: Array  # (lanes,)
    history: History | None  # (max_steps + 1, ..., lanes)


def code(value: int, like: Array) -> Array:
    """`value` in each lane."""
    return jnp.full(like.shape[-1], value, "int32")


class Iteration:
    """What the jobs that solve a problem share: its start, the stopping test, the bookkeeping."""

    def __init__(self, settings: Settings, lanes: Lanes, start: Point, tol: Array | None) -> None:
        self.settings, self.lanes, self.first = settings, lanes, start
        self.test = StoppingTest(lanes, tol, start)

    def open_record(self) -> Record:
        """The record at the start, which may already say how the solve ends."""
        point, lower, upper = self.first, self.lanes.lower, self.lanes.upper
        crossed = ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)).any(axis=0)
        finite = (point.finite & (lower <= upper)).all(axis=0)
        status = jnp.where(self.solved(point), Status.SUCCESS, self.budget_status(0))
        status = jnp.where(finite, status, Status.NON_FINITE)
        status = jnp.where(crossed, Status.CROSSED_BOUNDS, status).astype("int32")
        zero = code(0, status)
        record = Record(point, status, zero + Stage.NEWTON, zero, zero + 1, zero, None)
        if not self.settings.history:
            return record
        length = self.settings.max_steps + 1
        blank = lambda like: jnp.full((length, *like.shape), jnp.nan, like.dtype)
        scalars = blank(point.x[0])
        history = History(blank(point.x), *[scalars] * 3, jnp.zeros(scalars.shape, "int32"))
        return self.log(record._replace(history=history), point, 0.0, StepKind.START)

    def solved(self, point: Point) -> Array:
        return self.test.passes(point)

    def budget_status(self, steps: Array | int) -> Array:
        return jnp.where(steps < self.settings.max_steps, RUNNING, Status.MAX_STEPS)

    def count_step(self, record: Record, point: Point, alpha: Array, kind: Array | int) -> Record:
        """The record after a step to `point`."""
        steps = record.steps + 1
        status = jnp.where(self.solved(point), Status.SUCCESS, self.budget_status(steps))
        record = record._replace(point=point, steps=steps, status=status.astype("int32"))
        return self.log(record, point, alpha, kind)

    def keep_best(self, new: Record, old: Record) -> Record:
        """`new`, but with the point of `old` unless its own is a solution or better."""
        better = self.lanes.residual(new.point) < self.lanes.residual(old.point)
        better |= (new.status == Status.SUCCESS) | ~old.point.finite.all(axis=0)
        return new._replace(point=select(better, new.point, old.point))

    def log(self, record: Record, point: Point, alpha: Array | float, kind: Array | int) -> Record:
        if record.history is None:
            return record
        theta = 0.5 * (self.lanes.h(point) ** 2).sum(axis=0)
        entry = History(point.x, self.lanes.residual(point), theta, alpha, kind)  # type: ignore[arg-type]
        lane = jnp.arange(len(theta))
        put = lambda log, value: log.at[record.steps, ..., lane].set(jnp.asarray(value, log.dtype).T)
        return record._replace(history=History(*map(put, record.history, entry)))

    def close_record(self, record: Record) -> Record:
        """Give a solve that has failed the last word of the default stopping test."""
        if self.test.tol is not None:
            return record
        failed = (record.status > Status.SUCCESS) & (record.status != Status.CROSSED_BOUNDS)
        passes = when(failed, lambda: self.test.passes_at_last(record.point), failed & False)
        passes &= self.lanes.within_bounds(record.point.x)
        return record._replace(status=jnp.where(passes, code(Status.SUCCESS, passes), record.status))
