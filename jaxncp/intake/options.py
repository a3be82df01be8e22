"""The options that all entry points share, checked and gathered into one object."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from ..linalg.osqp import import_box_osqp
from ..methods.options import LineSearched, Method, Options, stages_of, step_limit
from ..statuses import Stage
from . import inputs


def gather(
    n: int,
    dtype: Any,
    method: Any,
    tol: Any,
    max_steps: Any,
    smoothing: Any,
    history: Any,
    verbose: Any,
    sparse: bool = False,
) -> Options:
    """The options for a problem of `n` unknowns."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance of Auto, Lemke, NewtonMin, Polyhedral or Hybrid, such as "
            f"jaxncp.Hybrid(); got {method!r}."
        )
    if isinstance(method, LineSearched) and method.qp == "osqp":
        import_box_osqp()
    if isinstance(max_steps, bool) or not isinstance(max_steps, numbers.Integral | None):
        raise TypeError(f"max_steps must be a Python integer or None, got {max_steps!r}.")
    if max_steps is not None and max_steps < 0:
        raise ValueError(f"max_steps must not be negative, got {max_steps}.")
    for name, flag in (("history", history), ("verbose", verbose)):
        if not isinstance(flag, bool):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")

    def scalar(name: str, value: Any) -> Any:
        value = inputs.nonnegative_scalar(name, value)
        return value.astype(dtype) if isinstance(value, jax.core.Tracer) else np.array(value, dtype)

    limit = step_limit(n, sparse) if max_steps is None else min(int(max_steps), 2**31 - 2)
    kappa = scalar("smoothing", smoothing)
    return Options(
        method=method,
        history=limit + 1 if history else 0,
        max_steps=np.int32(limit),
        tol=None if tol is None else scalar("tol", tol),
        kappa=kappa if isinstance(kappa, jax.core.Tracer) or kappa > 0 else None,
        verbose=verbose,
        avoids_nan=history and bool(jax.debug_nans.value),
    )


def _known(array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer)


def for_bounds(options: Options, lower: Any, upper: Any) -> Options:
    """Record whether equations may stand beside rows with a bound. A traced bound may be either."""
    known = [np.isinf(np.asarray(bound)) for bound in (lower, upper) if _known(bound)]
    may_be_free = np.all(known, axis=0)
    mixed = may_be_free.any() and (len(known) < 2 or not may_be_free.all())
    return dataclasses.replace(options, mixed=bool(mixed))


def for_linear(options: Options, start: Any, lower: Any, upper: Any) -> Options:
    """Record whether all bounds are one-sided, and whether the start differs from the origin."""
    warm, one_sided = start is not None, False
    if _known(lower) and _known(upper):
        lower, upper = np.asarray(lower), np.asarray(upper)
        one_sided = bool(np.all(np.isfinite(lower) & ((upper == np.inf) | (upper == lower))))
        if warm and _known(start):
            moved = np.clip(np.asarray(start), lower, upper) != np.clip(0, lower, upper)
            warm = bool(moved.any())
    warm &= stages_of(options.method) != (Stage.PIVOTING,)
    return dataclasses.replace(options, one_sided=one_sided, warm=warm)


def check_nonlinear(method: Method) -> None:
    if stages_of(method) == (Stage.PIVOTING,):
        raise TypeError(
            f"{method} pivots on a matrix, so it needs a linear problem: use solve_lcp(M, q), or "
            "the default method for a function F."
        )


def check_for_set(method: Method, has_cones: bool) -> None:
    if has_cones and Stage.NEWTON not in stages_of(method):
        raise TypeError(
            f"method must be Auto with cones, got {method!r}, which needs a polyhedron."
        )


def for_conditions(options: Options, has_cones: bool, warm: bool) -> Options:
    """For KKT conditions that are functions. Only with cones does a warm start change the plan."""
    check_nonlinear(options.method)
    check_for_set(options.method, has_cones)
    return dataclasses.replace(options, warm=warm and has_cones)
