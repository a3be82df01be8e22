"""`NewtonMin`, `Polyhedral` and `Hybrid`, on the problem as it was given."""

import jax.numpy as jnp
from jax import Array

from ...lanes.ops import max_abs
from ...problem import Jacobians
from ...solution import Status, StepKind
from .. import line_search, stopping
from ..iteration import RUNNING, Iteration, Record, Searcher, State, Step
from ..line_search import Plan
from ..options import Auto, Lemke, LineSearched
from . import kinks
from .directions import direction


class Descent(Iteration):
    """Its memory is the root of the merit at the last few points, of shape `(memory, lanes)`."""

    def start(self) -> State:
        x = self.lanes.x0
        memory = getattr(self.options.method, "memory", 1)
        return self.first_state(x, jnp.zeros((memory, x.shape[1]), x.dtype))

    def move(
        self, state: State, verdict: stopping.Verdict, jacobians: Jacobians, search: Searcher
    ) -> tuple[Step, Record]:
        method, lanes, point, record = self.options.method, self.lanes, verdict.point, state.record
        assert not isinstance(method, Auto | Lemke)
        sides = kinks.sides(point.f, point.g, lanes.lower, lanes.upper, method.ties)
        way = direction(method, sides, jacobians, self.running(state))

        unit = jnp.where(record.residual > 0, record.residual, 1)  # so that no square overflows
        merit_at = lambda point: line_search.merit(lanes.h(point) / unit, point)
        merit = merit_at(point)
        norms = line_search.remember(state.step.memory, unit * jnp.sqrt(merit))
        end = self.landed(point.x, way.d, sides)
        if isinstance(method, LineSearched):
            reference = line_search.reference(merit, norms, unit)
            trials = line_search.trials_to_rounding(method.backtrack, unit.dtype)
            decrease, no_step = 2 * method.armijo * (1 - method.eta), Status.LINE_SEARCH_FAILED
            plan = Plan(end, merit_at, merit, reference, decrease, method.backtrack, trials)
        else:  # the full step, wherever F is finite
            plan = Plan(end, merit_at, merit, reference=jnp.full_like(merit, jnp.inf))
            no_step = Status.NON_FINITE
        x, found = search(plan, way.status == RUNNING)

        step = Step(
            x=jnp.where(found.failed, point.x, self.settled(x, unit * jnp.sqrt(2 * found.merit))),
            alpha=found.alpha,
            kind=jnp.where(found.failed, jnp.int32(StepKind.NONE), way.kind),
            regular=stopping.regular_rows(lanes, sides.on_f, way.pivot)
            & ((found.alpha == 1) | found.failed),
            stuck=~(found.merit < merit / 4),
            failure=jnp.where(
                found.failed & (way.status == RUNNING), jnp.int32(no_step), way.status
            ),
            memory=norms,
        )
        return step, record._replace(
            evaluations=record.evaluations + found.evaluations,
            qp_solves=record.qp_solves + way.took_qp,
        )

    def landed(self, x: Array, d: Array, sides: kinks.Sides) -> Array:
        """`x + d`, exactly on the bounds that it reaches but for the error in d."""
        if self.lanes.has_own_g:
            return x + d
        bound = jnp.where(sides.upper, self.lanes.upper, self.lanes.lower)
        error = jnp.finfo(x.dtype).eps ** 0.5 * max_abs(d)
        return jnp.where(~sides.on_f & (jnp.abs(sides.gap + d) <= error), bound, x + d)

    def settled(self, x: Array, norm: Array) -> Array:
        """x, moved onto the bounds that it is only just outside, where no solution is."""
        inside, tol = self.lanes.project(x), self.options.tol
        close = jnp.abs(x - inside) <= stopping.negligible(x.dtype) * max_abs(x)
        return jnp.where(close if tol is None else norm <= len(x) ** 0.5 * tol, inside, x)
