"""The methods: from a flat problem to the record of its solve."""

from typing import Any

import jax
import jax.numpy as jnp

from ..lanes import schedule, stacks, strategy
from ..lanes.ops import standard_promotion
from ..problem import Lanes, Problem
from ..solution import History, Status, StepKind
from .auto.stages import Stages
from .iteration import Record, code
from .options import Auto, Options
from .paper.descent import Descent


@jax.jit
def run(problem: Problem, options: Options) -> Record:
    """Solve one problem. Under `vmap`, the whole batch goes through the lanes."""
    stack = jax.tree.map(lambda leaf: leaf[None], (problem, options))
    return jax.tree.map(lambda leaf: leaf[0], stacks.vmap_as_stack(_solve_stack)(stack))


@standard_promotion()
def _solve_stack(stack: tuple[Problem, Options]) -> Record:
    problem, options = stack
    n = problem.x0.shape[1]
    width = strategy.lane_width(n, problem.x0.dtype)
    if n == 0:
        return schedule.run_direct(_nothing_to_solve, stack, width)
    job: Any = Stages if isinstance(options.method, Auto) else Descent
    return schedule.run(job, stack, width)


def _nothing_to_solve(stack: tuple[Problem, Options]) -> Record:
    lanes, length = Lanes(*stack), stack[1].history
    point = lanes.evaluate(lanes.x0)
    zero, residual, history = code(0, point.x), lanes.residual(point), None
    if length:
        first = jnp.arange(length)[:, None] == zero
        values, kind = jnp.where(first, residual, jnp.nan), first * (zero + StepKind.START)
        history = History(jnp.tile(point.x, (length, 1, 1)), values, values, values, kind)
    return Record(point, residual, zero + Status.SUCCESS, zero, zero, zero + 1, zero, history)
