"""What a solve returns."""

import dataclasses
import enum
import operator
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

T = TypeVar("T")

SHOWN = 3
"""The most rows that a message names."""


class _Code(enum.IntEnum):
    @classmethod
    def _missing_(cls, value: Any) -> Any:
        """A result holds its codes in arrays."""
        is_scalar = hasattr(value, "dtype") and value.shape == () and value.dtype.kind in "iu"
        return cls(operator.index(value)) if is_scalar else None


class Status(_Code):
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
        return " ".join([_MESSAGES[self], *_ADVICE.get(self, {}).values()])


_MESSAGES = {
    Status.SUCCESS: (
        "Every row holds: to within tol if one was given, and otherwise relative to the size of "
        "its own terms."
    ),
    Status.MAX_STEPS: (
        "The step limit was reached. Raise max_steps, or start nearer. If the residual no longer "
        "falls, the problem may have no solution."
    ),
    Status.SINGULAR: "The Newton system is singular. The default method, Auto, copes with that.",
    Status.EMPTY_POLYHEDRON: (
        "The polyhedron of directions is empty: the Jacobian is singular here, or the problem has "
        "no solution. Try another x0 or the default method, Auto."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no step that lowers the merit. Try the default method, Auto."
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
        "The solve stalled, so the problem may have no solution; a huge x is a sign of that. Check "
        "the signs of F and the bounds."
    ),
    Status.QP_FAILED: "The QP for the direction did not converge. Try the default method, Auto.",
    Status.PRECISION_LIMIT: (
        "The solve reached the limit of the precision: what is left may be rounding, so it cannot "
        "tell a solution from none. If x is huge, the problem may have no solution. Otherwise "
        "shift the unknowns, so that zero is near the solution."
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

_TRY_AUTO, _TRY_FLOAT64 = "Try the default method, Auto.", "If it is ill-conditioned, use float64."
_ADVICE = {
    Status.MAX_STEPS: {"another method": _TRY_AUTO},
    Status.LINE_SEARCH_FAILED: {
        "tol": "If the residual is tiny, tol is below what rounding allows."
    },
    Status.STALLED: {
        "start": "Try another x0.",
        "another method": _TRY_AUTO,
        "float32": _TRY_FLOAT64,
    },
    Status.QP_FAILED: {"float32": _TRY_FLOAT64},
    Status.PRECISION_LIMIT: {"float32": "Or use float64.", "tol": "Or raise tol."},
}
"""Further remedies, each under what a solve must have used for it to apply."""


class Stage(_Code):
    """The stages of `Auto`. `Lemke` reports the last, and the paper's methods the first."""

    NEWTON = 0
    SMOOTHING = 1
    RESTARTS = 2
    PIVOTING = 3


class StepKind(_Code):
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


class Clues(NamedTuple):
    """What a result keeps for its message."""

    rows: Any  # H, with the structure of the unknowns
    is_auto: Array  # () whether the method was the default, with all its stages
    has_tol: Array  # ()
    heeds_start: Array  # () whether another x0 could end elsewhere


for _kind in (History, Clues):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"jaxncp.{_kind.__name__}")


def result(kind: type[T]) -> type[T]:
    """Make a dataclass a pytree that an exported function can return."""
    return jax.export.register_pytree_node_serialization(
        jax.tree_util.register_dataclass(kind),
        serialized_name=f"jaxncp.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )


def entry_name(path: str, index: tuple[int, ...], labels: dict[str, list[Any]]) -> str:
    """The way to an entry in a pytree, by the labels of its leaf's axes where there are any."""
    axes = labels.get(path) or [None] * len(index)
    keys = (str(i) if axis is None else repr(axis[i]) for i, axis in zip(index, axes, strict=False))
    return path + (f"[{', '.join(keys)}]" if index else "")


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
    clues: Clues | None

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
            return self._explain(Status(int(status))) + (self._culprit(()) or self._worst_rows())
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
        used = {"float32": self.residual.dtype == "float32"}
        if self.clues is not None:
            is_auto, has_tol, heeds_start = (bool(np.any(flag)) for flag in self.clues[1:])
            used |= {"another method": not is_auto, "tol": has_tol, "start": heeds_start}
        advice = (words for what, words in _ADVICE.get(status, {}).items() if used.get(what))
        return " ".join([self._messages.get(status, _MESSAGES[status]), *advice])

    def _worst_rows(self) -> str:
        """Sentences on the rows of one failed solve that are furthest from holding."""
        if self.clues is None or int(self.status) in (Status.SUCCESS, Status.WRONG_SPARSITY):
            return ""
        text = ""
        if int(self.status) == Status.INFEASIBLE and hasattr(self, "certificate"):
            names = [self._row_name(*row[:2]) for row in _largest(self.certificate, 2 * SHOWN)]
            text = f" The largest are those of {', '.join(names)}." * bool(names)
        rows = [self._row(*row) for row in _largest(self.clues.rows, SHOWN)]
        return text + f" Furthest from holding: {'; '.join(rows)}." * bool(rows)

    def _row_name(self, path: str, index: tuple[int, ...]) -> str:
        return "x" + entry_name(path, index, vars(self).get("_labels", {}))

    def _row(self, path: str, index: tuple[int, ...], h: float) -> str:
        return f"{self._row_name(path, index)} is off by {abs(h):.3g}"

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


def _by_path(tree: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(p): np.asarray(a) for p, a in jax.tree.leaves_with_path(tree)}


def _largest(tree: Any, count: int) -> list[tuple[str, tuple[int, ...], float]]:
    """The path, index and value of the largest entries, less those that the first one dwarfs."""
    found = []
    for path, leaf in _by_path(tree).items():
        for k in np.argsort(-np.abs(leaf), axis=None, kind="stable")[:count]:
            found.append((path, tuple(map(int, np.unravel_index(k, leaf.shape))), leaf.flat[k]))
    found = sorted((row for row in found if abs(row[2]) > 0), key=lambda row: -abs(row[2]))
    return [row for row in found[:count] if abs(row[2]) >= abs(found[0][2]) / 100]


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
        x, f, g = (_by_path(tree)[path][index] for tree in (self.x, self.F, self.G))
        own_g = f" and G = {g:.3g}" * bool(g != x)
        return f"{self._row_name(path, index)} = {x:.3g}, where F = {f:.3g}{own_g}"

    def __repr__(self) -> str:
        return self._describe(x=self.x)
