"""The options that all entry points share, checked and gathered into one object."""

import numbers
from typing import Any

import jax
import numpy as np

from ..linalg.osqp import import_box_osqp
from ..methods.options import LineSearched, Method, Options, step_limit
from . import inputs


def gather(
    n: int, dtype: Any, method: Any, tol: Any, max_steps: Any, smoothing: Any, history: Any
) -> Options:
    """The options for a problem of `n` unknowns."""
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
    if not isinstance(history, bool):
        raise TypeError(f"history must be True or False, got {history!r}.")

    def scalar(name: str, value: Any) -> Any:
        value = inputs.nonnegative_scalar(name, value)
        return value.astype(dtype) if isinstance(value, jax.core.Tracer) else np.array(value, dtype)

    limit = step_limit(n) if max_steps is None else min(int(max_steps), 2**31 - 2)
    kappa = scalar("smoothing", smoothing)
    return Options(
        method=method,
        history=limit + 1 if history else 0,
        max_steps=np.int32(limit),
        tol=None if tol is None else scalar("tol", tol),
        kappa=kappa if isinstance(kappa, jax.core.Tracer) or kappa > 0 else None,
    )
