"""Lemke's method on the problems in the lanes: scale, pivot, and refine what the tableau gives."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...lanes.ops import anywhere, fenced, matvec, max_of, when
from ...linalg.matrix import largest_terms
from ...linalg.scaling import reciprocal
from ...problem import Lanes, Point
from ..options import Lemke, Options
from . import basis, tableau
from .certificate import prove_infeasible
from .tableau import RAY, Box

FARTHEST = (0.4, 32)
"""Beyond the inverse of this power of the precision, a path in so many unknowns may only have
followed its rounding. That grows as n², so a path in fewer is believed as much farther."""


class Pivoted(NamedTuple):
    x: Array  # (n, lanes) the end of the path if it has `arrived`, and otherwise the origin
    arrived: Array  # (lanes,) whether t reached zero
    exhausted: Array  # (lanes,) whether the pivots ran out
    infeasible: Array  # (lanes,)
    certificate: Array  # (n, lanes) zero unless `infeasible`

    @classmethod
    def nowhere(cls, x: Array) -> "Pivoted":
        no = jnp.zeros(x.shape[-1], bool)
        return cls(x, no, no, no, jnp.zeros_like(x))


def pivot_limit(n: int) -> int:
    """In `Auto`. A path is seldom longer than 2 n, but can be exponentially long."""
    return 50 + 8 * n


def pivot(
    lanes: Lanes, options: Options, wanted: Array, path: int, near: Point | None = None
) -> Pivoted:
    """Follow a path from a corner or the origin. Each number names another one.

    If the bounds are one-sided, it can instead begin in the basis of a point that it is `near`.
    """
    one_sided, n = options.one_sided, len(lanes.x0)
    start = jnp.broadcast_to(lanes.lower, lanes.x0.shape) if one_sided else lanes.origin
    matrix, free = lanes.jacobians(start).f, lanes.lower < lanes.upper
    once = functools.partial(fenced, anywhere(wanted))  # or XLA repeats each sum in every row
    hint = jnp.where(free, lanes.units, 0)
    weights = lambda: jnp.where(free, reciprocal(largest_terms(matrix, hint)), 0)
    f, rows = once(lambda: (lanes.evaluate(start).f, weights()))
    sign: Array | float = 1.0
    if not one_sided:
        falls = (start == lanes.upper) | ((start > lanes.lower) & (f > 0))
        sign = jnp.where(falls, -jnp.ones_like(f), 1)
    rows, columns = sign * rows, sign * reciprocal(once(lambda: largest_terms(matrix.T, rows)))
    slopes = jnp.broadcast_to(matrix.scaled(rows, columns).dense(), (n, *f.shape))
    f, moving = rows * f, jnp.zeros(f.shape, bool)
    if near is not None:
        inside = wanted & (near.x > start) & (near.x - start >= columns * rows * near.f)
        slopes, f, left, _ = reached = basis.enter(slopes, f, inside)
        # From a part of a regular basis, the path could end at a solution that is not near.
        moving, wanted = inside & ~left, wanted & ~reached.needs_pairs()
    size = once(lambda: max_of(jnp.where(moving | (f < 0), jnp.abs(f), 0)))
    size = jnp.where(size > 0, 2 * size, 1)

    box, last = None, lambda vector: jnp.pad(vector, ((0, 1), (0, 0)))
    if not one_sided:
        gaps = [(bound - start) / (size * jnp.abs(columns)) for bound in (lanes.lower, lanes.upper)]
        # A bound so far away stands for none, and a ray should not end in a solution on it.
        gaps = [
            jnp.where(abs(gap) * jnp.finfo(f.dtype).eps > 1, gap * jnp.inf, gap) for gap in gaps
        ]
        box = Box(*map(last, (*gaps, jnp.zeros_like(f), sign)))
    limit = options.max_steps if isinstance(options.method, Lemke) else pivot_limit(n)
    limit = jnp.where(wanted, limit, 0).astype("int32")
    end = tableau.follow(slopes, f / size, moving, tableau.covering(n, f.dtype, path), box, limit)

    moving, rest = end.moving[:n], start
    if end.box is not None:
        anchor, turned = end.box.anchor[:n], sign * end.box.sign[:n]
        rest = jnp.where(anchor > 0, lanes.upper, jnp.where(anchor < 0, lanes.lower, start))
        rows, columns = turned * rows, turned * columns

    def corrected(steps: Array, error: Array, along_column: Array | float) -> Array:
        """The steps ξ, less the cause of an `error` in the rows of F that should be zero."""
        change = once(lambda: matvec(end.slopes, jnp.where(moving, rows * error, 0)))
        change -= end.column * (change[n] * along_column)
        return jnp.where(moving, steps - change[:n], 0)

    def point() -> Array:
        per_t = 1 / end.column[n]
        values = end.values - end.column * (end.values[n] * per_t)
        steps = once(lambda: jnp.where(moving, size * values[:n], 0))
        steps = corrected(steps, once(lambda: lanes.evaluate(rest + columns * steps).f), per_t)
        # A degenerate entry comes out as rounding, which a row without a constant would not pass.
        steps = jnp.where(steps > jnp.finfo(f.dtype).eps * 8 * size, steps, 0)
        return lanes.project(rest + columns * steps)

    def proof() -> tuple[Array, Array]:
        steps = jnp.where(moving, end.column[:n], 0)
        steps = jnp.maximum(corrected(steps, matrix.times(columns * steps), 0.0), 0)
        steps = jnp.where(steps > 2 * jnp.finfo(f.dtype).eps * max_of(steps), steps, 0)
        fewer = jnp.maximum(FARTHEST[1] / free.sum(axis=0, dtype=f.dtype), 1)
        farthest = float(jnp.finfo(f.dtype).eps) ** -FARTHEST[0] * fewer**2
        foot = rest + columns * jnp.where(moving, size * jnp.minimum(end.values[:n], farthest), 0)
        return prove_infeasible(lanes, foot, columns * steps, jnp.abs(columns), ray)

    arrived, ray = wanted & (end.blocking == n), wanted & (end.blocking == RAY)
    x = point()
    proved = when(ray, proof, (jnp.zeros_like(ray), jnp.zeros_like(x)))
    return Pivoted(jnp.where(arrived, x, lanes.origin), arrived, wanted & ~arrived & ~ray, *proved)
