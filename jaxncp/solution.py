"""What a solve returns."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.status` holds these codes."""

    SUCCESS = 0
    MAX_STEPS = 1
    SINGULAR = 2
    EMPTY_POLYHEDRON = 3
    LINE_SEARCH_FAILED = 4
    NON_FINITE = 5
    CROSSED_BOUNDS = 6
    STALLED = 7
    QP_FAILED = 8
    PRECISION_LIMIT = 9
    INFEASIBLE = 10
    UNBOUNDED = 11
    WRONG_SPARSITY = 12

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: (
        "Every row holds: to within tol if one was given, and otherwise relative to the size of "
        "its own terms."
    ),
    Status.MAX_STEPS: (
        "The step limit was reached. Raise max_steps or start nearer. If the residual no longer "
        "falls, try the default method, Auto; the problem may also have no solution."
    ),
    Status.SINGULAR: "The Newton system is singular. The default method, Auto, copes with that.",
    Status.EMPTY_POLYHEDRON: (
        "The polyhedron of directions is empty: the Jacobian is singular here, or the problem has "
        "no solution. Try another x0 or the default method, Auto."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no step that lowers the merit. Try the default method, Auto; if "
        "the residual is already tiny, tol is below what rounding allows."
    ),
    Status.NON_FINITE: (
        "A non-finite value (nan or inf) appeared in x, F, G, a Jacobian or the bounds. Check the "
        "data, and give an x0 and bounds that keep x where F is defined."
    ),
    Status.CROSSED_BOUNDS: (
        "The bounds are crossed: some lower bound is above its upper bound, or no finite value "
        "lies between them. Correct lower and upper."
    ),
    Status.STALLED: (
        "Every stage stalled, so the problem may have no solution; a huge x is a sign of that. "
        "Check the signs of F and the bounds, try another x0, or Auto in place of Lemke. A "
        "solution may also be beyond this precision: if it is ill-conditioned, use float64."
    ),
    Status.QP_FAILED: (
        'The QP for the direction did not converge. Use qp="active-set", float64, or the default '
        "method, Auto."
    ),
    Status.PRECISION_LIMIT: (
        "The solve reached the limit of the precision: what is left may be rounding, so it cannot "
        "tell a solution from none. Use float64, raise tol, or choose an origin near the solution. "
        "If x is huge, the problem may have no solution."
    ),
    Status.INFEASIBLE: (
        "The problem is infeasible: no x within the bounds gives F the signs that it needs, as "
        "certificate proves. Its nonzero entries are the rows in conflict."
    ),
    Status.UNBOUNDED: (
        "The problem is unbounded: the objective falls without limit along a direction that the "
        "constraints allow, which is in certificate. Add a bound, or check the sign of q."
    ),
    Status.WRONG_SPARSITY: (
        "The Jacobian of F or G has an entry that the pattern of sparsity leaves out, so neither x "
        'nor its derivative can be trusted. Add the entry, or try sparsity="auto".'
    ),
}


class Stage(enum.IntEnum):
    """The stages of `Auto`. `Lemke` reports the last, and the paper's methods the first."""

    NEWTON = 0
    SMOOTHING = 1
    RESTARTS = 2
    PIVOTING = 3


class StepKind(enum.IntEnum):
    """How an entry of a `History` was reached. `NONE` marks the entries past the last step."""

    NONE = 0
    START = 1
    NEWTON_MIN = 2
    POLYHEDRAL = 3
    SWEEPS = 4
    SMOOTHING = 5
    RESTART = 6
    PIVOTS = 7
    INTERIOR = 8
    DESCENT = 9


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


class SolveError(RuntimeError):
    """Raised by `raise_if_failed`."""


def first_not_finite(name: str, array: np.ndarray) -> str:
    """A sentence on the first such entry, if there is one."""
    for index in np.argwhere(~np.isfinite(array))[:1].tolist():
        return f"{name}{index or ''} is {array[tuple(index)]}."
    return ""


class Report:
    """Words for the `status`, `residual` and `steps` of one solve or of a batch."""

    residual: Array
    status: Array
    steps: Array

    _messages: ClassVar[dict[Status, str]] = {}
    """For the statuses that a form puts in its own words."""

    @property
    def message(self) -> str:
        """Cause and remedy; for a batch, how many were solved, and which failed and why."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "message and raise_if_failed() need values: return the solution from the jitted "
                "or vmapped function first, and use success or status inside it."
            )
        status = np.asarray(self.status)
        if status.ndim == 0:
            return self._explain(Status(int(status))) + self._culprit(())
        lines = [f"{np.sum(status == Status.SUCCESS):,} of {status.size:,} solved."]
        for code in np.unique(status[status != Status.SUCCESS]):
            where = np.argwhere(status == code)
            shown = [str(i[0] if len(i) == 1 else tuple(i)) for i in where[:5].tolist()]
            members = ", ".join(shown + ["..."] * (len(where) > len(shown)))
            cause = Status(int(code))
            lines.append(f"{len(where):,} {cause.name} at {members}: {self._explain(cause)}")
            lines[-1] += self._culprit(tuple(where[0]))
        return "\n".join(lines)

    def raise_if_failed(self) -> None:
        """Raise `SolveError` with the `message`, unless every problem was solved."""
        message = self.message
        if np.any(np.asarray(self.status) != Status.SUCCESS):
            raise SolveError(message)

    def _explain(self, status: Status) -> str:
        return self._messages.get(status, status.message)

    def _culprit(self, member: tuple[int, ...]) -> str:
        """If that member ended as `NON_FINITE`, the argument or else the row with the value."""
        if np.asarray(self.status)[member] != Status.NON_FINITE:
            return ""
        found = vars(self).get("_blame", "")
        for name in ("x", "F", "G", "impulse", "velocity"):
            for path, leaf in jax.tree.leaves_with_path(getattr(self, name, None)):
                where = name + jax.tree_util.keystr(path)
                found = found or first_not_finite(where, np.asarray(leaf)[member])
        return found and f" {'In the first' if member else 'Here'}, {found}"

    def _describe(self, **shown: Any) -> str:
        name = type(self).__name__
        if not isinstance(self.status, Array | np.ndarray | np.generic) or isinstance(
            self.status, jax.core.Tracer
        ):
            return f"{name}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"
        status, residual, steps = map(np.asarray, (self.status, self.residual, self.steps))
        if status.dtype.kind != "i":  # a derivative, whose statuses mean nothing
            lines = []
        elif status.ndim == 0:
            lines = [f"{Status(int(status)).name}: {self.message}"]
            lines += [f"residual={residual:.2e}, steps={steps}"]
        else:
            worst = residual[status == Status.SUCCESS].max(initial=0)
            lines = self.message.splitlines()
            lines += [f"residual<={worst:.2e} where solved, steps<={steps.max(initial=0)}"]
        with np.printoptions(precision=6, threshold=20, edgeitems=2):
            for key, value in shown.items():
                lines += f"{key}={value}".splitlines()
        return "\n  ".join([f"{name}(", *lines]) + "\n)"


@jax.tree_util.register_dataclass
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 has no certificate."""
        if "certificate" not in state:
            state["certificate"] = jax.tree.map(np.zeros_like, state["x"])
        vars(self).update(state)

    def __repr__(self) -> str:
        return self._describe(x=self.x)
