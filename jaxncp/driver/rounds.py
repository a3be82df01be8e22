"""One round of a solve: a pass of the plan, and then the verifier."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import verify
from ..control import select, switch, when
from ..linalg.vectors import entry
from ..methods.options import Options, stages_of
from ..passes.ray import follow_ray
from ..passes.state import RUNNING, Best, Pass, State, code
from ..problem import Problem
from ..program import Conditions
from ..schedule.members import Job
from ..statuses import Stage, Status
from ..verify.verdict import Verdict

Plan = tuple[tuple[Pass, int], ...]
Member = tuple[Problem, Options]


def job_of(plan: Plan, problem: Problem) -> Job:
    """The rounds of a plan. Each pass is compiled once, however often the plan has it."""
    passes = list(dict.fromkeys(run for run, _ in plan))
    table = [(passes.index(run), variant) for run, variant in plan]

    def turn(member: Member, k: Array, state: State) -> State:
        which, variant = entry(jnp.array(table, "int32"), k)
        branches = [functools.partial(run, *member, state, variant) for run in passes]
        return judged(member, switch(which, branches, (member, state)), k == len(plan) - 1)

    places, n = problem.functions.places, len(problem.x0)
    return Job(begin, turn, lambda state: state.status == RUNNING, places.work if places else n * n)


def begin(member: Member) -> State:
    problem, options = member
    stages = stages_of(options.method)
    if stages == (Stage.PIVOTING,):
        return State.first(problem, options, problem.origin)
    x = problem.project(problem.x0) if stages else problem.x0
    return State.first(problem, options, problem.cones.clipped(x) if problem.cones else x)


def judged(member: Member, state: State, is_last: Array) -> State:
    """The state with the verifier's word on its point."""
    problem, options = member
    verdict = verify.judge(problem, state.x, options.tol, state.arrived, state.stuck, state.pivot)
    if problem.players is not None and problem.players.choices:
        state, verdict = _as_minimum(member, state, verdict)
    spent = state.log.steps >= options.max_steps
    at_saddle = jnp.zeros((), bool) if state.saddle is None else state.saddle
    best = state.best.or_else(problem, verdict.point, verdict.residual)
    best = select(
        verdict.passes | verdict.ill_conditioned, Best(verdict.point, verdict.residual), best
    )
    rounding = state.rounding | verdict.rounding
    # A linear problem that is not finite at one point is so at any other.
    undefined = ~(best.residual < jnp.inf) & (is_last | problem.is_linear)
    outcomes: list[tuple[Array, ArrayLike]] = [
        (state.status == Status.CROSSED_BOUNDS, state.status),
        (verdict.passes, Status.SUCCESS),
        (undefined, Status.NON_FINITE),
        (state.status != RUNNING, state.status),
        (verdict.ill_conditioned, Status.PRECISION_LIMIT),
        (at_saddle & (is_last | spent), Status.NOT_A_MINIMUM),
        (spent, Status.MAX_STEPS),
        (is_last & rounding, Status.PRECISION_LIMIT),
        (is_last, Status.STALLED),
    ]
    status = code(RUNNING)
    for condition, outcome in reversed(outcomes):
        status = jnp.where(condition, code(outcome), status)
    return state._replace(status=status, rounding=rounding, best=best)


def _as_minimum(member: Member, state: State, verdict: Verdict) -> tuple[State, Verdict]:
    """A point that is no minimum is refused, and the later passes go on from a lower one."""
    (problem, options), point, wanted = member, verdict.point, verdict.passes | verdict.faded
    functions = problem.functions
    if isinstance(functions, Conditions) and functions.reduced is not None:
        wanted &= ~jnp.isfinite(functions.reduced.Z).all()  # P has no Cholesky factor
    is_dense_cost = problem.has_one_cost and not functions.places
    search = verify.way_down if is_dense_cost else verify.way_off_saddle
    nowhere = verify.WayDown(jnp.zeros((), bool), point.x)
    found, x = when(wanted, lambda: search(problem, point), nowhere)
    assert state.saddle is not None
    state = state._replace(saddle=state.saddle | found)
    if problem.is_linear:
        state = follow_ray(problem, options, state, point, x, found)
    else:
        resume = select(found, x, state.resume)
        state = state._replace(resume=resume, arrived=state.arrived & ~found & ~verdict.faded)
    return state, verdict._replace(passes=verdict.passes & ~found)
