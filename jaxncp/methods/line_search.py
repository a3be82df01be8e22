"""Step 4 of algorithm 2.9: backtracking."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..lanes.ops import select, while_loop
from ..problem import Point


class Search(NamedTuple):
    point: Point  # the last one tried
    merit: Array  # (lanes,) there
    alpha: Array  # (lanes,) its step size
    failed: Array  # (lanes,)
    evaluations: Array  # (lanes,)


def trials_to_rounding(shrink: float, dtype: jnp.dtype) -> int:
    """How many trials it takes for the step size to fall below the machine precision."""
    return math.ceil(math.log(jnp.finfo(dtype).eps) / math.log(shrink))


def merit(h: Array, point: Point) -> Array:
    """θ of (1.4), or `nan` at a point where a value that H does not use is not finite."""
    return 0.5 * jnp.where(point.finite, h * h, jnp.nan).sum(axis=0)


def backtrack(
    point_at: Callable[[Array], Point],
    merit_at: Callable[[Point], Array],
    start: Point,
    reference: Array,
    searching: Array,
    *,
    decrease: float,
    shrink: float,
    trials: int,
) -> Search:
    """The first `α = shrink**i` with `θ(point_at(α)) ≤ (1 − decrease α) reference`, (2.24)."""

    def trial(search: Search) -> Search:
        alpha = jnp.where(search.failed, shrink * search.alpha, search.alpha)
        point = select(search.failed, point_at(alpha), search.point)
        value = merit_at(point)
        # The second test is implied, except that 1 − decrease α rounds to one for a small α.
        accepted = (value <= (1 - decrease * alpha) * reference) & (value < reference)
        return Search(
            point, value, alpha, search.failed & ~accepted, search.evaluations + search.failed
        )

    first = Search(
        start,
        reference,
        jnp.full_like(reference, 1 / shrink),
        searching,
        jnp.zeros_like(searching, "int32"),
    )
    return while_loop(lambda s: (s.failed & (s.evaluations < trials)).any(), trial, first)


def remember(merits: Array, newest: Array) -> Array:
    """The last few merits, whose largest is the reference of a nonmonotone search."""
    return jnp.concatenate([newest[None], merits[:-1]])
