"""A problem stated by its functions F and G."""

import math
from collections.abc import Callable
from typing import Any, Literal

from jax import Array

from ..intake import flatten
from ..intake.blame import with_blame
from ..intake.labels import match_trees
from ..intake.options import check_nonlinear, for_bounds, gather
from ..methods.options import AUTO, Method
from ..solution import Solution
from .flat import FLAT, solved


def solve(
    F: Callable[..., Any],
    x0: Any,
    *,
    G: Callable[..., Any] | None = None,
    args: tuple = (),
    lower: Any = 0.0,
    upper: Any = math.inf,
    method: Method = AUTO,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    jacobian: Literal["forward", "reverse"] = "forward",
    smoothing: float | Array = 0.0,
    history: bool = False,
    sparsity: Any = None,
    verbose: bool = False,
) -> Solution:
    """Find x with `lower ≤ G(x) ≤ upper ⊥ F(x)`.

    That is, `F_i ≥ 0` where `G_i = lower_i`, `F_i ≤ 0` where `G_i = upper_i`, and `F_i = 0`
    between. By default this is `0 ≤ x ⊥ F(x) ≥ 0`. Use `jax.vmap` or `batched` for many problems,
    and any JAX transformation for derivatives.

    Args:
        F: a pure JAX function, called as `F(x, *args)`, that returns the structure of `x`.
        x0: the start: a scalar, an array or a pytree of them. A list of numbers is an array.
        G: a function like `F`, or `None` for `G(x) = x`.
        args: further arguments, any pytrees. `F` and `G` may also close over values.
        lower, upper: a scalar, or the structure of `x0` with leaves that broadcast. A row with two
            infinite bounds is an equation, and one with equal bounds is fixed.
        method: `Auto()`, `NewtonMin()`, `Polyhedral()` or `Hybrid()`.
        tol: the largest `residual` that counts as success. With `None`, each row must be right
            to a fraction of the numbers that it adds up: 1e-4 or better in float32, and 1e-9 or
            better in float64. Your units then do not matter.
        max_steps: the limit on steps, in all stages together. `None` is `500 + 20 n`, and for a
            sparse problem at most 5,000.
        jacobian: `"reverse"` for functions that have only a `custom_vjp`.
        smoothing: κ. The solution stays exact, but derivatives are taken at the nearby point with
            `F_i (G_i − lower_i) = κ`, so that a constraint is felt before it is reached.
        history: whether to record each step in `Solution.history`.
        sparsity: `None` for dense Jacobians. Otherwise their pattern on the flat x, as a SciPy
            sparse or boolean matrix, or `"auto"` to find it from the traced functions.
        verbose: whether to print a line for each step, or for a batch a summary.

    Returns:
        A `Solution`. Failure is a status, not an exception: check `success`.

    >>> import jax.numpy as jnp
    >>> solution = solve(lambda x: x**2 - jnp.array([4.0, -1.0]), jnp.ones(2))
    >>> print(solution.success, solution.x.round(3))
    True [2. 0.]
    """
    labels, args, (lower, upper) = match_trees(x0, args, lower=lower, upper=upper)
    problem, layout = flatten.general_problem(F, x0, G, args, lower, upper, jacobian, sparsity)
    chosen = method, tol, max_steps, smoothing, history, verbose
    options = gather(layout.size, problem.x0.dtype, *chosen, sparse=sparsity is not None)
    check_nonlinear(method)
    solution = solved(FLAT, layout, problem, for_bounds(options, problem.lower, problem.upper))
    return with_blame(solution, labels, x0=x0, args=args, lower=lower, upper=upper)
