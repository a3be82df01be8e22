"""What `solve` returns. Pickles also look here for the codes and for `SolveError`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .report import Clues, Report, SolveError, by_path, result
from .statuses import Stage, Status, StepKind

__all__ = ["History", "Solution", "SolveError", "Stage", "Status", "StepKind"]


class History(NamedTuple):
    """The start and the point after each step, along a leading axis of `max_steps + 1` entries.

    Those past `Solution.steps` hold `nan`, or zero under `jax_debug_nans`. For a large sparse
    problem, `x` has only the first points, up to about four million numbers.
    """

    x: Any  # the structure of x0
    residual: Array  # ‖H(x)‖∞
    merit: Array  # θ(x) = ½‖H(x)‖²
    step_size: Array  # α
    kind: Array  # a StepKind code


jax.export.register_namedtuple_serialization(History, serialized_name="jaxncp.History")


@result
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(Report):
    """The outcome of a solve, as a pytree. In a batch, each leaf gains the batch axes.

    Attributes:
        x: the solution, with the structure of `x0`. After a failure, the best point that `Auto`
            saw, or the last point of another method.
        F, G: the two functions at `x`.
        residual: `‖min(G − lower, max(G − upper, F))‖∞`, in the units of the problem; `inf`
            if any value is not finite.
        success: whether `x` meets the tolerance.
        status: a `Status` code.
        stage: the `Stage` that finished.
        steps: the steps taken, in all stages.
        evaluations: the points at which F was tried, those of the test for success aside.
        qp_solves: the directions that took a QP.
        history: a `History` if it was asked for, else `None`.
        certificate: with `INFEASIBLE`, the y that proves it, like `x`; otherwise zero. For the
            default bounds `y ≥ 0`, `Mᵀy ≤ 0` and `q · y < 0`.
        clues: what `message` needs to name the rows that failed. Its form may change.
    """

    x: Any
    F: Any
    G: Any
    residual: Array
    success: Array
    status: Array
    stage: Array
    steps: Array
    evaluations: Array
    qp_solves: Array
    history: History | None
    certificate: Any = None
    clues: Clues | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 has no certificate."""
        if "certificate" not in state:
            state["certificate"] = jax.tree.map(np.zeros_like, state["x"])
        vars(self).update(state)

    def _row(self, path: str, index: tuple[int, ...], h: float) -> str:
        x, f, g = (by_path(tree)[path][index] for tree in (self.x, self.F, self.G))
        own_g = f" and G = {g:.3g}" * bool(g != x)
        return f"{self._row_name(path, index)} = {x:.3g}, where F = {f:.3g}{own_g}"

    def __repr__(self) -> str:
        return self._describe(x=self.x)
