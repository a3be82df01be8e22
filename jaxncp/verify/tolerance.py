"""The shares that the verifier allows, and the test of a row. The passes stop by them too."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg.matrix import Matrix
from ..problem import Point, Problem

MISS = 1 / 32
"""A value above this share of its row's constant is what a problem without a solution leaves."""

REGULAR = (1 / 3, 3 / 4)
"""With rows of size one, a least pivot above these powers of the machine precision shows that a
matrix is regular: for sure, and unless rounding has spread over several pivots."""


def negligible(dtype: Any) -> float:
    """The share of its terms that a row may be off. It is what one more Newton step gives."""
    return 3e-13 if jnp.finfo(dtype).bits == 64 else 3e-6


def nominal_tolerance(dtype: Any) -> float:
    """The largest residual that `tol=None` accepts on data of size one."""
    return 1e-9 if jnp.finfo(dtype).bits == 64 else 1e-4


def loose(problem: Problem) -> float:
    """The share once steps no longer help. A linear problem hides no rounding, so it gets less."""
    nominal = nominal_tolerance(problem.x0.dtype)
    return nominal / 10 if problem.is_linear and problem.x0.dtype == "float32" else nominal


def share(problem: Problem, stuck: Array) -> Array:
    dtype = problem.x0.dtype
    return jnp.where(stuck, loose(problem), dtype.type(negligible(dtype)))


def rounding_limits(problem: Problem) -> tuple[float, float]:
    """The share of a row's terms that is rounding, and the most of it that excuses another row."""
    dtype, error = problem.x0.dtype, problem.data_error
    nominal = nominal_tolerance(dtype)
    return max(negligible(dtype) / 3, error), nominal * (5 if error > nominal else 1)


def terms_of(problem: Problem, slopes: Matrix, x: Array) -> Array:
    """`|F'| |x|`. The rows of one cone share their largest."""
    terms = pooled(problem, slopes.magnitude_times(jnp.abs(x)))
    return jnp.where(terms < jnp.inf, terms, 0)


def rows_hold(
    problem: Problem, point: Point, zero_f: Array | float, zero_g: Array | float = 0.0
) -> Array:
    """Whether each row holds, if values and gaps up to these sizes count as zero."""
    f, above, below = point.f, point.g - problem.lower, problem.upper - point.g
    if problem.cones is not None:
        f = problem.cones.unexcused(point.x, f, negligible(f.dtype))
    signed = ((f <= zero_f) | (above <= zero_g)) & ((f >= -zero_f) | (below <= zero_g))
    return point.finite & signed & (above >= -zero_g) & (below >= -zero_g)


def pooled(problem: Problem, sizes: Array) -> Array:
    return sizes if problem.cones is None else problem.cones.pooled(sizes)
