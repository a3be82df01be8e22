"""The options that all entry points share, checked and gathered into one object."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from ..linalg.osqp import import_box_osqp
from ..methods.options import LineSearched, Method, Options, Pivots, stages_of, step_limit
from ..solution import Stage
from . import inputs

PIVOT_SIZES = (96, 2048)
"""The largest n at which `Auto` pivots before it tries Newton-min, and at which it pivots at all.

A pivot takes a pass over the matrix, and a factorisation does the work of many in the cache.
"""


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


def for_linear(options: Options, n: int, start: Any, lower: Any, upper: Any) -> Options:
    """The options with the place of pivoting. `start` is `None` if the user gave none."""
    stages, known = stages_of(options.method), lambda a: not isinstance(a, jax.core.Tracer)
    if Stage.PIVOTING not in stages or (len(stages) > 1 and n > PIVOT_SIZES[1]):
        return options
    cold, warm, one_sided = start is None, False, False
    if known(lower) and known(upper):
        lower, upper = np.asarray(lower), np.asarray(upper)
        one_sided = bool(np.all(np.isfinite(lower) & ((upper == np.inf) | (upper == lower))))
        if start is not None and known(start):
            moved = np.clip(np.asarray(start), lower, upper) != np.clip(0, lower, upper)
            cold, warm = not moved.any(), moved.any()
    from_basis = len(stages) > 1 and one_sided and not cold and n <= PIVOT_SIZES[0]
    later = len(stages) > 1 and ((warm and not from_basis) or n > PIVOT_SIZES[0])
    pivots = Pivots.LATER if later else Pivots.IF_COLD
    return dataclasses.replace(options, pivots=pivots, one_sided=one_sided, warm_pivots=from_basis)


def check_nonlinear(method: Method) -> None:
    if stages_of(method) == (Stage.PIVOTING,):
        raise TypeError(
            f"{method} pivots on a matrix, so it needs a linear problem: use solve_lcp(M, q), or "
            "the default method for a function F."
        )
