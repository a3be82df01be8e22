"""Whether a point is a solution.

With a number for `tol`, the residual must not exceed it. By default the test states a backward
error: a success solves exactly a problem in which each row of F differs from the given one by at
most a share of that row's own terms, or by the rounding of the rows that it is coupled to.

1. The terms of a linear row are `|M| |x|`. Those of a function are measured by moving x a little.
2. A value counts as zero if it is a `negligible` share of its terms, or once steps no longer help,
   a `loose` share.
3. Once steps no longer help, so does the rounding of the rows that it is coupled to, up to a small
   absolute cap. That is for rows which hold nothing but rounding, as in a body at rest.
4. Unless the Newton matrix is regular, x may have run off along a ray, to where any value is small
   beside its terms. So a value must also be small beside the constants, the values at the origin.

A quick test, which takes no Jacobian, accepts most solutions by rule 2 and a row's own constant.
The rows of a G of the user's own are judged like those of F. A friction cone excuses the slip that
its law allows, as a bound excuses F.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..control import when
from ..linalg.vectors import max_abs
from ..problem import Point, Problem
from .evidence import Rows, Sloped, hold_only_rounding, observe, of_coupled_rows, with_slopes
from .tolerance import (
    MISS,
    REGULAR,
    negligible,
    nominal_tolerance,
    rounding_limits,
    rows_hold,
    share,
)


class Verdict(NamedTuple):
    point: Point
    residual: Array  # ()
    passes: Array  # ()
    rounding: Array  # () for a point that does not pass, whether all that is left may be rounding


def judge(problem: Problem, x: Array, tol: Array | None, stuck: Array, pivot: Array) -> Verdict:
    """The test at x, where steps may be `stuck`. `pivot` is the Newton matrix's least, or zero."""
    point, rows = observe(problem, x)
    residual, eps = problem.residual(point), jnp.finfo(x.dtype).eps
    holds = lambda zeros: rows_hold(problem, point, *zeros).all()
    is_near = lambda: holds(negligible(x.dtype) * own.terms for own in rows)
    if tol is None:
        surely = _is_regular(problem, x, pivot)[0]
        passes = holds(_quick_zero(own, surely) for own in rows)
        closely = lambda: _holds_closely(problem, point, rows, stuck, pivot)
        passes = when(~passes, lambda: when(stuck | is_near(), closely, passes), passes)
    else:
        passes = (residual <= tol) & (residual < jnp.inf) & (problem.project(x) == x).all()
    largest = lambda own: max_abs(jnp.where(own.constants < jnp.inf, own.constants, 0))
    rounding = lambda: holds(jnp.minimum(16 * eps * own.terms, MISS * largest(own)) for own in rows)
    return Verdict(point, residual, passes, when(~passes, rounding, passes))


def _is_regular(problem: Problem, x: Array, pivot: Array) -> list[Array]:
    """The rows that are part of a Newton matrix which is surely regular, and likely so."""
    eps = float(jnp.finfo(x.dtype).eps)
    return [(pivot > eps**power) & ~problem.on_bound(x) for power in REGULAR]


def _quick_zero(rows: Rows, is_regular: Array) -> Array:
    dtype, is_capped = rows.terms.dtype, (rows.constants > 0) & ~is_regular
    cap = jnp.where(is_capped, nominal_tolerance(dtype) * rows.constants, jnp.inf)
    return _within(negligible(dtype) * rows.terms, cap, rows.terms)


def _within(zero: Array, cap: Array, terms: Array) -> Array:
    """`zero`, within a cap less the rounding of the terms, which can make a value zero by chance.

    If that leaves nothing, the row must hold by more than the others may be off.
    """
    cap -= jnp.finfo(terms.dtype).eps / 4 * terms
    return jnp.where(cap < 0, -zero, jnp.minimum(zero, cap))


def _holds_closely(
    problem: Problem, point: Point, both: list[Rows], stuck: Array, pivot: Array
) -> Array:
    """The test by all the rules, of F and of the gap between G and its bound."""
    x, eps = point.x, float(jnp.finfo(point.x.dtype).eps)
    given = jnp.where(problem.on_bound(x), jnp.abs(x), 0)
    surely, likely = _is_regular(problem, x, pivot)

    def zero(found: Sloped) -> Array:
        rows, slopes, hidden, crosses = found
        noise, backed = of_coupled_rows(problem, rows, slopes, given)
        # Rules 2 and 3. Only a row with tiny terms is excused by others, unless its data err.
        floor = stuck * jnp.minimum(noise, rounding_limits(problem)[1])
        is_rounding = problem.data_error > 0 or hold_only_rounding(rows, slopes, floor)
        most = jnp.maximum(share(problem, stuck) * rows.terms, is_rounding * floor)
        # Rule 4. An ill-conditioned matrix has large terms too, whose rounding must be allowed.
        believed = likely * jnp.minimum(MISS * backed, 2 * eps * rows.terms)
        believed = jnp.maximum(believed, nominal_tolerance(x.dtype) * backed)
        # A constant that is itself about as small as rounding sets no cap. Nor does one of
        # contact, where it is often the small difference of two bodies' speeds.
        sets_cap = (rows.constants > noise / MISS / 2) & (not problem.data_error)
        own = jnp.where(sets_cap, MISS * rows.constants, jnp.inf)
        capped = _within(most, jnp.minimum(jnp.maximum(believed, floor), own), rows.terms)
        most = jnp.where(surely, jnp.maximum(capped, negligible(x.dtype) * rows.terms), capped)
        if hidden is None or crosses is None:
            return most
        most = jnp.where(surely & crosses, jnp.maximum(most, jnp.abs(rows.values)), most)
        return jnp.where(stuck, jnp.maximum(most, hidden), most)

    def quick_zero(found: Sloped) -> Array:
        constants = found.rows.constants + found.slopes.magnitude_times(given)
        return _quick_zero(found.rows._replace(constants=constants), surely)

    sloped = with_slopes(problem, point, both)
    # A root may lie between a bound and the number next to it.
    of_gap = [] if problem.has_own_g else [stuck * 4 * eps * jnp.abs(x)]
    holds = lambda rule: rows_hold(problem, point, *map(rule, sloped), *of_gap).all()
    if problem.is_linear or not problem.functions.places:
        return holds(zero)
    # Among thousands of rows, some terms cancel in every probe. The slopes alone set that right.
    passes = holds(quick_zero)
    return when(~passes, lambda: holds(zero), passes)
