"""Pivoting and the stopping test alone, which is all that most small linear problems need."""

import jax.numpy as jnp

from ...lanes.ops import when
from ...problem import Jacobians
from ...solution import Stage, Status, StepKind
from ..iteration import Iteration, Record, Searcher, State, Step, code
from ..stopping import Verdict
from .lemke import Pivoted, pivot


class Shortcut(Iteration):
    """A warm start is only tested. What does not pass ends, for the stages to begin anew."""

    keeps_best = False

    def start(self) -> State:
        lanes, cold = self.lanes, self.pivots_first
        x = jnp.where(cold, lanes.origin, lanes.project(lanes.x0))
        state = self.first_state(x, None)
        cold &= self.running(state)
        end = when(cold, lambda: pivot(lanes, self.options, cold, path=0), Pivoted.nowhere(x))
        state = self.after_leap(state, end.x, StepKind.PIVOTS, (end.x != x).any(axis=0))
        status = jnp.where(cold & ~end.arrived, Status.STALLED, state.record.status)
        record = state.record._replace(
            status=jnp.where(end.infeasible, Status.INFEASIBLE, status).astype("int32"),
            stage=jnp.where(cold, Stage.PIVOTING, state.record.stage).astype("int32"),
            certificate=end.certificate,
        )
        return state._replace(record=record)

    def move(
        self, state: State, verdict: Verdict, jacobians: Jacobians, search: Searcher
    ) -> tuple[Step, Record]:
        """The end of a path has been refined, so the test looks again as if it were stuck."""
        step = state.step._replace(
            kind=code(StepKind.NONE, verdict.passes),
            stuck=state.record.stage == Stage.PIVOTING,
            failure=code(Status.STALLED, verdict.passes),
        )
        return step, state.record
