"""Pivoting and the stopping test alone, which is all that most small linear problems need."""

import jax.numpy as jnp
from jax import Array

from ...lanes.ops import when
from ...linalg.matrix import magnitude_times
from ...problem import Lanes, Point, Problem
from ...solution import Stage, Status, StepKind
from .. import stopping
from ..iteration import Examiner, Record, code
from ..options import Options
from .lemke import Pivoted, pivot


def shortcut(stack: tuple[Problem, Options]) -> Record:
    """A start that is not pivoted is only tested. What does not pass ends, for the stages to do."""
    examiner = Examiner(stack)
    lanes, options, wanted = examiner.lanes, examiner.options, examiner.pivots_first
    x, near = jnp.where(wanted, lanes.origin, lanes.project(lanes.x0)), None
    if options.warm_pivots:
        near = lanes.evaluate(x)
        wanted |= ~_may_pass(lanes, near, options.tol) & (options.max_steps > 0)
    state = examiner.first_state(x, None)
    wanted &= examiner.running(state)
    end = when(wanted, lambda: pivot(lanes, options, wanted, 0, near), Pivoted.nowhere(x))
    moved = end.arrived & (end.x != x).any(axis=0)
    state = examiner.after_leap(state, end.x, StepKind.PIVOTS, moved)
    status = jnp.where(wanted & ~end.arrived, Status.STALLED, state.record.status)
    record = state.record._replace(
        status=jnp.where(end.infeasible, Status.INFEASIBLE, status).astype("int32"),
        stage=jnp.where(wanted, Stage.PIVOTING, state.record.stage).astype("int32"),
        certificate=end.certificate,
    )
    # The end of a path has been refined, so no step would help it.
    step = state.step._replace(stuck=end.arrived, failure=code(Status.STALLED, x))
    return examiner.result(examiner.examine(state._replace(step=step, record=record))[0])


def _may_pass(lanes: Lanes, start: Point, tol: Array | None) -> Array:
    """Such a start is kept, since pivots would exchange it for a corner of the solutions."""
    if tol is not None:
        return lanes.residual(start) <= tol
    size = magnitude_times(lanes.jacobians(start.x).f, jnp.abs(start.x))
    return stopping.satisfies(lanes, start, stopping.negligible(size.dtype) * size)
