"""The methods: from a flat problem to the record of its solve."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..lanes import schedule, stacks, strategy
from ..lanes.ops import opaque, standard_promotion
from ..problem import Lanes, Problem
from ..solution import History, Status, StepKind
from . import verbose
from .auto.stages import Stages
from .cone.proximal import Proximal
from .iteration import Record, code
from .options import Options, Pivots, stages_of
from .paper.descent import Descent
from .pivoting.lemke import Pivoted, pivot
from .pivoting.shortcut import shortcut

FINAL = (Status.SUCCESS, Status.CROSSED_BOUNDS, Status.INFEASIBLE, Status.UNBOUNDED)
"""The outcomes that no later stage can change."""


def run(problem: Problem, options: Options) -> Record:
    """Solve one problem, with no derivatives. Under `vmap`, the batch goes through the lanes."""
    return _run(*without_derivatives(problem, options))


def without_derivatives(problem: Problem, options: Options) -> tuple[Problem, Options]:
    return jax.lax.stop_gradient((problem, dataclasses.replace(options, kappa=None)))


@jax.jit
def _run(problem: Problem, options: Options) -> Record:
    return stacks.call_as_stack(_aloud if options.verbose else _solve_stack, (problem, options))


def only_pivot(problem: Problem, options: Options, wanted: Array | None = None) -> Pivoted:
    """Lemke's path of a linear problem, with no stopping test, and only if it is `wanted`."""

    def in_lanes(stack: tuple[Problem, Options, Array | None]) -> Pivoted:
        lanes = Lanes(*stack)
        return pivot(lanes, stack[1], jnp.ones(lanes.x0.shape[1], bool), path=0)

    @standard_promotion()
    def on_stack(stack: tuple[Problem, Options, Array | None]) -> Pivoted:
        (_, n), dtype, count = stack[0].x0.shape, stack[0].x0.dtype, stacks.size(stack)
        others = jax.tree.map(jnp.transpose, Pivoted.nowhere(jnp.zeros((n, count), dtype)))
        some = None if stack[2] is None else jnp.broadcast_to(stack[2], count)
        width = strategy.pivot_width(n, dtype)
        return schedule.run_direct(in_lanes, stack, width, wanted=some, others=others)

    return stacks.call_as_stack(on_stack, (problem, options, wanted))


def _aloud(stack: tuple[Problem, Options]) -> Record:
    (problem, options), members = stack, stacks.size(stack)
    limit = verbose.announce(options.max_steps, members, problem.x0.shape[1])  # type: ignore[arg-type]
    options = dataclasses.replace(options, max_steps=limit, verbose=members == 1)
    record = _solve_stack((problem, options))
    verbose.summary(record.status, record.steps, record.residual)
    return record


@standard_promotion()
def _solve_stack(stack: tuple[Problem, Options]) -> Record:
    problem, options = stack
    n = problem.x0.shape[1]
    width = strategy.lane_width(n, problem.x0.dtype)
    if places := problem.functions.places:
        stack, width = opaque(stack), places.lane_width(problem.x0.dtype)
    if n == 0:
        return schedule.run_direct(_nothing_to_solve, stack, width)
    if problem.cones is not None:
        return schedule.run(Proximal, stack, strategy.cone_width(n, problem.x0.dtype))
    job: Any = Stages if stages_of(options.method) else Descent
    if options.pivots < Pivots.IF_COLD:
        return schedule.run(job, stack, width)
    first = schedule.run_direct(shortcut, stack, strategy.pivot_width(n, problem.x0.dtype))
    if options.pivots == Pivots.FIRST_TRY:
        return first
    unfinished = functools.reduce(jnp.logical_and, (first.status != final for final in FINAL))
    few = strategy.linear_width(n, problem.x0.dtype)
    return schedule.run(job, stack, few, wanted=unfinished, others=first)


def _nothing_to_solve(stack: tuple[Problem, Options]) -> Record:
    lanes, length = Lanes(*stack), stack[1].history
    point = lanes.evaluate(lanes.x0)
    zero, residual, history = code(0, point.x), lanes.residual(point), None
    if length:
        first = jnp.arange(length)[:, None] == zero
        values, kind = jnp.where(first, residual, stack[1].blank), first * (zero + StepKind.START)
        history = History(jnp.tile(point.x, (length, 1, 1)), values, values, values, kind)
    return Record(point, residual, zero + Status.SUCCESS, zero, zero, zero + 1, zero, history)
