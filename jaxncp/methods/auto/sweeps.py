"""Projected steps along −F, which need no Jacobian, to bring a start near the solution.

Their lengths are those of Barzilai and Borwein (1988). On a well-conditioned monotone problem they
leave one Newton step to do, or none, for about the price of one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...lanes.ops import anywhere, over_columns, reduce_together, while_loop
from ...problem import Lanes, Point
from ..stopping import negligible, nominal_tolerance

FIRST_MOVE = 1 / 64
"""The first sweep only measures a slope. It moves x by this share of its size, or of one."""

REST = 1 / 16
"""A lane comes to rest when x moves by this share of a negligible change."""

GROWTH = 64.0
"""The most by which a length grows from one sweep to the next."""


class _Sweep(NamedTuple):
    x: Array  # (n, lanes)
    f: Array  # (n, lanes)
    length: Array  # (lanes,) of the next step
    moving: Array  # (lanes,)
    done: Array  # (lanes,)


def sweep_limit(n: int, is_affine: bool) -> int:
    """About the price of one Newton step, most of which is the Jacobian unless F is affine."""
    return min(8 + n // 4, 16) if is_affine else min(16 + 3 * n // 2, 64)


def sweeps_pay(lanes: Lanes) -> bool:
    """On a tridiagonal problem a Newton step costs as little as a few of them."""
    band = lanes.places and lanes.places.band
    return not band or band.below + band.above > 2


def sweep(lanes: Lanes, start: Point) -> tuple[Array, Array, Array]:
    """The point that the sweeps reach, whether it is better than `start`, and their count."""
    dtype, units = start.x.dtype, lanes.units
    size_x, size_f = reduce_together(
        (lax.max, jnp.abs(start.x) / units), (lax.max, jnp.abs(start.f) * units)
    )
    # In these units the lengths are free of the scale of F, and no square overflows.
    weight = units / size_f
    after = lambda x, f, length: lanes.project(x - length * units * (weight * f))

    def step(old: _Sweep) -> _Sweep:
        x = jnp.where(old.moving, after(old.x, old.f, old.length), old.x)
        f = lanes.evaluate(x).f
        per_length = 1 / old.length
        s, size = ((v * per_length) / units for v in (x - old.x, x))
        y = jnp.where(s == 0, 0, weight * (f - old.f))
        resting = (REST * negligible(dtype)) ** 2 * size * size
        terms = s * y, y * y, s * s - resting
        sy, yy, motion = (over_columns(lax.add, v[None])[0] for v in terms)
        moved = motion > 0
        factor = jnp.where(yy > 0, jnp.minimum(sy / yy, GROWTH), GROWTH)
        monotone = (yy == 0) | ((sy > 0) & (yy < jnp.inf))  # or else x may run off
        factor = jnp.where(moved & monotone, factor, 1)
        count = old.done + old.moving
        moving = moved & monotone & (count < sweep_limit(len(x), lanes.affine is not None))
        return _Sweep(x, f, old.length * factor, moving, count)

    length = FIRST_MOVE * jnp.where(size_x > 0, size_x, 1)
    first = _Sweep(start.x, start.f, length, size_f > 0, jnp.zeros_like(length, "int32"))
    last = while_loop(lambda state: anywhere(state.moving), step, first)
    distance = lambda at: (lax.add, jnp.abs(after(at.x, at.f, last.length) - at.x) / units)
    before, left = reduce_together(distance(first), distance(last))
    # A start that may be the solution already is left for the stopping test to see.
    helped = (left < before / 2) & (before > nominal_tolerance(dtype) * size_x)
    return last.x, helped & jnp.isfinite(last.f).all(axis=0), last.done
