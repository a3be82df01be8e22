"""What `solve_game` returns, and its statuses in the words of a game."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ...report import Clues, Report, result
from ...solution import History
from ...statuses import Status

_MESSAGES = {
    Status.SUCCESS: (
        "Each player's first-order conditions hold, on their own scale or to within tol. That is "
        "an equilibrium if each player's own problem is convex, and a local one if is_minimum "
        "holds."
    ),
    Status.STALLED: (
        "No point was found where the first-order conditions hold, or with one cost, none that is "
        "a minimum. The constraints may be in conflict, or a cost may have no minimum: check that "
        "inequalities are at most zero where they hold."
    ),
    Status.NON_FINITE: (
        "A non-finite value (nan or inf) appeared in a cost's gradient, a constraint or a bound. "
        "Check the data, and give an x0 and bounds that keep x where all are differentiable."
    ),
}


@result
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GameSolution(Report):
    """The outcome of `solve_game`, as a pytree.

    Attributes:
        x: every player's choice, with the structure of `x0`.
        y, z: the multipliers, like what `equalities` and `inequalities` return, with `z ≥ 0`. Off
            its bounds, `cost + y · equalities + z · inequalities` is flat in a player's own choice.
            They are empty if there are no such constraints.
        costs: their values at x, with the structure of the argument.
        is_minimum: likewise, whether the solve has succeeded and the second-order conditions for a
            local minimum hold in that player's own choice. It is `None` for a sparse problem.
        residual, success, status, stage, steps, history, clues: those of the first-order
            conditions, as in `Solution`. The history's x is a dict of `"x"`, `"y"` and `"z"`.
    """

    x: Any
    y: Any
    z: Any
    costs: Any
    residual: Array
    success: Array
    status: Array
    stage: Array
    steps: Array
    history: History | None
    is_minimum: Any = None
    clues: Clues | None = None

    _messages = _MESSAGES

    @property
    def message(self) -> str:
        """As for `Solution`. It also names each player who is at no minimum in a success."""
        message, solved = super().message, np.asarray(self.success)
        for path, is_minimum in jax.tree.leaves_with_path(self.is_minimum):
            if count := np.sum(solved & ~np.asarray(is_minimum)):
                where = f" in {count:,} of those solved" if solved.ndim else ""
                message += "\n" if solved.ndim else " "
                message += f"But costs{jax.tree_util.keystr(path)} is at no minimum{where}: "
                message += "it falls if that player moves. Try another x0."
        return message

    def _row_name(self, path: str, index: tuple[int, ...]) -> str:
        entry = super()._row_name(path, index).removeprefix(f"x{path[:5]}")
        return {"x": "the slope in x", "y": "equalities", "z": "inequalities"}[path[2]] + entry

    def __repr__(self) -> str:
        return self._describe(x=self.x, costs=self.costs)
