"""Complementary pivots on a tableau, one in each lane.

Row i pairs two variables that are not negative: ξ, the distance that `x_i` has gone from where it
last stopped, and `w = ±F_i + t d_i`, with the sign of that motion. One of them is basic, and has
the row; the other is zero, and has column i. The last row is t. In one pair both are off the basis,
and there the variable that is entering has the row.

With a lower bound alone this is Lemke's (1965) method. Otherwise a variable can also reach a *cap*,
where it is replaced by its distance from that cap, and its partner changes sign. The cap of ξ is
the next bound, or the start. While `x_i` rests at a start between its bounds, `|F_i| ≤ t d_i`, so w
has the cap `2 t d_i`. A free row therefore needs no first basis, and M may be singular anywhere.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...lanes.ops import (
    all_but,
    anywhere,
    entry_of_each_lane,
    fenced,
    for_update,
    larger,
    max_of,
    while_loop,
)
from ...linalg.square import largest

RAY = -1
"""In place of the row that blocks, if none does."""


class Box(NamedTuple):
    """The bounds, with the start as their origin, and the motion of x within them."""

    lower: Array  # (n + 1, lanes)
    upper: Array  # (n + 1, lanes)
    anchor: Array  # (n + 1, lanes) where ξ is zero
    sign: Array  # (n + 1, lanes) the direction of ξ

    @property
    def reach(self) -> Array:
        ahead = jnp.where(self.sign > 0, self.upper, -self.lower)
        return jnp.where(self.anchor == 0, ahead, jnp.abs(self.anchor))

    @property
    def between(self) -> Array:
        return (self.anchor == 0) & (self.lower < 0) & (self.upper > 0)


class Tableau(NamedTuple):
    slopes: Array  # (n + 1, n, lanes) of each row's variable, in those off the basis
    column: Array  # (n + 1, lanes) the same, in the one that enters
    values: Array  # (n + 1, lanes)
    moving: Array  # (n + 1, lanes) whether a row's variable is ξ
    box: Box | None  # None if nothing has a cap
    blocking: Array  # (lanes,) the row that stops the entering variable first, or RAY
    pivots: Array  # (lanes,)


def covering(n: int, dtype: np.dtype, seed: int) -> np.ndarray:
    """d, and then the one of t's own row.

    No entries are related, so whatever ties M and q hold, there is none while t is positive. That
    is what keeps the method from cycling.
    """
    return np.append(1 + np.random.default_rng(seed).random(n), 1).astype(dtype)[:, None]


def noise(dtype: np.dtype) -> tuple[float, float]:
    """What may be rounding: in a value of the scaled problem, and as a share of a column."""
    return (1e-13, 1e-11) if jnp.finfo(dtype).bits == 64 else (2e-6, 1e-5)


def follow(
    slopes: Array, f: Array, moving: Array, d: np.ndarray, box: Box | None, limit: Array
) -> Tableau:
    """Lower t from one, where `w = f + d` must be positive, until the next row to block is its own.

    In the rows that are `moving` already, f is the value of ξ. It also ends on a ray, and
    after `limit` pivots.
    """
    n, values = len(f), jnp.pad(f, ((0, 1), (0, 0))) + d
    zero = jnp.zeros_like(limit)
    slopes, moving = jnp.pad(slopes, ((0, 1), (0, 0), (0, 0))), jnp.pad(moving, ((0, 1), (0, 0)))
    first = Tableau(slopes, 0 * values - d, values, moving, box, zero, zero)
    going = lambda t: (t.blocking != RAY) & (t.blocking < n) & (t.pivots < limit)
    turn = lambda t: _ratio_test(_pivot(t, d, going(t)), d)
    return while_loop(lambda t: anywhere(going(t)), turn, _ratio_test(first, d))


def _blocks(t: Tableau, d: np.ndarray) -> tuple[Array, Array, Array]:
    """Each row's distance from what it moves towards, its speed, and whether that is a cap."""
    if t.box is None:
        return t.values, -t.column, jnp.zeros((), bool)
    twice = 2 * d
    cap = jnp.where(t.moving, t.box.reach, jnp.where(t.box.between, twice * t.values[-1], jnp.inf))
    gap, speed = cap - t.values, t.column - jnp.where(t.moving, 0, twice * t.column[-1])
    capped = (speed > 0) & (gap < jnp.inf)
    capped &= (t.column >= 0) | (speed * t.values > -t.column * gap)
    return jnp.where(capped, gap, t.values), jnp.where(capped, speed, -t.column), capped


def _ratio_test(t: Tableau, d: np.ndarray) -> Tableau:
    """A little slack in each distance prefers a large pivot at a tie, and t to any other."""
    (gap, speed, _), (slack, least) = _blocks(t, d), noise(t.values.dtype)
    slacks = np.append(np.full(len(gap) - 1, slack), -slack).astype(gap.dtype)[:, None]
    rate = speed / larger(gap + slacks, jnp.full_like(gap, slack * slack))
    rate = jnp.where(speed > least * max_of(jnp.abs(t.column)), rate, 0)
    # A first row that stands for the ray wins against zeros.
    tiny = jnp.full_like(rate[:1], jnp.finfo(rate.dtype).tiny)
    return t._replace(blocking=largest(jnp.concatenate([tiny, rate])) - 1)


def _pivot(t: Tableau, d: np.ndarray, going: Array) -> Tableau:
    """The blocking variable leaves the basis, and its partner begins to enter."""
    n, always = len(t.values) - 1, t.pivots[0] >= 0
    going |= len(going) == 1  # a lone lane is, and XLA can then drop each choice by it
    p, stored = jnp.clip(t.blocking, 0, n - 1), functools.partial(for_update, always, t.values)
    # Products clear row and column p, since XLA would not vectorise a choice.
    kept = stored(lambda: all_but(jnp.where(going, p, -1), n + 1, t.values.dtype))

    def cross() -> tuple[Array, ...]:
        gap, speed, capped = _blocks(t, d)
        pick = lambda array, axis=0: entry_of_each_lane(array, p, axis)
        row, per_pivot = pick(t.slopes), jnp.where(going, -1 / pick(speed), 0)
        if t.box is not None:
            capped = pick(capped)
            twice = pick(jnp.where(t.moving, 0, 2 * d))
            row = jnp.where(capped, twice * t.slopes[-1] - row, row)
        return row, pick(t.slopes, 1), per_pivot, pick(row), pick(gap), capped

    row, partner, per_pivot, corner, gap, capped = fenced(always, cross)
    row = stored(lambda: (kept[:n] * row + (kept[:n] - 1)) * per_pivot)
    partner -= t.column * (corner * per_pivot)
    partner = jnp.where(going, jnp.where(capped, -partner, partner), t.column)
    at, box = (lax.iota("int32", n + 1)[:, None] == p) & going, t.box
    if box is not None:
        turns = at & capped
        anchor = jnp.where(turns & t.moving, box.anchor + box.sign * box.reach, box.anchor)
        box = box._replace(anchor=anchor, sign=lax.select(turns, -box.sign, box.sign))
    return Tableau(
        slopes=kept[:, None] * (kept[:n] * t.slopes - t.column[:, None] * row),
        column=kept * partner + (1 - kept),
        values=kept * (t.values - jnp.maximum(gap, 0) * per_pivot * t.column),
        moving=t.moving ^ at,
        box=box,
        blocking=t.blocking,
        pivots=t.pivots + going,
    )
