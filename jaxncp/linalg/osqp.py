"""The point of least norm in a polyhedron, by jaxopt's OSQP."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..control import vary, while_loop
from .qp import Outcome, Polyhedron

MAX_ITERATIONS = 4000
"""OSQP's own default."""


def import_box_osqp() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt is no longer maintained
            from jaxopt import BoxOSQP
    except ImportError as error:
        raise ImportError(
            'qp="osqp" needs jaxopt: install jaxncp with the extra "osqp", as in '
            'pip install ".[osqp]", or keep the default qp="active-set".'
        ) from error
    return BoxOSQP


def least_norm_point(
    polyhedron: Polyhedron, wanted: Array, good_enough: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """As `qp.least_norm_point`, to about the square root of the machine precision."""
    normals, offset, equality, _ = polyhedron.normalised()
    n, dtype = normals.shape[1], normals.dtype
    # OSQP's tolerances are absolute, and the offsets shrink as Newton's method converges.
    violation = jnp.where(equality, jnp.abs(offset), -offset).max()
    unit = jnp.where(violation > 0, violation, 1)
    lower = -offset / unit
    data = {
        "params_obj": (jnp.eye(n, dtype=dtype), jnp.zeros(n, dtype)),
        "params_eq": normals,
        "params_ineq": (lower, jnp.where(equality, lower, jnp.inf)),
    }
    tol = float(jnp.finfo(dtype).eps) ** 0.5
    osqp = import_box_osqp()(eq_qp_solve="lu", tol=tol, check_primal_dual_infeasability=True)

    def outcome(carry: Any) -> Array:
        point, state = carry
        found = ~wanted | (state.error <= osqp.tol) | good_enough(unit * point.primal[0])
        empty = state.status == osqp.PRIMAL_INFEASIBLE
        return jnp.select([empty, found], [Outcome.EMPTY, Outcome.FOUND], Outcome.SEARCHING)

    point = osqp.init_params(jnp.zeros(n, dtype), **data)
    end = while_loop(
        lambda carry: (outcome(carry) == Outcome.SEARCHING) & (carry[1].iter_num < MAX_ITERATIONS),
        lambda carry: tuple(osqp.update(*carry, **data)),
        vary((point, osqp.init_state(point, **data)), normals),
    )
    return unit * end[0].primal[0], outcome(end).astype("int32")
