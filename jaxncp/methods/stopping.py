"""The stopping test. Nothing else decides that a solve has succeeded."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..lanes.ops import matvec, max_abs, over_columns
from ..problem import Jacobians, Lanes, Point

FLOOR_REDUCTION = 1e-2
"""How far below its size at the start F must be for a stall to be blamed on rounding."""


def nominal_tolerance(dtype: Any) -> float:
    """The largest residual that `tol=None` accepts on data of size one."""
    return 1e-9 if jnp.finfo(dtype).bits == 64 else 1e-4


def relative_accuracy(dtype: Any) -> float:
    """The accuracy asked of x. A row of a few dozen unit slopes then gets the nominal tolerance."""
    return nominal_tolerance(dtype) / 32


def negligible_change(x: Array, room: Array, unit: float) -> Array:
    """How far each entry of x may be off.

    It is relative to the entry, or to `unit` for a smaller one. It stays within the `room` to the
    nearest bound, because slopes say nothing of what lies beyond it.
    """
    size = jnp.abs(x)
    rounding = 4 * jnp.finfo(x.dtype).eps * jnp.where(room > 0, max_abs(x), size)
    return jnp.minimum(relative_accuracy(x.dtype) * jnp.maximum(size, unit), room) + rounding


def room_to_bounds(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.minimum(jnp.abs(x - lower), jnp.abs(upper - x))


class StoppingTest:
    """`residual ≤ tol`, or for `tol=None` a test that follows the scale of the data.

    There, a value counts as zero if a negligible change of x would account for it, row by row.
    That alone would pass an x that has run off to infinity, so the value must also be within the
    nominal tolerance of the size that its function had at the start.
    """

    def __init__(self, lanes: Lanes, tol: Array | None, start: Point) -> None:
        self.lanes, self.tol = lanes, tol
        if tol is None:
            self.sizes = self._sizes(start, _magnitudes(lanes.inner_jacobians(start.x)))

    def passes(self, point: Point, residual: Array) -> Array:
        if self.tol is not None:
            return (residual <= self.tol) & (residual < jnp.inf)
        change = negligible_change(point.x, self._room(point.x), unit=1)
        return self._explained(point, change, nominal_tolerance(point.x.dtype))

    def passes_at_last(self, point: Point) -> Array:
        """The test for a point that no step improves.

        Rounding inside F, or an F that was small from the start, can put `passes` out of reach.
        What remains then is an absolute test on x, which a diverging x cannot meet.
        """
        change = jnp.minimum(relative_accuracy(point.x.dtype), self._room(point.x))
        return self._explained(point, change, FLOOR_REDUCTION)

    def _room(self, x: Array) -> Array:
        if self.lanes.has_own_g:
            return jnp.full_like(x, jnp.inf)
        return room_to_bounds(x, self.lanes.lower, self.lanes.upper)

    def _sizes(self, start: Point, slopes: Jacobians) -> tuple[Array, Array]:
        """The size of the terms that make up F and G at the start."""
        of_f, of_g = slopes.times(jnp.minimum(jnp.abs(start.x), self._room(start.x)))
        size_f, size_g = max_abs(jnp.abs(start.f) + of_f), max_abs(jnp.abs(start.g) + of_g)
        # G is often zero at the start. It then has the size that a Newton step on F gives it.
        slope_f, slope_g = (
            max_abs(over_columns(lax.max, jnp.abs, j)) for j in (slopes.f, slopes.g)
        )
        step = jnp.where(slope_f > 0, size_f / jnp.where(slope_f > 0, slope_f, 1), 1)
        return size_f, jnp.maximum(size_g, slope_g * step)

    def _explained(self, point: Point, change: Array, share: float) -> Array:
        slopes = _magnitudes(self.lanes.inner_jacobians(point.x))
        tol_f = jnp.minimum(matvec(slopes.f, change), share * self.sizes[0])
        tol_g = jnp.minimum(slopes.times(change)[1], share * self.sizes[1])
        above, below = point.g - self.lanes.lower, self.lanes.upper - point.g
        inside = (above >= -tol_g) & (below >= -tol_g)
        held = ((point.f <= tol_f) | (above <= tol_g)) & ((point.f >= -tol_f) | (below <= tol_g))
        return (point.finite & inside & held).all(axis=0)


def _magnitudes(jacobians: Jacobians) -> Jacobians:
    return jax.tree.map(jnp.abs, jacobians)
