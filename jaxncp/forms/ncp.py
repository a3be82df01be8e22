"""The entry points."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import methods
from ..derivatives.implicit import with_derivatives
from ..derivatives.smoothing import with_smoothed_derivatives
from ..intake import flatten, inputs
from ..intake.flatten import Layout
from ..lanes.ops import standard_promotion
from ..linalg.osqp import import_box_osqp
from ..methods.options import Auto, LineSearched, Method
from ..methods.record import Settings, Task
from ..problem import Point, Problem
from ..solution import Solution, Status

_AUTO = Auto()


def solve(
    F: Callable[..., Any],
    x0: Any,
    *,
    G: Callable[..., Any] | None = None,
    args: tuple = (),
    lower: Any = 0.0,
    upper: Any = math.inf,
    method: Method = _AUTO,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    jacobian: Literal["forward", "reverse"] = "forward",
    smoothing: float | Array = 0.0,
    history: bool = False,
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
        tol: the largest `residual` that counts as success. `None` follows the dtype and the scale
            of the data: about 1e-9 in float64 and 1e-4 in float32 on data of size one.
        max_steps: the limit on steps, in all stages together. `None` is `500 + 20 n`.
        jacobian: `"reverse"` for functions that have only a `custom_vjp`.
        smoothing: κ. The solution stays exact, but derivatives are taken at the nearby point with
            `F_i (G_i − lower_i) = κ`, so that a constraint is felt before it is reached.
        history: whether to record each step in `Solution.history`.

    Returns:
        A `Solution`. Failure is a status, not an exception: check `success`.

    >>> import jax.numpy as jnp
    >>> solution = solve(lambda x: x**2 - jnp.array([4.0, -1.0]), jnp.ones(2))
    >>> print(solution.success, solution.x.round(3))
    True [2. 0.]
    """
    options = check_options(method, tol, max_steps, jacobian, smoothing, history)
    problem, layout = flatten.general_problem(F, x0, G, args, lower, upper, jacobian)
    settings = _settings(method, max_steps, history, layout.size)
    return _solve(settings, layout, problem, *options)


def solve_lcp(
    M: Any,
    q: Any,
    x0: Any = None,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    method: Method = _AUTO,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    jacobian: Literal["forward", "reverse"] = "forward",
    smoothing: float | Array = 0.0,
    history: bool = False,
) -> Solution:
    """Find x with `lower ≤ x ≤ upper ⊥ M @ x + q`, by default from `x0 = 0`.

    `M` is an n × n matrix, and a sparse one is made dense. `q`, `x0` and the bounds are vectors or
    columns, the last three also scalars. The other arguments are those of `solve`.

    >>> print(solve_lcp([[2, 1], [1, 2]], [-4, 1]).x.round(3))
    [2. 0.]
    """
    options = check_options(method, tol, max_steps, jacobian, smoothing, history)
    problem = flatten.linear_problem(M, q, x0, lower, upper)
    layout = Layout.of(problem.x0)
    settings = _settings(method, max_steps, history, layout.size)
    return _solve_affine(settings, layout, problem, *options)


def check_options(
    method: Any, tol: Any, max_steps: Any, jacobian: Any, smoothing: Any, history: Any
) -> tuple[Any, Any]:
    """Returns the two that may be traced, `tol` and κ, each `None` if it is off."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance of Auto, NewtonMin, Polyhedral or Hybrid, such as "
            f"jaxncp.Hybrid(); got {method!r}."
        )
    if isinstance(method, LineSearched) and method.qp == "osqp":
        import_box_osqp()
    if isinstance(max_steps, bool) or not isinstance(max_steps, numbers.Integral | None):
        raise TypeError(f"max_steps must be a Python integer or None, got {max_steps!r}.")
    if max_steps is not None and max_steps < 0:
        raise ValueError(f"max_steps must not be negative, got {max_steps}.")
    inputs.check_jacobian(jacobian)
    if not isinstance(history, bool):
        raise TypeError(f"history must be True or False, got {history!r}.")
    kappa = inputs.nonnegative_scalar("smoothing", smoothing)
    return (
        None if tol is None else inputs.nonnegative_scalar("tol", tol),
        kappa if isinstance(kappa, jax.core.Tracer) or float(kappa) > 0 else None,
    )


def _settings(method: Method, max_steps: int | None, history: bool, n: int) -> Settings:
    # Newton-min can need a step for each unknown, and a line search multiplies that.
    limit = 500 + 20 * n if max_steps is None else min(int(max_steps), 2**31 - 2)
    return Settings(method, limit, history)


@standard_promotion()
def differentiable(problem: Problem, point: Point, success: Array, kappa: Any) -> Point:
    """`point` with its derivatives, which are smoothed unless κ is `None`."""
    point = with_derivatives(problem, point, success)
    if kappa is None:
        return point
    kappa = jnp.asarray(kappa, point.x.dtype)
    return with_smoothed_derivatives(_solve_central_path, problem, point, success, kappa)


def _solve_central_path(problem: Problem) -> tuple[Array, Array]:
    layout = Layout.of(problem.x0)
    solution = _solve(_settings(_AUTO, None, False, layout.size), layout, problem, None, None)
    return solution.x, solution.success


def _solve(settings: Settings, layout: Layout, problem: Problem, tol: Any, kappa: Any) -> Solution:
    tol = None if tol is None else jnp.asarray(tol, problem.x0.dtype)
    record = methods.run(settings, lax.stop_gradient(Task(problem, tol)))
    success = record.status == Status.SUCCESS
    point = differentiable(problem, record.point, success, kappa)
    history = record.history
    return Solution(
        x=layout.unravel(point.x),
        F=layout.unravel(point.f),
        G=layout.unravel(point.g),
        residual=record.residual,
        success=success,
        status=record.status,
        stage=record.stage,
        steps=record.steps,
        evaluations=record.evaluations,
        qp_solves=record.qp_solves,
        history=None if history is None else history._replace(x=layout.unravel(history.x)),
    )


_solve_affine = jax.jit(_solve, static_argnums=(0, 1))
