"""What `solve_game` returns, and its statuses in the words of a game."""

import dataclasses
from typing import Any

import jax
from jax import Array

from ...solution import History, Report, Status

_MESSAGES = {
    Status.SUCCESS: (
        "Each player's first-order conditions hold, on their own scale or to within tol. That is "
        "an equilibrium if each player's own problem is convex."
    ),
    Status.STALLED: (
        "No point was found where the first-order conditions hold. The constraints may be in "
        "conflict, or a cost may have no minimum: check that inequalities are at most zero where "
        "they hold. Otherwise try another x0, or float64."
    ),
    Status.NON_FINITE: (
        "A non-finite value (nan or inf) appeared in a cost's gradient, a constraint or a bound. "
        "Check the data, and give an x0 and bounds that keep x where all are differentiable."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GameSolution(Report):
    """The outcome of `solve_game`, as a pytree.

    Attributes:
        x: every player's choice, with the structure of `x0`.
        y, z: the multipliers, like what `equalities` and `inequalities` return, with `z ≥ 0`. Off
            its bounds, `cost + y · equalities + z · inequalities` is flat in a player's own choice.
            They are empty if there are no such constraints.
        costs: their values at x, with the structure of the argument.
        residual, success, status, stage, steps, history: those of the first-order conditions, as in
            `Solution`. The history's x is a dict of `"x"`, `"y"` and `"z"`.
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

    _messages = _MESSAGES

    def __repr__(self) -> str:
        return self._describe(x=self.x, costs=self.costs)
