"""Pivoting and the stopping test alone, which is all that most small linear problems need."""

import jax.numpy as jnp

from ...lanes.ops import when
from ...problem import Problem
from ...solution import Stage, Status, StepKind
from ..iteration import Examiner, Record, code
from ..options import Options
from .lemke import Pivoted, pivot


def shortcut(stack: tuple[Problem, Options]) -> Record:
    """A warm start is only tested. What does not pass ends, for the stages to begin anew."""
    examiner = Examiner(stack)
    lanes, cold = examiner.lanes, examiner.pivots_first
    x = jnp.where(cold, lanes.origin, lanes.project(lanes.x0))
    state = examiner.first_state(x, None)
    cold &= examiner.running(state)
    end = when(cold, lambda: pivot(lanes, examiner.options, cold, path=0), Pivoted.nowhere(x))
    state = examiner.after_leap(state, end.x, StepKind.PIVOTS, (end.x != x).any(axis=0))
    status = jnp.where(cold & ~end.arrived, Status.STALLED, state.record.status)
    record = state.record._replace(
        status=jnp.where(end.infeasible, Status.INFEASIBLE, status).astype("int32"),
        stage=jnp.where(cold, Stage.PIVOTING, state.record.stage).astype("int32"),
        certificate=end.certificate,
    )
    # The end of a path has been refined, so no step would help it.
    step = state.step._replace(stuck=end.arrived, failure=code(Status.STALLED, x))
    return examiner.result(examiner.examine(state._replace(step=step, record=record))[0])
