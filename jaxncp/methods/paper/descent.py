"""Algorithm 2.9, the one driver of the paper's methods."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...lanes.ops import select, when
from ...problem import Lanes, Point
from ...solution import Status
from .. import line_search
from ..line_search import Search
from ..options import Auto, LineSearched
from ..record import RUNNING, Iteration, Record, Settings, Task
from . import kinks
from .directions import direction


class State(NamedTuple):
    record: Record
    merits: Array  # (memory, lanes)


class Descent(Iteration):
    """`NewtonMin`, `Polyhedral` or `Hybrid`, on the problem as it was given."""

    def __init__(self, settings: Settings, task: Task) -> None:
        assert not isinstance(settings.method, Auto)
        self.method = settings.method
        lanes = Lanes(task.problem)
        super().__init__(settings, lanes, lanes.evaluate(lanes.x0), task.tol)

    def start(self) -> State:
        memory = self.method.memory if isinstance(self.method, LineSearched) else 1
        return State(self.open_record(), jnp.tile(self.merit(self.first), (memory, 1)))

    def running(self, state: State) -> Array:
        return state.record.status == RUNNING

    def step(self, state: State) -> State:
        record, point, lanes = state.record, state.record.point, self.lanes
        sides = kinks.sides(point.f, point.g, lanes.lower, lanes.upper, self.method.ties)
        way = direction(self.method, sides, lanes.jacobians(point.x), self.running(state))
        search = self.search(state, way.d, self.running(state) & (way.status == RUNNING))
        record = record._replace(
            evaluations=record.evaluations + search.evaluations,
            qp_solves=record.qp_solves + way.took_qp,
        )
        no_step = Status.LINE_SEARCH_FAILED
        if not isinstance(self.method, LineSearched):
            no_step = Status.NON_FINITE
        failure = jnp.where(search.failed, jnp.int32(no_step), way.status)
        point = self.settle(search.point)
        moved = self.count_step(record, point, search.alpha, way.kind)
        record = select(failure == RUNNING, moved, record._replace(status=failure))
        return State(record, line_search.remember(state.merits, self.merit(point)))

    def result(self, state: State) -> Record:
        return self.close_record(state.record)

    def merit(self, point: Point) -> Array:
        return line_search.merit(self.lanes.h(point), point)

    def search(self, state: State, d: Array, searching: Array) -> Search:
        method, start = self.method, state.record.point
        point_at = lambda alpha: self.lanes.evaluate(start.x + alpha * d)
        if not isinstance(method, LineSearched):
            full = jnp.ones_like(d[0])
            point = point_at(full)
            failed = searching & ~point.finite.all(axis=0)
            return Search(point, self.merit(point), full, failed, searching.astype("int32"))
        return line_search.backtrack(
            point_at,
            self.merit,
            start,
            state.merits.max(axis=0),
            searching,
            decrease=2 * method.armijo * (1 - method.eta),
            shrink=method.backtrack,
            trials=line_search.trials_to_rounding(method.backtrack, d.dtype),
        )

    def solved(self, point: Point, residual: Array) -> Array:
        return self.test.passes(point, residual) & self.lanes.within_bounds(point.x)

    def settle(self, point: Point) -> Point:
        """Move a point that passes the test from just outside its bounds onto them."""
        if self.lanes.has_own_g:
            return point
        passes = self.test.passes(point, self.lanes.residual(point))
        stray = passes & ~self.lanes.within_bounds(point.x)
        return when(stray, lambda: self.lanes.evaluate(self.lanes.project(point.x)), point)
