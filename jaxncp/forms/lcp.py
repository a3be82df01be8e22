"""A linear problem, stated by its matrix and offset."""

import dataclasses
import math
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from ..intake import flatten, inputs
from ..intake.blame import with_blame
from ..intake.labels import Labels
from ..intake.layout import Layout
from ..intake.options import for_bounds, for_linear, gather
from ..intake.sparsity.matrices import keeps_sparse
from ..methods.options import AUTO, Auto, Lemke, Method, Options
from ..problem import Problem
from ..solution import Solution
from ..transformations import under_transformation
from .flat import FLAT, solved

PADDED_SIZES = (8, 24, 48, 96)
"""An eager solve is padded to the next of these, so that a new size seldom compiles."""


@keeps_sparse
def solve_lcp(
    M: Any,
    q: Any,
    x0: Any = None,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    method: Method = AUTO,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    jacobian: Literal["forward", "reverse"] = "forward",
    smoothing: float | Array = 0.0,
    history: bool = False,
    verbose: bool = False,
) -> Solution:
    """Find x with `lower ≤ x ≤ upper ⊥ M @ x + q`, by default from `x0 = 0`.

    `M` is an n × n matrix. A sparse one of SciPy or JAX stays so if it is large. `q`, `x0` and the
    bounds are vectors or columns, the last three also scalars. The other arguments are those of
    `solve`, and `method` may also be `Lemke()`. A problem that is proved to have no solution ends
    as `INFEASIBLE`.

    >>> print(solve_lcp([[2, 1], [1, 2]], [-4, 1]).x.round(3))
    [2. 0.]
    """
    inputs.check_jacobian(jacobian)
    labels = Labels()
    M, named = labels.matrix("M", M, "x", "x"), {"q": q, "x0": x0, "lower": lower, "upper": upper}
    q, x0, lower, upper = (labels.vector(*item, "x") for item in named.items())
    problem = flatten.linear_problem(M, q, x0, lower, upper, method)
    n, sparse = len(problem.x0), bool(problem.functions.places)
    chosen = method, tol, max_steps, smoothing, history, verbose
    options = gather(n, problem.x0.dtype, *chosen, sparse=sparse)
    options = for_bounds(options, problem.lower, problem.upper)
    if not sparse:
        options = for_linear(options, problem.x0, problem.lower, problem.upper)
    pads = isinstance(method, Auto | Lemke) and 0 < n < PADDED_SIZES[-1] and not verbose
    if pads and not under_transformation():
        solution = _solve_padded(problem, options)
    else:
        solution = solved(FLAT, Layout.of(problem.x0), problem, options)
    return with_blame(solution, {"": [labels.of("x")]}, M=M, q=q, x0=x0, lower=lower, upper=upper)


def _solve_padded(problem: Problem, options: Options) -> Solution:
    """Pad the problem with unknowns that are fixed at zero. NumPy pads, so nothing is compiled."""
    n = len(problem.x0)
    size = next(size for size in PADDED_SIZES if size >= n)
    placed = (a for a in jax.tree.leaves(problem) if isinstance(a, Array) and a.committed)
    device = next((min(a.devices(), key=lambda d: d.id) for a in placed), None)

    def pad(array: Any) -> Any:
        padded = np.zeros((size,) * array.ndim, array.dtype)
        padded[(slice(n),) * array.ndim] = array
        return padded if device is None else jax.device_put(padded, device)

    problem = jax.tree.map(pad, problem)
    solution = solved(FLAT, Layout.of(problem.x0), problem, options)
    cut = lambda array: jax.device_put(np.asarray(array)[..., :n], device)
    history = solution.history and solution.history._replace(x=cut(solution.history.x))
    x, f, proof = map(cut, (solution.x, solution.F, solution.certificate))
    clues = solution.clues and solution.clues._replace(rows=cut(solution.clues.rows))
    parts = {"history": history, "certificate": proof, "clues": clues}
    return dataclasses.replace(solution, x=x, F=f, G=x, **parts)
