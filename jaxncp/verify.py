"""The verifier. Nothing else decides that a point is a solution, or which rows are on their bounds.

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

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .cones import Cones
from .control import when
from .linalg.matrix import Matrix, largest_terms, magnitude_times
from .linalg.scaling import largest_in_block, reciprocal
from .linalg.vectors import max_abs
from .problem import Jacobians, Linear, Point, Problem

PROBE = 2.0**-7
"""The share by which x moves to measure the terms of a row. A slope would overstate those of a
function that oscillates."""

MISS = 1 / 32
"""A value above this share of its row's constant is what a problem without a solution leaves."""

REGULAR = (1 / 3, 3 / 4)
"""With rows of size one, a least pivot above these powers of the machine precision shows that a
matrix is regular: for sure, and unless rounding has spread over several pivots."""


def negligible(dtype: Any) -> float:
    """The share of its terms that a row may be off. It is what one more Newton step gives."""
    return 3e-13 if jnp.finfo(dtype).bits == 64 else 3e-6


def nominal_tolerance(dtype: Any) -> float:
    """The largest residual that `tol=None` accepts on data of size one."""
    return 1e-9 if jnp.finfo(dtype).bits == 64 else 1e-4


def loose(problem: Problem) -> float:
    """The share once steps no longer help. A linear problem hides no rounding, so it gets less."""
    nominal = nominal_tolerance(problem.x0.dtype)
    return nominal / 10 if problem.is_linear and problem.x0.dtype == "float32" else nominal


def share(problem: Problem, stuck: Array) -> Array:
    dtype = problem.x0.dtype
    return jnp.where(stuck, loose(problem), dtype.type(negligible(dtype)))


def rounding_limits(problem: Problem) -> tuple[float, float]:
    """The share of a row's terms that is rounding, and the most of it that excuses another row."""
    dtype, error = problem.x0.dtype, getattr(problem.functions, "data_error", 0.0)
    nominal = nominal_tolerance(dtype)
    return max(negligible(dtype) / 3, error), nominal * (5 if error > nominal else 1)


def terms_of(problem: Problem, slopes: Matrix, x: Array) -> Array:
    """`|F'| |x|`. The rows of one cone share their largest."""
    terms = _pooled(problem, magnitude_times(slopes, jnp.abs(x)))
    return jnp.where(terms < jnp.inf, terms, 0)


def rows_hold(
    problem: Problem, point: Point, zero_f: Array | float, zero_g: Array | float = 0.0
) -> Array:
    """Whether each row holds, if values and gaps up to these sizes count as zero."""
    f, above, below = point.f, point.g - problem.lower, problem.upper - point.g
    if problem.cones is not None:
        f = problem.cones.unexcused(point.x, f, negligible(f.dtype))
    signed = ((f <= zero_f) | (above <= zero_g)) & ((f >= -zero_f) | (below <= zero_g))
    return point.finite & signed & (above >= -zero_g) & (below >= -zero_g)


class Verdict(NamedTuple):
    point: Point
    residual: Array  # ()
    passes: Array  # ()
    rounding: Array  # () for a point that does not pass, whether all that is left may be rounding


def judge(problem: Problem, x: Array, tol: Array | None, stuck: Array, pivot: Array) -> Verdict:
    """The test at x, where steps may be `stuck`. `pivot` is the Newton matrix's least, or zero."""
    point, rows = _observe(problem, x)
    residual, eps = problem.residual(point), jnp.finfo(x.dtype).eps
    holds = lambda zeros: rows_hold(problem, point, *zeros).all()
    is_near = lambda: holds(negligible(x.dtype) * own.terms for own in rows)
    if tol is None:
        passes = holds(map(_quick_zero, rows))
        closely = lambda: holds(_zeros(problem, point, rows, stuck, pivot))
        passes = when(~passes, lambda: when(stuck | is_near(), closely, passes), passes)
    else:
        passes = (residual <= tol) & (residual < jnp.inf) & (problem.project(x) == x).all()
    largest = lambda own: max_abs(jnp.where(own.constants < jnp.inf, own.constants, 0))
    rounding = lambda: holds(jnp.minimum(16 * eps * own.terms, MISS * largest(own)) for own in rows)
    return Verdict(point, residual, passes, when(~passes, rounding, passes))


class _Rows(NamedTuple):
    """Of F, or of the user's own G less its nearer bound."""

    values: Array  # (n,)
    terms: Array  # (n,)
    constants: Array  # (n,) the size of the value at the origin; inf if it has none


def _observe(problem: Problem, x: Array) -> tuple[Point, list[_Rows]]:
    """The point, and its rows. This takes no Jacobian, and F is compiled once for it."""

    def rows(values: Array, terms: Array, at_origin: Array) -> _Rows:
        constants = jnp.where(jnp.isnan(at_origin), jnp.inf, jnp.abs(at_origin))
        return _Rows(values, terms, _pooled(problem, constants))

    if isinstance(linear := problem.functions, Linear):
        point = problem.evaluate(x)
        return point, [rows(point.f, terms_of(problem, linear.matrix, x), linear.offset)]
    moves = jnp.concatenate([jnp.zeros((1, len(x)), x.dtype), PROBE * _uneven(x, 2)])
    points = lax.map(problem.evaluate, jnp.vstack([problem.project(x + moves * x), problem.origin]))
    point = jax.tree.map(lambda leaf: leaf[0], points)._replace(x=x)

    def measured(values: Array, bound: Array | float) -> _Rows:
        changes = jnp.abs(values[1:-1] - values[0]) / PROBE
        changes = jnp.where(changes < jnp.inf, changes, 0)
        return rows(values[0] - bound, jnp.maximum(*changes), values[-1] - bound)

    if points.own_g is None:
        return point, [measured(points.f, 0)]
    nearer = point.g - problem.lower <= problem.upper - point.g
    bound = jnp.where(nearer, problem.lower, problem.upper)
    return point, [measured(points.f, 0), measured(points.own_g, bound)]


def _uneven(like: Array, count: int) -> Array:
    """Rows of unrelated weights between ½ and 1 in size, whose changes to a row seldom cancel."""
    index = lax.iota("uint32", count * len(like)).reshape(count, -1) + 1
    mixed = index * index * jnp.uint32(0x9E3779B1)  # Knuth's multiplicative hash
    weights = (mixed >> 8).astype("int32").astype(like.dtype) / 2**24
    return jnp.where(weights < 0.5, weights - 1, weights)


def _quick_zero(rows: _Rows) -> Array:
    dtype = rows.terms.dtype
    cap = jnp.where(rows.constants > 0, nominal_tolerance(dtype) * rows.constants, jnp.inf)
    return _within(negligible(dtype) * rows.terms, cap, rows.terms)


def _within(zero: Array, cap: Array, terms: Array) -> Array:
    """`zero`, within a cap less the rounding of the terms, which can make a value zero by chance.

    If that leaves nothing, the row must hold by more than the others may be off.
    """
    cap -= jnp.finfo(terms.dtype).eps / 4 * terms
    return jnp.where(cap < 0, -zero, jnp.minimum(zero, cap))


def _zeros(
    problem: Problem, point: Point, both: list[_Rows], stuck: Array, pivot: Array
) -> list[Array]:
    """What counts as zero by all the rules, in F and in the gap between G and its bound."""
    x, eps = point.x, float(jnp.finfo(point.x.dtype).eps)
    on_bound = ((x == problem.lower) | (x == problem.upper)) & (not problem.has_own_g)
    # A row whose unknown is on a bound is no part of the Newton matrix.
    surely, likely = ((pivot > eps**power) & ~on_bound for power in REGULAR)
    jacobians = problem.inner_jacobians(x)
    probes = None if problem.is_linear else _probes(problem, point, jacobians.f)

    def zero(k: int, rows: _Rows, slopes: Matrix) -> Array:
        if probes is not None:
            moves, changes = probes.x - x, probes[1 + k] - point[1 + k]
            rows, hidden, crosses = _by_slopes(problem, rows, slopes, x, moves, changes)
        noise, backed = _of_coupled_rows(problem, rows, slopes, jnp.where(on_bound, x, 0))
        floor = stuck * jnp.minimum(noise, rounding_limits(problem)[1])
        is_rounding = (rows.terms < floor / MISS**2) | _is_contact(problem)
        most = jnp.maximum(share(problem, stuck) * rows.terms, is_rounding * floor)
        # An ill-conditioned matrix has large terms too, and then their rounding must be allowed.
        believed = likely * jnp.minimum(MISS * backed, 2 * eps * rows.terms)
        believed = jnp.maximum(believed, nominal_tolerance(x.dtype) * backed)
        own = jnp.where(rows.constants > noise / MISS / 2, MISS * rows.constants, jnp.inf)
        capped = _within(most, jnp.minimum(jnp.maximum(believed, floor), own), rows.terms)
        most = jnp.where(surely, jnp.maximum(capped, negligible(x.dtype) * rows.terms), capped)
        if probes is None:
            return most
        most = jnp.where(surely & crosses, jnp.maximum(most, jnp.abs(rows.values)), most)
        return jnp.where(stuck, jnp.maximum(most, hidden), most)

    zeros = list(map(zero, (0, 1), both, jacobians))  # type: ignore[arg-type]
    # A root may lie between a bound and the number next to it.
    return zeros if problem.has_own_g else [zeros[0], stuck * 4 * eps * jnp.abs(x)]


def _probes(problem: Problem, point: Point, slopes: Matrix) -> Point:
    """Three points: as far off as those of `_observe`, within the tolerance, and next to x."""
    x, uneven = point.x, _uneven(point.x, 1)[0] * point.x
    towards_root = -jnp.sign(point.f * slopes.diagonal()) * jnp.abs(x)
    moves = PROBE * uneven, loose(problem) / 2 * uneven, jnp.finfo(x.dtype).eps * towards_root
    return lax.map(problem.evaluate, problem.project(x + jnp.stack(moves)))


def _by_slopes(
    problem: Problem, rows: _Rows, slopes: Matrix, x: Array, moves: Array, changes: Array
) -> tuple[_Rows, Array, Array]:
    """What the slopes add, given the `changes` of the rows at the three `_probes`.

    1. The terms `|F'| |x|`, which no signs can cancel, if F is about linear up to the first.
    2. The rounding that is hidden inside F, as in `exp(x) − 1`, if F is not linear up to the second.
       Nothing tells the size of what has cancelled, so x is taken to be about one.
    3. Whether a row crosses zero by the third, and not by a jump, as it may beside a pole.
    """
    terms, nominal = terms_of(problem, slopes, x), nominal_tolerance(x.dtype)
    predicted = lax.map(slopes.times, moves[:2])
    far, near = jnp.abs(changes[:2] - predicted)
    believed = jnp.where(far <= PROBE / 8 * terms, jnp.maximum(rows.terms, terms), rows.terms)

    frozen = (changes[1] == 0) & (predicted[1] != 0)
    rough = ~(near <= nominal / 8 * terms) & (jnp.abs(rows.values) <= 16 * nominal * rows.constants)
    unit_terms = magnitude_times(slopes, jnp.maximum(jnp.abs(x), 1))
    hidden = negligible(x.dtype) * (unit_terms + jnp.nan_to_num(rows.constants, posinf=0))
    hidden = jnp.where((frozen | rough) & (unit_terms > 0), jnp.minimum(hidden, nominal), -jnp.inf)

    crosses = jnp.sign(rows.values + changes[2]) == -jnp.sign(rows.values)
    crosses &= jnp.abs(rows.values) <= negligible(x.dtype) * terms
    return rows._replace(terms=believed), hidden, crosses


def _of_coupled_rows(
    problem: Problem, rows: _Rows, slopes: Matrix, given: Array
) -> tuple[Array, Array]:
    """For each row, the rounding of those it is coupled to, and how large their constants are.

    The unknowns that are `given` by their bounds count as constants. Rows may differ in their
    units, so they are compared by their share of the terms, and by the change of x that they need.
    """
    constants = rows.constants + magnitude_times(slopes, jnp.abs(given))
    size = rows.terms + (constants if problem.is_linear else 0)
    noise = jnp.minimum(rounding_limits(problem)[0] * size, MISS**2 * constants)
    is_equation = jnp.abs(rows.values) < nominal_tolerance(size.dtype) * size
    backing = jnp.where(is_equation, jnp.minimum(constants / rows.terms, 1), 0)
    spread = lambda sizes: largest_in_block(slopes, _pooled(problem, sizes))
    length = _pooled(problem, largest_terms(slopes, problem.units))
    per_length = reciprocal(length, 0)
    cases = jnp.stack([backing, constants * per_length, noise, noise * per_length])
    backing, constants, noise, of_x = lax.map(spread, cases)
    backed = jnp.where(backing > 0, jnp.fmin(backing * rows.terms, length * constants), rows.terms)
    if not _is_contact(problem):
        noise = jnp.where(length > 0, jnp.minimum(noise, length * of_x), noise)
    if problem.is_linear:  # where a row that holds no unknown gets the least noise of any block
        least = jnp.where(length > 0, noise, jnp.inf).min()
        noise = jnp.where((length == 0) & (least < jnp.inf), least, noise)
    return noise, backed


def _is_contact(problem: Problem) -> bool:
    """Whether all rows are velocities in one unit, whose data may disagree."""
    return getattr(problem.functions, "data_error", 0) > 0


def _pooled(problem: Problem, sizes: Array) -> Array:
    return sizes if problem.cones is None else problem.cones.pooled(sizes)


def resolution(errors: Array, terms: Array, count: int) -> Array:
    """The size below which a value at a solution cannot be told from zero.

    That is the rounding of a sum of `count` terms, or more if the rows that should be zero show
    by their `errors` that the solution is less exact. float64 has digits to spare.
    """
    dtype, nominal = terms.dtype, nominal_tolerance(terms.dtype)
    least = 4 * negligible(dtype) if dtype == "float64" else min(count, 8) * jnp.finfo(dtype).eps
    seen = jnp.where(jnp.abs(errors) < nominal * terms, jnp.abs(errors) / terms, 0).max(initial=0)
    return jnp.clip(4 * seen, least, nominal / 4) * terms


@jax.jit
def held_rows(
    point: Point, jacobians: Jacobians, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The rows of a solution that F presses against their lower bound, and against their upper.

    A degenerate row, on its bound with an F that cannot be told from zero, is not held: a contact
    that just touches counts as closed. That keeps a redundant set of contacts in play.
    """
    (x, f, _), g, (jf, jg) = point, point.g, jacobians
    loosest, ones = 2 * nominal_tolerance(x.dtype), jnp.ones_like(x)
    terms = magnitude_times(jf, jnp.abs(x))
    gap = jnp.where(f < 0, upper - g, g - lower)  # to the bound that F pushes towards
    # A loose `tol` leaves both a gap and a value. They compare as the changes of x that close them.
    if jg is not None:
        gap = (gap - loosest * magnitude_times(jg, jnp.abs(x))) / magnitude_times(jg, ones)
    beside_gap = loosest * terms + gap * magnitude_times(jf, ones)
    count = -(-max(leaf.size for leaf in jax.tree.leaves(jf)) // len(x))
    on_bound = resolution(jnp.where(gap > 0, f, 0), terms, count)
    pressed = jnp.abs(f) > jnp.where(gap > 0, beside_gap, on_bound)
    at_upper = pressed & (f < 0)
    return (pressed | (lower == upper)) & ~at_upper, at_upper


def held_contacts(
    cones: Cones, impulse: Array, velocity: Array, terms: Array, error: Array | float
) -> tuple[Array, Array]:
    """The contacts of a solution that open, and the speed that each cannot tell from zero.

    `error` is the residual that a number for `tol` has left.
    """
    normal = lambda rows: cones.parts(rows)[0][:, 0]
    pushes, opening = normal(impulse) > 0, normal(velocity)
    zero = resolution(jnp.where(pushes, opening, 0), normal(cones.pooled(terms)), 8) + 4 * error
    return ~pushes & (opening > zero), zero
