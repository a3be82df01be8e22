"""Matching the pandas objects of one call by their labels.

The first object that labels an axis sets its order, and the others are rearranged to match. The
default index, 0 to n − 1, counts as labels only beside those same numbers in another order.
"""

import functools
from typing import Any

import jax

SHOWN = 5


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "axes")


def _is_default(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def _same_set(index: Any, other: Any) -> bool:
    return len(index) == len(other) and set(index) == set(other)


def _rearranged(value: Any, axis: int, order: Any) -> Any:
    return value.take(value.axes[axis].get_indexer(order), axis=axis)


class Labels:
    """The labels that have been seen on each kind of axis, such as the unknowns or the contacts."""

    def __init__(self) -> None:
        self.seen: dict[Any, list[tuple[str, Any]]] = {}

    def of(self, kind: Any) -> list[Any] | None:
        """The labels of this kind, in the order of the result."""
        labelled = (index for _, index in self.seen.get(kind, []) if not _is_default(index))
        return next((list(index) for index in labelled), None)

    def vector(self, name: str, value: Any, kind: Any) -> Any:
        """A Series, or a DataFrame with a row for each entry."""
        return self.along(name, value, 0, kind) if is_pandas(value) else value

    def matrix(self, name: str, value: Any, rows: Any, columns: Any) -> Any:
        """A DataFrame, or a Series for a single row.

        The rows of a square matrix may have names of their own, none of which is a column's. They
        are then paired with the columns by position, and a vector may have either set.
        """
        if not is_pandas(value) or value.ndim == 1:
            return self.vector(name, value, columns)
        if rows == columns and rows not in self.seen and set(value.index).isdisjoint(value.columns):
            self.seen[rows] = [(name, value.columns), (name, value.index)]
            return value
        return self.along(name, self.along(name, value, 0, rows), 1, columns)

    def along(self, name: str, value: Any, axis: int, kind: Any) -> Any:
        index, seen = value.axes[axis], self.seen.setdefault(kind, [])
        if any(index.equals(other) for _, other in seen):
            return value
        for _, other in seen:
            if _same_set(index, other) and index.is_unique:
                return _rearranged(value, axis, other)
        labelled = [(first, other) for first, other in seen if not _is_default(other)]
        if labelled and not _is_default(index):
            raise ValueError(_difference(name, index, *labelled[-1]))
        seen.append((name, index))
        return value

    def wherever_equal(self, tree: Any) -> Any:
        """For arguments whose meaning is not known: axes with the same labels get one order."""

        def matched(value: Any) -> Any:
            for axis, index in enumerate(value.axes if is_pandas(value) else ()):
                if index.is_unique and not _is_default(index):
                    known = (
                        kind for kind, seen in self.seen.items() if _same_set(index, seen[0][1])
                    )
                    value = self.along("", value, axis, next(known, frozenset(index)))
            return value

        return jax.tree.map(matched, tree) if any(map(is_pandas, jax.tree.leaves(tree))) else tree


def _difference(name: str, index: Any, first: str, other: Any) -> str:
    parts = []
    for owner, own, rest in ((name, index, other), (first, other, index)):
        if only := [repr(label) for label in own.difference(rest, sort=False)]:
            parts.append(
                f"only {owner} has {', '.join(only[:SHOWN])}" + ", ..." * (len(only) > SHOWN)
            )
    if not parts:
        repeated = index[index.duplicated()].append(other[other.duplicated()])
        parts.append(f"{repeated[0]!r} is repeated, so their orders must agree")
    return (
        f"The labels of {name} do not match those of {first}: {', and '.join(parts)}. Correct "
        "them, or pass .to_numpy() to match by position."
    )


def match_trees(x0: Any, args: Any, **bounds: Any) -> tuple[dict[str, list[Any]], Any, list[Any]]:
    """The labels of each leaf of x0, by its path; and `args` and the bounds in their order."""
    labels, paths = Labels(), {}
    for path, leaf in jax.tree.leaves_with_path(x0):
        if is_pandas(leaf):
            where = jax.tree_util.keystr(path)
            for axis in range(leaf.ndim):
                labels.along(f"x0{where}", leaf, axis, (where, axis - leaf.ndim))
            paths[where] = [labels.of((where, axis)) for axis in range(-leaf.ndim, 0)]

    def matched(name: str, path: Any, leaf: Any) -> Any:
        """Axes are paired from the last, as they broadcast."""
        where = jax.tree_util.keystr(path)
        for axis in range(leaf.ndim) if is_pandas(leaf) else ():
            if leaf.shape[axis] > 1:
                leaf = labels.along(name + where, leaf, axis, (where, axis - leaf.ndim))
        return leaf

    ordered = [
        jax.tree.map_with_path(functools.partial(matched, name), bound)
        for name, bound in bounds.items()
    ]
    return paths, labels.wherever_equal(args), ordered
