"""What every method reports, as it builds up from step to step."""

import dataclasses
from typing import Any, NamedTuple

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
    residual: Array  # (lanes,) there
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
        residual = self.lanes.residual(point)
        status = jnp.where(self.solved(point, residual), Status.SUCCESS, self.budget_status(0))
        status = jnp.where(residual < jnp.inf, status, Status.NON_FINITE)
        status = jnp.where(crossed, Status.CROSSED_BOUNDS, status).astype("int32")
        zero = code(0, status)
        record = Record(point, residual, status, zero + Stage.NEWTON, zero, zero + 1, zero, None)
        if not self.settings.history:
            return record
        length = self.settings.max_steps + 1
        blank = lambda like: jnp.full((length, *like.shape), jnp.nan, like.dtype)
        scalars = blank(residual)
        kinds = jnp.zeros(scalars.shape, "int32")
        history = History(blank(point.x), scalars, scalars, scalars, kinds)
        return self.log(record._replace(history=history), 0.0, StepKind.START)

    def solved(self, point: Point, residual: Array) -> Array:
        return self.test.passes(point, residual)

    def budget_status(self, steps: Array | int) -> Array:
        return jnp.where(steps < self.settings.max_steps, RUNNING, Status.MAX_STEPS)

    def count_step(self, record: Record, point: Point, alpha: Any, kind: Any) -> Record:
        """The record after a step to `point`."""
        steps, residual = record.steps + 1, self.lanes.residual(point)
        status = jnp.where(self.solved(point, residual), Status.SUCCESS, self.budget_status(steps))
        new = record._replace(point=point, residual=residual, steps=steps)
        return self.log(new._replace(status=status.astype("int32")), alpha, kind)

    def keep_best(self, new: Record, old: Record) -> Record:
        """`new`, but with the point of `old` unless its own is a solution or better."""
        better = (new.residual < old.residual) | (new.status == Status.SUCCESS)
        point, residual = select(better, (new.point, new.residual), (old.point, old.residual))
        return new._replace(point=point, residual=residual)

    def log(self, record: Record, alpha: Any, kind: Any) -> Record:
        if record.history is None:
            return record
        theta = 0.5 * (self.lanes.h(record.point) ** 2).sum(axis=0)
        entry = History(record.point.x, record.residual, theta, alpha, kind)
        lane = jnp.arange(len(theta))
        put = lambda log, new: log.at[record.steps, ..., lane].set(jnp.asarray(new, log.dtype).T)
        return record._replace(history=History(*map(put, record.history, entry)))

    def close_record(self, record: Record) -> Record:
        """Give a solve that has failed the last word of the default stopping test."""
        if self.test.tol is not None:
            return record
        failed = (record.status > Status.SUCCESS) & (record.status != Status.CROSSED_BOUNDS)
        passes = when(failed, lambda: self.test.passes_at_last(record.point), failed & False)
        passes &= self.lanes.within_bounds(record.point.x)
        return record._replace(
            status=jnp.where(passes, code(Status.SUCCESS, passes), record.status)
        )
