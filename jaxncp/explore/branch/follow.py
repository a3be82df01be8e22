"""From the call to the problem in `z = (x, p)`, and from the walk to a `Branch`."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from ...compiled import compiled
from ...forms.ncp import solve
from ...intake import flatten, inputs
from ...intake.functions import Mode
from ...intake.labels import match_trees
from ...intake.layout import Layout
from ...linalg.sparse.superlu import interruptible
from ...problem import Problem
from ...statuses import Status
from ..calls import Progress, check_eager, check_integer, check_unknowns, tree_of_rows
from . import walk
from .result import Branch

BLUR = 0.01
"""The message warns if a tenth of the points have an error of this fraction of p's way."""


@interruptible()
def follow_branch(
    F: Callable[..., Any],
    x0: Any,
    p0: float,
    p1: float,
    *,
    args: tuple = (),
    lower: Any = 0.0,
    upper: Any = math.inf,
    max_change: float | None = None,
    max_steps: int | None = None,
    jacobian: Literal["forward", "reverse"] = "forward",
    sparsity: Any = None,
    progress: bool = False,
) -> Branch:
    """Follow a solution of `lower ≤ x ≤ upper ⊥ F(x, p)` as p moves from `p0` to `p1`.

    The branch is followed round folds and through kinks, so p may go back, even past `p0`. It runs
    from Python, and so not under `jit`, `vmap` or `grad`.

    Args:
        F: a pure JAX function, called as `F(x, p, *args)` with a scalar p.
        x0: the start of the solve at `p0`, whose answer is the first point.
        p0, p1: the first value of p, and the one at which to stop.
        args, lower, upper, jacobian: as for `solve`.
        max_change: the most that p may move in a step. `None` is about a 32nd of its way from
            `p0` to `p1`, or of the range that it has covered. Steps are shorter at a bend.
        max_steps: the limit on the steps along the branch. `None` is `5000 + 10 n`.
        sparsity: as for `solve`. A pattern is that of the Jacobian in x alone.
        progress: whether to show a count of the steps, which needs the extra `progress`.

    Returns:
        A `Branch`. Failure is not an exception: check `success`, and read `message`.
    """
    check_eager("follow_branch")
    if not callable(F):
        raise TypeError(f"F must be a function of x and p, got {type(F).__name__}.")
    p0, p1 = _number("p0", p0), _number("p1", p1)
    if max_change is not None and not (max_change := _number("max_change", max_change)) > 0:
        raise ValueError(f"max_change must be positive, got {max_change}.")
    if max_steps is not None:
        check_integer("max_steps", max_steps, 0)

    at_p0 = lambda x, *args: F(x, jnp.asarray(p0), *args)
    _, matched, (low, high) = match_trees(x0, args, lower=lower, upper=upper)
    first, layout = flatten.general_problem(at_p0, x0, None, matched, low, high, jacobian, sparsity)
    check_unknowns(layout)
    dtype = first.x0.dtype
    with Progress(progress, "step") as bar:
        options: dict[str, Any] = {"jacobian": jacobian, "sparsity": sparsity}
        start = solve(at_p0, x0, args=args, lower=lower, upper=upper, **options)
        if not start.success:
            message = f"The solve at p0 = {p0:.6g} failed, so there is no branch. {start.message}"
            return _branch(layout, np.zeros((0, layout.size + 1), dtype), False, message)
        p0, p1 = float(dtype.type(p0)), float(dtype.type(p1))
        z = np.append(layout.ravel(jax.tree.leaves(start.x), float), p0)
        if p0 == p1:
            return _branch(layout, z[None].astype(dtype), True, walk.ARRIVED.format(p=p1))
        problem = _extended(F, flatten.arguments(matched, sparsity), first, layout, z, p1, jacobian)
        limit = 5000 + 10 * layout.size if max_steps is None else max_steps
        path, ending = walk.walked(problem, z, p1, max_change, limit, bar)

    points = np.array(path.points, dtype)
    message = ending.format(p=points[-1, -1], size=np.abs(points[-1, :-1]).max())
    if (blur := np.quantile(path.errors, 0.9)) > BLUR * abs(p1 - p0):
        message += f" Rounding may have moved p and the folds by up to {blur:.1g}."
        message += " Use float64." * (dtype == "float32")
    success = ending == walk.ARRIVED
    if sparsity is not None and compiled(_omits_slope)(problem, points[-1]):
        success, message = False, Status.WRONG_SPARSITY.message
    folds = path.fold_indices(is_closed=ending == walk.CLOSES)
    return _branch(layout, points, success, message, folds, path.kinks)


def _number(name: str, value: Any) -> float:
    array = np.asarray(inputs.Data().array(name, value))
    if array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}.")
    if not np.isfinite(array):
        raise ValueError(f"{name} must be finite, got {array}.")
    return float(array)


def _extended(
    F: Callable, args: tuple, first: Problem, layout: Layout, z: np.ndarray, p1: float, mode: Mode
) -> Problem:
    """The problem on the flat z. Its last row is zero, and p is bounded by p1."""
    dtype, n, pattern = first.x0.dtype, layout.size, None

    def values(z: Any) -> Any:
        leaves = flatten.leaves_of("F", F, layout.unravel(z[:-1]), (z[-1], *args), layout)
        return jnp.append(layout.ravel(leaves, dtype), dtype.type(0))

    if places := first.functions.places:
        from scipy.sparse import coo_array  # slow to import, and seldom needed

        rows, columns = np.append(places.rows, range(n)), np.append(places.columns, [n] * n)
        pattern = coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(n + 1, n + 1))
    of_p = (-np.inf, p1) if p1 > z[-1] else (p1, np.inf)
    lower, upper = (
        np.r_[bounds, end].astype(dtype)
        for bounds, end in zip((first.lower, first.upper), of_p, strict=True)
    )
    whole = flatten.general_problem(values, z.astype(dtype), None, (), lower, upper, mode, pattern)
    return whole[0]


def _omits_slope(problem: Problem, z: Any) -> Any:
    return problem.functions.omits_slope(z)


def _branch(
    layout: Layout,
    points: np.ndarray,
    success: bool,
    message: str,
    folds: Any = (),
    kinks: Any = (),
) -> Branch:
    p, folds, kinks = points[:, -1], np.array(folds, int), np.array(kinks, int)
    return Branch(
        p, tree_of_rows(layout, points[:, :-1]), p[folds], success, message, p[kinks], folds, kinks
    )
