"""Keeping, for the message of an eager solve, what only its arguments can tell."""

from typing import Any, TypeVar

import jax
import numpy as np

from ..report import Report, first_not_finite
from ..statuses import Status
from . import inputs
from .sparsity.matrices import triplets

R = TypeVar("R", bound=Report)

MAY_BE_INFINITE = ("lower", "upper", "h", "gap", "penalty")


def with_blame(result: R, labels: dict[str, list[Any]], /, **arguments: Any) -> R:
    """`result`, whose message has the `labels` of each axis, by the path of their leaf.

    After `NON_FINITE` it also names the first of these arguments that holds such a value.
    """
    if isinstance(result.status, jax.core.Tracer):
        return result
    vars(result)["_labels"] = labels
    if int(result.status) != Status.NON_FINITE:
        return result
    for name, tree in arguments.items():
        is_array = lambda leaf: inputs.is_sparse(leaf) or inputs.is_number_list(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_array):
            if found := _blame(name + jax.tree_util.keystr(path), leaf, name in MAY_BE_INFINITE):
                vars(result)["_blame"] = found
                return result
    return result


def _blame(name: str, leaf: Any, may_be_infinite: bool) -> str:
    if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(leaf)):
        return ""
    if inputs.is_sparse(leaf):
        values, rows, columns = map(np.asarray, triplets(inputs.Data(), name, leaf))
        bad = np.flatnonzero(~np.isfinite(values))[:1]
        return "".join(f"{name}[{rows[k]}, {columns[k]}] is {values[k]}." for k in bad)
    leaf = inputs.densify(leaf)
    if not isinstance(leaf, float | list) and getattr(leaf, "dtype", None) not in ("f4", "f8"):
        return ""
    return first_not_finite(name, np.where(np.isinf(leaf) & may_be_infinite, 0, leaf))
