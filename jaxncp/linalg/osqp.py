"""The point of least norm in a polyhedron, by jaxopt's OSQP."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..control import vary, while_loop
from .qp import Outcome, Polyhedron
from .vectors import dot, max_abs

MAX_ITERATIONS = 4000
"""OSQP's own default."""

DISTANT = 1e3
"""The polyhedron counts as empty if it has no point within this many times the worst violation."""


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


@jax.default_matmul_precision("highest")
def least_norm_point(
    polyhedron: Polyhedron, wanted: Array, good_enough: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """As `qp.least_norm_point`, to about the square root of the machine precision."""
    normals, offset, equality, _ = polyhedron.normalised()
    n, dtype = normals.shape[1], normals.dtype
    normals, offset = normals.astype(float), offset.astype(float)  # jaxopt's own precision
    # OSQP's tolerances are absolute, and the offsets shrink as Newton's method converges.
    violation = jnp.where(equality, jnp.abs(offset), -offset).max()
    unit = jnp.where(violation > 0, violation, 1)
    lower = -offset / unit
    data = {
        "params_obj": (jnp.eye(n), jnp.zeros(n)),
        "params_eq": normals,
        "params_ineq": (lower, jnp.where(equality, lower, jnp.inf)),
    }
    tol = float(jnp.finfo(dtype).eps) ** 0.5
    osqp = import_box_osqp()(eq_qp_solve="lu", tol=tol, check_primal_dual_infeasability=False)
    direction = lambda point: (unit * point.primal[0]).astype(dtype)

    def outcome(carry: Any) -> Array:
        """jaxopt's own test for emptiness also passes when the multipliers stop changing."""
        point, state, change = carry
        found = ~wanted | (state.error <= osqp.tol) | good_enough(direction(point))
        weights = jnp.where(equality, -change, jnp.maximum(-change, 0))
        empty = dot(weights, lower) > DISTANT * (
            jnp.linalg.norm(dot(weights, normals)) + tol**2 * max_abs(weights)
        )
        return jnp.select([found, empty], [Outcome.FOUND, Outcome.EMPTY], Outcome.SEARCHING)

    def update(carry: Any) -> Any:
        point, state = osqp.update(*carry[:2], **data)
        return point, state, point.dual_eq - carry[0].dual_eq

    point = osqp.init_params(jnp.zeros(n), **data)
    end = while_loop(
        lambda carry: (outcome(carry) == Outcome.SEARCHING) & (carry[1].iter_num < MAX_ITERATIONS),
        update,
        vary((point, osqp.init_state(point, **data), jnp.zeros_like(lower)), normals),
    )
    return direction(end[0]), outcome(end).astype("int32")
