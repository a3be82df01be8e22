"""Matching the labelled objects of one call by their labels.

The first object that labels an axis sets its order, and the others are rearranged to match. The
default index, 0 to n − 1, counts as labels only beside those same numbers in another order.
"""

import collections
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .axes import Axis, axes_of, dims_of, in_order, with_dims

SHOWN = 5

Listener = Callable[[str, Axis], None]

_listeners: contextvars.ContextVar[tuple[Listener, ...]] = contextvars.ContextVar(
    "listeners", default=()
)


@contextlib.contextmanager
def telling(listener: Listener) -> Iterator[None]:
    """Within this context, `listener(name, axis)` hears of each argument that sets an order."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


class Labels:
    """The labels that have been seen on each kind of axis, such as the unknowns or the contacts."""

    def __init__(self) -> None:
        self.seen: dict[Any, list[tuple[str, Axis]]] = {}

    def of(self, kind: Any) -> list[Any] | None:
        """The labels of this kind, in the order of the result."""
        labelled = (axis for _, axis in self.seen.get(kind, []) if not axis.is_default)
        return next((list(axis.labels) for axis in labelled), None)

    def vector(self, name: str, value: Any, kind: Any) -> Any:
        """A Series, or a DataFrame with a row for each entry."""
        return self.along(name, value, kind)

    def matrix(self, name: str, value: Any, rows: Any, columns: Any) -> Any:
        """A DataFrame, or a Series for a single row.

        The rows of a square matrix may have names of their own, none of which is a column's. They
        are then paired with the columns by position, and a vector may have either set.
        """
        if len(axes := axes_of(value)) != 2:
            return self.vector(name, value, columns) if len(axes) == 1 else value
        down, across = axes
        is_first = rows == columns and rows not in self.seen
        if is_first and down and across and set(down.like(across)).isdisjoint(across.labels):
            self._set_order(name, across, rows)
            self._set_order(name, down, rows)
            return value
        return self.along(name, value, rows, columns)

    def along(self, name: str, value: Any, *kinds: Any) -> Any:
        """`value`, whose first axes are of these kinds. An axis of the kind `None` is skipped."""
        for k, (axis, kind) in enumerate(zip(axes_of(value), kinds, strict=False)):
            if axis and kind is not None:
                value = self._matched(name, value, k, axis, kind)
        return value

    def _matched(self, name: str, value: Any, k: int, axis: Axis, kind: Any) -> Any:
        seen = self.seen.get(kind, [])
        for first, other in seen:
            _check_levels(name, axis, first, other)
        if any(axis.has_order_of(other) for _, other in seen):
            return value
        for _, other in seen:
            if axis.has_labels_of(other) and axis.is_unique:
                return in_order(value, k, axis, other)
        labelled = [(first, other) for first, other in seen if not other.is_default]
        if labelled and not axis.is_default:
            raise ValueError(_difference(name, axis, *labelled[-1]))
        self._set_order(name, axis, kind)
        return value

    def _set_order(self, name: str, axis: Axis, kind: Any) -> None:
        self.seen.setdefault(kind, []).append((name, axis))
        for listener in _listeners.get():
            listener(name, axis)

    def wherever_equal(self, name: str, value: Any, only: int | None = None) -> Any:
        """For a value whose meaning is not known: axes with the same labels get one order.

        That holds for all its axes, or `only` for the one of that number.
        """
        for k, axis in enumerate(axes_of(value)):
            if only in (None, k) and axis and axis.is_unique and not axis.is_default:
                orders = (seen[0][1] for seen in self.seen.values())
                if (order := next(filter(axis.has_labels_of, orders), None)) is None:
                    self._set_order(name, axis, axis)
                elif not axis.has_order_of(order):
                    value = in_order(value, k, axis, order)
        return value


def _check_levels(name: str, axis: Axis, first: str, other: Axis) -> None:
    """A level that has moved can be put back only if both axes name all their levels alike."""
    own, rest = axis.levels, other.levels
    moved = any(a is not None and a != b and a in rest for a, b in zip(own, rest, strict=False))
    if moved and not axis.is_named_like(other):
        raise ValueError(
            f"The levels of {name} are named {own}, and those of {first} {rest}, so it is not "
            "clear which belong together. Give both the same names."
        )


def _difference(name: str, axis: Axis, first: str, other: Axis) -> str:
    parts, labels = [], axis.like(other)
    for owner, own, rest in ((name, labels, set(other.labels)), (first, other.labels, set(labels))):
        if only := [repr(label) for label in dict.fromkeys(own) if label not in rest]:
            parts.append(
                f"only {owner} has {', '.join(only[:SHOWN])}" + ", ..." * (len(only) > SHOWN)
            )
    if not parts:
        repeated, _ = collections.Counter(labels + other.labels).most_common(1)[0]
        parts.append(f"{repeated!r} is repeated, so their orders must agree")
    return (
        f"The labels of {name} do not match those of {first}: {', and '.join(parts)}. Correct "
        "them, or pass .to_numpy() to match by position."
    )


def match_trees(x0: Any, args: Any, **bounds: Any) -> tuple[dict[str, list[Any]], Any, list[Any]]:
    """The labels of each leaf of x0, by its path; and `args` and the bounds in their order."""
    labels, paths, dims = Labels(), {}, {}
    for path, leaf in jax.tree.leaves_with_path(x0):
        if axes := axes_of(leaf):
            where = jax.tree_util.keystr(path)
            kinds = [(where, k) for k in range(-len(axes), 0)]
            labels.along(f"x0{where}", leaf, *kinds)
            paths[where], dims[where] = list(map(labels.of, kinds)), dims_of(leaf)

    def matched(name: str, path: Any, leaf: Any) -> Any:
        """Axes are paired by the names that xarray gives them, or else from the last."""
        where = jax.tree_util.keystr(path)
        own, of_x0 = dims_of(leaf), dims.get(where, ())
        if not set(own).isdisjoint(of_x0):
            if not set(own) <= set(of_x0):
                raise ValueError(
                    f"{name}{where} has the dimensions {own}, but x0{where} has {of_x0}. Rename "
                    "them, or pass .to_numpy() to match by position."
                )
            leaf = with_dims(leaf, of_x0)
        count = len(axes_of(leaf))
        kinds = ((where, k) if leaf.shape[k] > 1 else None for k in range(-count, 0))
        return labels.along(name + where, leaf, *kinds)

    ordered = [
        jax.tree.map_with_path(functools.partial(matched, name), bound)
        for name, bound in bounds.items()
    ]
    return paths, jax.tree.map(functools.partial(labels.wherever_equal, "args"), args), ordered
