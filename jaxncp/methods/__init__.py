"""The methods: from a flat problem to the record of its solve."""

import functools

import jax

from ..lanes import schedule, stacks
from ..lanes.ops import standard_promotion
from ..problem import Lanes
from .newton_stage import NewtonStage
from .options import Auto
from .paper.descent import Descent
from .record import Iteration, Record, Settings, Task
from .rescue import Rescue, needs_rescue


@functools.partial(jax.jit, static_argnums=0)
def run(settings: Settings, task: Task) -> Record:
    """Solve one problem. Under `vmap`, the whole batch goes through the lanes."""
    solve_stack = stacks.vmap_as_stack(functools.partial(_solve_stack, settings))
    records = solve_stack(jax.tree.map(lambda leaf: leaf[None], task))
    return jax.tree.map(lambda leaf: leaf[0], records)


def _nothing_to_solve(settings: Settings, task: Task) -> Record:
    lanes = Lanes(task.problem)
    return Iteration(settings, lanes, lanes.evaluate(lanes.x0), task.tol).open_record()


@standard_promotion()
def _solve_stack(settings: Settings, tasks: Task) -> Record:
    x0 = tasks.problem.x0
    widths = schedule.lane_widths(x0.shape[1], x0.dtype)
    if x0.shape[1] == 0:
        return schedule.run_direct(functools.partial(_nothing_to_solve, settings), tasks, widths)
    if not isinstance(settings.method, Auto):
        return schedule.run(functools.partial(Descent, settings), tasks, widths)
    records = schedule.run(functools.partial(NewtonStage, settings), tasks, widths)
    if len(settings.method.stages) == 1:
        return records
    return schedule.run(
        functools.partial(Rescue, settings),
        (tasks, records),
        schedule.lane_widths(x0.shape[1], x0.dtype, narrow=True),
        wanted=needs_rescue(tasks, records),
        others=records,
    )
