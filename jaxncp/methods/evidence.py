"""What the default stopping test knows about each row, beyond its value and its slopes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..lanes.ops import anywhere, max_abs, while_loop
from ..linalg.matrix import Table, largest_linked, largest_terms, magnitude_times
from ..linalg.scaling import balanced_columns, reciprocal
from ..problem import Lanes, Point

PROBE = 8
"""How many tolerances away F is probed. A parabola without a root shows from three on."""

LINKS = (32, 2**24)
"""How far a constant vouches: so many links, or this number over n. Each link costs a pass."""


class Rows(NamedTuple):
    """The m rows of F, followed by those of the user's own G less its nearer bound."""

    point: Point
    slopes: Table  # (m, n, lanes)
    values: Array  # (m, lanes)
    size: Array  # (m, lanes) of the terms, `|F'| |x|`
    constants: Array  # (m, lanes) the size of the value at the origin, or zero if it has none
    rough: Array  # (m, lanes) whether the slopes fail to predict a small change
    frozen: Array  # (m, lanes) whether that is because the value does not change at all


def observe(lanes: Lanes, x: Array, slopes: Table, size: Array, share: Array) -> Rows:
    """The rows at x, for a test that allows them this `share` of their size."""
    if lanes.affine:
        point, no = lanes.evaluate(x), jnp.zeros((), bool)
        return Rows(point, slopes, point.f, size, lanes.pooled(jnp.abs(lanes.affine.q)), no, no)
    # Unequal changes, so that they do not cancel in a difference of two unknowns.
    uneven = 0.5 + (0.618034 * jnp.arange(len(x), dtype=x.dtype)[:, None] + 0.5) % 1
    nearby = [lanes.project(x + sign * PROBE * share * uneven * x) for sign in (-1, 1)]
    point, origin, *probes = lanes.evaluate_each(x, lanes.origin, *nearby)

    def stacked(at: Point) -> Array:
        if at.own_g is None:
            return at.f
        bound = jnp.where(point.g - lanes.lower <= lanes.upper - point.g, lanes.lower, lanes.upper)
        return jnp.concatenate([at.f, at.own_g - bound])

    values, constants = stacked(point), jnp.abs(stacked(origin))
    allowed = 2 * share * size + 4 * jnp.finfo(x.dtype).eps * jnp.abs(values)
    rough = frozen = jnp.zeros((), bool)
    for probe in probes:
        moved = stacked(probe) - values
        off = ~(jnp.abs(moved - slopes.times(probe.x - x)) <= allowed) & jnp.isfinite(values)
        rough, frozen = rough | off, frozen | (off & (moved == 0))
    constants = jnp.where(constants < jnp.inf, constants, 0)
    return Rows(point, slopes, values, size, constants, rough, frozen)


def row_weights(lanes: Lanes, rows: Rows) -> Array:
    """Factors that balance the rows. Only with these can their constants or slopes be compared."""
    columns = balanced_columns(rows.slopes, jnp.broadcast_to(lanes.units, rows.point.x.shape))
    return reciprocal(magnitude_times(rows.slopes, columns))


def own_backing(rows: Rows) -> Array:
    """The share of each row's size that its own constant accounts for."""
    return jnp.minimum(rows.constants * reciprocal(rows.size), 1)


def backing(
    lanes: Lanes, rows: Rows, weights: Array, tight: Array, wanting: Callable[[Array], Array]
) -> Array:
    """The share of each row's size that any constants account for.

    A row that is `tight` passes its share on to its unknowns, and they to their other rows, each as
    far as its term matters there. An unknown on a bound is a constant itself. The shares spread
    while any lane is `wanting` more.

    A weak slope would thus vouch for an unknown that has slid far. So no row is backed by more than
    the largest constant that reaches it.
    """
    x, per_size, own = rows.point.x, reciprocal(rows.size), own_backing(rows)
    given = False if lanes.has_own_g else (x == lanes.lower) | (x == lanes.upper)
    weakest = lambda term, share: jnp.minimum(jnp.abs(term), share)
    capped = lambda shares, most: jnp.clip(most / weights * per_size, own, shares)

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        links, shares, most = carry
        # The columns first, since a slope over a tiny size can overflow.
        terms = rows.slopes.scaled(jnp.ones_like(per_size), x).scaled(per_size)
        of_x = jnp.where(given, 1, terms.T.over_rows(lax.max, weakest, jnp.where(tight, shares, 0)))
        wider = jnp.maximum(shares, terms.over_rows(lax.max, weakest, of_x))
        reached = largest_linked(terms, largest_linked(terms.T, jnp.where(tight, most, 0)))
        larger = jnp.maximum(most, reached)
        growing = ((wider > shares) | (larger > most)).any(axis=0)
        going = anywhere(growing & wanting(capped(wider, larger)))
        return jnp.where(going, links - 1, 0), wider, larger

    constants = rows.constants + magnitude_times(rows.slopes, jnp.where(given, jnp.abs(x), 0))
    start = jnp.int32(max(LINKS[0], LINKS[1] // len(x))), own, weights * constants
    shares = capped(*while_loop(lambda carry: carry[0] > 0, spread, start)[1:])
    if lanes.affine:
        return shares
    # A row that no constant reaches may have one that is hidden, as F can be 0/0 at the origin.
    largest = max_abs(rows.constants) * per_size
    return jnp.where(shares == 0, jnp.where(largest > 0, largest, 1), shares)


def _noise(size: Array, share: float) -> Array:
    """Data are often the end of a long computation. Only float64 has digits to spare for that."""
    return max(4 * float(jnp.finfo(size.dtype).eps), share / 16) * size


def most_rounding(lanes: Lanes, rows: Rows, share: float, nominal: float) -> Array | float:
    """A bound on `rounding` that is quick to find."""
    if not lanes.affine:
        return nominal
    largest = _noise(max_abs(jnp.maximum(rows.constants, 2 * rows.size)), share)
    return jnp.minimum(jnp.maximum(largest, share * rows.constants), nominal)


def _unresolved(rows: Rows, weights: Array, noise: Array, share: float, nominal: float) -> Array:
    """How far each unknown can move within the `noise` of some row.

    A weak slope makes that huge. So it is also found from the strongest slope of a column, in the
    balanced units that alone can tell which that is, and may exceed this only within the tolerance.
    """
    slopes, x = rows.slopes, rows.point.x
    ratio = lambda slope, noise: noise * reciprocal(jnp.abs(slope), 0)
    strong = largest_linked(slopes.T, weights * noise) * reciprocal(
        largest_terms(slopes.T, weights)
    )
    room = nominal / 32 / _noise(jnp.ones((), x.dtype), share)
    return jnp.minimum(slopes.T.over_rows(lax.max, ratio, noise), room * strong)


def rounding(
    lanes: Lanes, rows: Rows, weights: Array, backed: Array, share: float, nominal: float
) -> Array:
    """How much of each value may be rounding in the data, or inside F, up to `nominal`.

    The data are the constants, and in a linear problem the share of each row's size that is
    `backed` by them.
    """
    x = rows.point.x
    noise = _noise(
        jnp.maximum(rows.constants, 2 * backed * rows.size if lanes.affine else 0), share
    )
    through_x = magnitude_times(rows.slopes, _unresolved(rows, weights, noise, share, nominal))
    # That is cut to the most in any row that shares an unknown.
    largest = largest_linked(rows.slopes, largest_linked(rows.slopes.T, noise))
    # A row that holds no unknown is coupled to nothing, so no other may raise its share.
    alone = jnp.where(largest > 0, largest, largest.max(axis=0)).min(axis=0)
    of_data = jnp.where(through_x + rows.size > 0, jnp.minimum(through_x, largest), alone)
    if lanes.affine:
        # A cone's rows share their constants, so this excuses what is negligible beside a slip.
        return jnp.minimum(jnp.maximum(of_data, share * rows.constants), nominal)
    # Terms that cancel inside F show in no slope. Their rounding freezes the value, or is at least
    # small beside the constant. Nothing tells their size, so x is taken to have size one.
    room = jnp.inf if lanes.has_own_g else jnp.minimum(x - lanes.lower, lanes.upper - x)
    change = jnp.clip(room, 0, nominal / 32 * jnp.maximum(jnp.abs(x), 1))
    small = (jnp.abs(rows.values) <= 2 * PROBE * nominal * rows.constants) | (rows.constants == 0)
    hidden = jnp.where(rows.frozen | (rows.rough & small), magnitude_times(rows.slopes, change), 0)
    return jnp.minimum(jnp.maximum(of_data, hidden), nominal)
