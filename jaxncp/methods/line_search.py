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
    decrease: float = 0.0  # the share of it that a full step must remove
    shrink: float = 1.0
    trials: int = 1
    cautious: bool = False  # whether to keep within the bounds, and back off fast from an overflow


class Search(NamedTuple):
    alpha: Array  # (lanes,) the last step size tried
    merit: Array  # (lanes,) there
    failed: Array  # (lanes,)
    evaluations: Array  # (lanes,)


class _Trials(NamedTuple):
    alpha: Array  # (lanes,) the next
    too_short: Array  # (lanes,) a step size that changed nothing, or zero
    too_long: Array  # (lanes,) one that overshot wildly, or zero
    left: Array  # (lanes,)
    found: Search


def trials_to_rounding(shrink: float, dtype: jnp.dtype) -> int:
    """How many trials it takes for the step size to fall below the machine precision."""
    return math.ceil(math.log(jnp.finfo(dtype).eps) / math.log(shrink))


def merit(h: Array, point: Point) -> Array:
    """θ of (1.4), or `nan` at a point where a value that H does not use is not finite."""
    return 0.5 * total(jnp.where(point.finite, h * h, jnp.nan))


def backtrack(
    lanes: Lanes,
    x: Array,
    plan: Plan,
    negligible: Array,
    finishes: Callable[[Point], Array],
    searching: Array,
) -> tuple[Array, Search]:
    """The first `α = shrink**i` with `θ ≤ (1 − decrease α) reference`, (2.24), and its point.

    Newton's method alone may never bring an entry to exactly zero, which a row without a constant
    can need. So the full step is first tried with its `negligible` entries cleared, and taken
    if that `finishes` the solve.
    """

    def at(alpha: Array) -> Array:
        full = jnp.where(negligible & (alpha == _CLEARED), 0, plan.end)
        point = jnp.where(alpha >= 1, full, x + alpha * (plan.end - x))
        return lanes.project(point) if plan.cautious else point

    def trial(old: _Trials) -> _Trials:
        alpha = old.alpha
        point = lanes.evaluate(at(alpha))
        value = plan.merit_at(point)
        target = (1 - plan.decrease * alpha) * plan.reference
        # The second test is implied, except that 1 − decrease α rounds to one for a small α.
        accepted = jnp.where(
            alpha > 1, finishes(point), (value <= target) & (value < plan.reference)
        )
        # With a steep F, all good steps can lie between one that overflows and one that is idle.
        wild = plan.cautious & (alpha < 1) & ~(value < OVERSHOOT * plan.reference)
        too_long = jnp.where(wild, alpha, old.too_long)
        too_short = jnp.where((too_long > 0) & (value == plan.merit), alpha, old.too_short)
        shorter = jnp.where(alpha > 1, 1, alpha * jnp.where(wild, plan.shrink**3, plan.shrink))
        shorter = jnp.where(too_short > 0, (too_short + too_long) / 2, shorter)
        spent = (alpha <= 1) & ~(wild & (alpha > shortest) & (too_short == 0))
        found = select(
            old.left > 0, Search(alpha, value, ~accepted, old.found.evaluations + 1), old.found
        )
        return _Trials(
            shorter, too_short, too_long, jnp.where(accepted, 0, old.left - spent), found
        )

    shortest, zero = float(jnp.finfo(x.dtype).eps) ** 4, jnp.zeros_like(x[0])
    first = jnp.where((negligible & (plan.end != 0)).any(axis=0), _CLEARED, zero + 1)
    left = jnp.where(searching, plan.trials, 0).astype("int32")
    nothing = Search(first, zero + jnp.nan, jnp.ones_like(searching), 0 * left)
    start = _Trials(first, zero, zero, left, nothing)
    found = while_loop(lambda trials: anywhere(trials.left > 0), trial, start).found
    return at(found.alpha), found._replace(alpha=jnp.minimum(found.alpha, 1))


def remember(roots: Array, newest: Array) -> Array:
    """The roots of the last few merits, which unlike the merits cannot overflow."""
    return jnp.concatenate([newest[None], roots])[:-1]


def reference(merit: Array, roots: Array, unit: Array) -> Array:
    """The largest of those merits, in the `unit` of the newest, for a nonmonotone search."""
    if len(roots) == 1:  # and an empty array here breaks the calls to LAPACK in JAX 0.12
        return merit
    return jnp.maximum(merit, (roots[1:].max(axis=0) / unit) ** 2)
