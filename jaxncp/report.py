"""What all results share: the words in which they say how a solve went."""

from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from .statuses import ADVICE, MESSAGES, Status

T = TypeVar("T")

SHOWN = 3
"""The most rows that a message names."""


class Clues(NamedTuple):
    """What a result keeps for its message."""

    rows: Any  # H, with the structure of the unknowns
    is_auto: Array  # () whether the method was the default, with all its stages
    has_tol: Array  # ()
    heeds_start: Array  # () whether another x0 could end elsewhere


jax.export.register_namedtuple_serialization(Clues, serialized_name="jaxncp.Clues")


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
        advice = (words for what, words in ADVICE.get(status, {}).items() if used.get(what))
        return " ".join([self._messages.get(status, MESSAGES[status]), *advice])

    def _worst_rows(self) -> str:
        """Sentences on the rows of one failed solve that are furthest from holding."""
        holding = Status.SUCCESS, Status.WRONG_SPARSITY, Status.NOT_A_MINIMUM
        if self.clues is None or int(self.status) in holding:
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


def by_path(tree: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(p): np.asarray(a) for p, a in jax.tree.leaves_with_path(tree)}


def _largest(tree: Any, count: int) -> list[tuple[str, tuple[int, ...], float]]:
    """The path, index and value of the largest entries, less those that the first one dwarfs."""
    found = []
    for path, leaf in by_path(tree).items():
        for k in np.argsort(-np.abs(leaf), axis=None, kind="stable")[:count]:
            found.append((path, tuple(map(int, np.unravel_index(k, leaf.shape))), leaf.flat[k]))
    found = sorted((row for row in found if abs(row[2]) > 0), key=lambda row: -abs(row[2]))
    return [row for row in found[:count] if abs(row[2]) >= abs(found[0][2]) / 100]
