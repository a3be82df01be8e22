"""Step 4 of algorithm 2.9: backtracking."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..lanes.ops import anywhere, select, total, while_loop
from ..problem import Lanes, Point

OVERSHOOT = 1e8
"""A merit this many times too large says that a step is far too long."""

_CLEARED = 2.0
"""The step size that stands for the full step with its negligible entries set to zero."""


class Plan(NamedTuple):
    """What a method asks of the search."""

    end: Array  # (n, lanes) of the full step
    merit_at: Callable[[Point], Array]
    merit: Array  # (lanes,) at the start
    reference: Array  # (lanes,) the merit to improve on
    decrease: float  # the share of it that a full step must remove
    shrink: float
    trials: int
    cautious: bool  # whether to keep within the bounds, and to back off fast from an overflow


class Search(NamedTuple):
    alpha: Array  # (lanes,) the last step size tried
    merit: Array  # (lanes,) there
    failed: Array  # (lanes,)
    evaluations: Array  # (lanes,)


def trials_to_rounding(shrink: float, dtype: jnp.dtype) -> int:
    """How many trials it takes for the step size to fall below the machine precision."""
    return math.ceil(math.log(jnp.finfo(dtype).eps) / math.log(shrink))


def merit(h: Array, point: Point) -> Array:
    """θ of (1.4), or `nan` at a point where a value that H does not use is not finite."""
    return 0.5 * total(jnp.where(point.finite, h * h, jnp.nan))


def backtrack(
    lanes: Lanes, x: Array, plan: Plan, negligible: Array, searching: Array
) -> tuple[Array, Search]:
    """The first `α = shrink**i` with `θ ≤ (1 − decrease α) reference`, (2.24), and its point.

    Newton's method alone may never bring an entry to exactly zero, which a row without a constant
    can need. So the full step is first tried with its `negligible` entries cleared.
    """

    def at(alpha: Array) -> Array:
        full = jnp.where(negligible & (alpha == _CLEARED), 0, plan.end)
        point = jnp.where(alpha >= 1, full, x + alpha * (plan.end - x))
        return lanes.project(point) if plan.cautious else point

    def trial(carry: tuple[Array, Array, Search]) -> tuple[Array, Array, Search]:
        alpha, left, old = carry
        value = plan.merit_at(lanes.evaluate(at(alpha)))
        target = jnp.where(alpha > 1, plan.merit / 2, (1 - plan.decrease * alpha) * plan.reference)
        # The second test is implied, except that 1 − decrease α rounds to one for a small α.
        accepted = (value <= target) & (value < plan.reference)
        new = Search(alpha, value, ~accepted, old.evaluations + 1)
        wild = plan.cautious & (alpha < 1) & ~(value < OVERSHOOT * plan.reference)
        shorter = jnp.where(alpha > 1, 1, alpha * jnp.where(wild, plan.shrink**3, plan.shrink))
        spent = (alpha <= 1) & ~(wild & (alpha > shortest))
        return shorter, jnp.where(accepted, 0, left - spent), select(left > 0, new, old)

    shortest = float(jnp.finfo(x.dtype).eps) ** 4
    first = jnp.where((negligible & (plan.end != 0)).any(axis=0), _CLEARED, jnp.ones_like(x[0]))
    left = jnp.where(searching, plan.trials, 0).astype("int32")
    nothing = Search(first, jnp.full_like(first, jnp.nan), jnp.ones_like(searching), 0 * left)
    search = while_loop(lambda carry: anywhere(carry[1] > 0), trial, (first, left, nothing))[2]
    return at(search.alpha), search._replace(alpha=jnp.minimum(search.alpha, 1))


def remember(merits: Array, newest: Array) -> Array:
    """The last few merits, whose largest is the reference of a nonmonotone search."""
    return jnp.concatenate([newest[None], merits[:-1]])
