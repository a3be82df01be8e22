"""The stopping test. Nothing else decides that a solve has succeeded.

By default a value counts as zero if it is a negligible share of `|F'| |x|`, the size of the terms
in its own row. That size is believed only as far as the problem vouches for it:

- F must be as linear as its slopes say, over a few such shares of x;
- unless the row is part of a regular Newton matrix, x may have slid any distance along a null
  vector, and so the size counts only as far as constants account for it.

Once steps no longer help, the share is the nominal tolerance, and a value below that tolerance also
counts as zero if it is rounding in the data, or inside F.

The rows of a G of the user's own are judged like those of F. Where `G(x) = x`, a bound holds only
if x is exactly on it. A friction cone excuses the slip that its law allows, as a bound excuses F.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..lanes.ops import every, max_abs, when
from ..linalg.matrix import magnitude_times
from ..problem import Jacobians, Lanes, Point
from . import evidence


def nominal_tolerance(dtype: Any) -> float:
    """The largest residual that `tol=None` accepts on data of size one."""
    return 1e-9 if jnp.finfo(dtype).bits == 64 else 1e-4


def negligible(dtype: Any) -> float:
    """The share of its terms that a row may be off. It is what one more Newton step gives."""
    return 3e-13 if jnp.finfo(dtype).bits == 64 else 3e-6


def regular_rows(lanes: Lanes, on_f: Array, pivot: Array) -> Array:
    """The rows of a Newton matrix, if its smallest pivot shows it to be regular.

    With rows of size one, rounding would have to spread over three pivots to pass for that.
    """
    rows = jnp.concatenate([on_f, ~on_f]) if lanes.has_own_g else on_f
    return rows & (pivot > float(jnp.finfo(pivot.dtype).eps) ** (1 / 3))


class Verdict(NamedTuple):
    point: Point
    passes: Array  # (lanes,)
    rounding: Array  # (lanes,) whether all that is left may be rounding
    zero: Array  # (rows, lanes) the size below which F counts as zero, and then the user's own G
    size: Array  # (rows, lanes) of the terms of each


def satisfies(lanes: Lanes, point: Point, zero: Array) -> Array:
    """Whether every row holds, if values up to `zero` count as zero."""
    zero_f, zero_g = zero[: len(point.x)], zero[len(point.x) :] if lanes.has_own_g else 0
    f, above, below = point.f, point.g - lanes.lower, lanes.upper - point.g
    if lanes.cones is not None:
        f = lanes.cones.unexcused(point.x, f, negligible(f.dtype))
    held = ((f <= zero_f) | (above <= zero_g)) & ((f >= -zero_f) | (below <= zero_g))
    return every(point.finite & held & (above >= -zero_g) & (below >= -zero_g))


def judge(
    lanes: Lanes, x: Array, jacobians: Jacobians, tol: Array | None, regular: Array, stuck: Array
) -> Verdict:
    """The test at x, after a step that may have been `stuck`.

    `regular` are its `regular_rows`, if it was a full step or could not improve on x.
    """
    slopes, eps = jacobians.stacked(), jnp.finfo(x.dtype).eps
    size = lanes.pooled(magnitude_times(slopes, jnp.abs(x)))
    size = jnp.where(size < jnp.inf, size, 0)
    if tol is None:
        allowed = jnp.where(stuck, nominal_tolerance(x.dtype), x.dtype.type(negligible(x.dtype)))
        rows = evidence.observe(lanes, x, slopes, size, allowed)
        own = jnp.where(rows.rough, 0, allowed * size)
        point, (passes, zero) = rows.point, _by_default(lanes, rows, own, regular, stuck)
        # A value as large as the constants is what a problem without a solution leaves.
        doubt = jnp.where(rows.rough, jnp.inf, max_abs(rows.constants) / 16)
    else:
        point = lanes.evaluate(x)
        residual = lanes.residual(point)
        passes = (residual <= tol) & (residual < jnp.inf) & lanes.within_bounds(x)
        zero, doubt = jnp.minimum(tol, eps * size), 16 * eps * size
    rounding = satisfies(lanes, point, jnp.minimum(negligible(x.dtype) * size, doubt))
    return Verdict(point, passes, rounding, zero, size)


def _by_default(
    lanes: Lanes, rows: evidence.Rows, own: Array, regular: Array, stuck: Array
) -> tuple[Array, Array]:
    """Whether the point passes, and what counts as zero. `own` would if sizes were believed."""
    size, dtype = rows.size, rows.size.dtype
    eps, share, nominal = jnp.finfo(dtype).eps, negligible(dtype), nominal_tolerance(dtype)
    # A constant below this may be rounding. A large one only if the form says that its data err.
    exact = jnp.maximum(100 * eps, lanes.data_error) * max_abs(rows.constants)
    exact = jnp.where(lanes.data_error > 0, exact, jnp.minimum(exact, nominal))
    holds = functools.partial(satisfies, lanes, rows.point)

    def vouched(backing: Array, floor: Array | float) -> Array:
        # No other row can excuse this one from a constant of its own that is more than rounding.
        lost = jnp.minimum(jnp.minimum(share, nominal * backing) * size, nominal)
        real = rows.constants > jnp.maximum(exact, lost)
        respected = jnp.where(real, rows.constants / 8, jnp.inf)
        # Less the rounding of the row itself, which can make any value zero by chance. That is
        # harmless if no constant is at stake, or if the data are no more exact.
        limit = jnp.minimum(nominal * backing * size, respected) - eps / 4 * size
        limit = jnp.where((backing > 0) & (floor < eps * size), limit, jnp.maximum(limit, 0))
        slack = stuck * jnp.minimum(lanes.data_error * backing * size, 5 * nominal)
        # A row that cannot be told from zero must hold by more than the others may be off.
        limit = jnp.where(limit < 0, -share * size, jnp.maximum(limit, jnp.maximum(floor, slack)))
        whole = jnp.maximum(limit, jnp.maximum(share * size, floor))
        return jnp.minimum(jnp.maximum(own, floor), jnp.where(regular & ~rows.rough, whole, limit))

    def from_own_constants() -> tuple[Array, Array]:
        zero = vouched(evidence.own_backing(rows), 0.0)
        return when(near & ~holds(zero), from_other_rows, (near, zero))

    def from_other_rows() -> tuple[Array, Array]:
        wanting = lambda backing: near & ~holds(vouched(backing, 0.0))
        weights = evidence.row_weights(lanes, rows)
        backing = evidence.backing(lanes, rows, weights, jnp.abs(rows.values) <= own, wanting)
        rounding = lambda: evidence.rounding(lanes, rows, weights, backing, share, nominal)
        floor = when(stuck & wanting(backing), rounding, jnp.zeros_like(size))
        most = jnp.maximum(own, floor)
        zero = jnp.where(holds(most), vouched(backing, floor), most)
        return holds(zero), zero

    # The evidence is costly, so it is weighed only where the most that it could excuse is enough.
    near = holds(jnp.maximum(own, stuck * evidence.most_rounding(lanes, rows, share, nominal)))
    return when(near, from_own_constants, (near, own))
