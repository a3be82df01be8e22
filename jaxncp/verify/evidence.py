"""What the verifier finds out about each row: its terms, its constant, and its rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..control import while_loop
from ..linalg.matrix import Matrix, largest_terms
from ..linalg.scaling import REACH, balanced_columns, largest_in_block, reciprocal
from ..linalg.vectors import larger
from ..machine import over_few
from ..problem import Linear, Point, Problem
from .tolerance import MISS, loose, negligible, nominal_tolerance, pooled, rounding_limits, terms_of

PROBE = 2.0**-7
"""The share by which x moves to measure the terms of a row. A slope would overstate those of a
function that oscillates."""


class Rows(NamedTuple):
    """Of F, or of the user's own G less its nearer bound."""

    values: Array  # (n,)
    terms: Array  # (n,)
    constants: Array  # (n,) the size of the value at the origin; inf if it has none


def observe(problem: Problem, x: Array) -> tuple[Point, list[Rows]]:
    """The point, and its rows. This takes no Jacobian, and F is compiled once for it."""

    def rows(values: Array, terms: Array, at_origin: Array) -> Rows:
        constants = jnp.where(jnp.isnan(at_origin), jnp.inf, jnp.abs(at_origin))
        return Rows(values, terms, pooled(problem, constants))

    if isinstance(linear := problem.functions, Linear):
        point = problem.evaluate(x)
        return point, [rows(point.f, terms_of(problem, linear.matrix, x), linear.offset)]
    moves = jnp.concatenate([jnp.zeros((1, len(x)), x.dtype), PROBE * uneven(x, 2)])
    points = over_few(
        problem.evaluate, jnp.vstack([problem.project(x + moves * x), problem.origin])
    )
    point = jax.tree.map(lambda leaf: leaf[0], points)._replace(x=x)

    def measured(values: Array, bound: Array | float) -> Rows:
        changes = jnp.abs(values[1:-1] - values[0]) / PROBE
        changes = jnp.where(changes < jnp.inf, changes, 0)
        return rows(values[0] - bound, jnp.maximum(*changes), values[-1] - bound)

    if points.own_g is None:
        return point, [measured(points.f, 0)]
    nearer = point.g - problem.lower <= problem.upper - point.g
    bound = jnp.where(nearer, problem.lower, problem.upper)
    return point, [measured(points.f, 0), measured(points.own_g, bound)]


def uneven(like: Array, count: int) -> Array:
    """Rows of unrelated weights between ½ and 1 in size, whose changes to a row seldom cancel."""
    index = lax.iota("uint32", count * len(like)).reshape(count, -1) + 1
    mixed = index * index * jnp.uint32(0x9E3779B1)  # Knuth's multiplicative hash
    weights = (mixed >> 8).astype("int32").astype(like.dtype) / 2**24
    return jnp.where(weights < 0.5, weights - 1, weights)


class Sloped(NamedTuple):
    """Rows with what their Jacobian shows. A linear problem needs neither of the last two."""

    rows: Rows
    slopes: Matrix
    hidden: Array | None = None  # (n,) the rounding that is hidden inside a row, or −inf
    crosses: Array | None = None  # (n,) whether the row changes its sign next to x


def with_slopes(problem: Problem, point: Point, both: list[Rows]) -> list[Sloped]:
    x, jacobians = point.x, problem.inner_jacobians(point.x)
    if problem.is_linear:
        return [Sloped(both[0], jacobians.f)]
    probes = _probe(problem, point, jacobians.f)
    changes = probes.f - point.f, probes.g - point.g
    return [
        _by_slopes(problem, rows, slopes, x, probes.x - x, change)
        for rows, slopes, change in zip(both, jacobians, changes, strict=False)
        if slopes is not None
    ]


def _probe(problem: Problem, point: Point, slopes: Matrix) -> Point:
    """Three points: as far off as those of `observe`, within the tolerance, and next to x."""
    x, mixed = point.x, uneven(point.x, 1)[0] * point.x
    towards_root = -jnp.sign(point.f * slopes.diagonal()) * jnp.abs(x)
    moves = PROBE * mixed, loose(problem) / 2 * mixed, jnp.finfo(x.dtype).eps * towards_root
    return over_few(problem.evaluate, problem.project(x + jnp.stack(moves)))


def _by_slopes(
    problem: Problem, rows: Rows, slopes: Matrix, x: Array, moves: Array, changes: Array
) -> Sloped:
    """What the slopes add, given the `changes` of the rows at the three points of `_probe`.

    1. The terms `|F'| |x|`, which no signs can cancel, if F is about linear up to the first.
    2. The rounding that is hidden inside F, as in `exp(x) − 1`, if F is not linear up to the
       second. Nothing tells the size of what has cancelled, so x is taken to be about one.
    3. Whether a row crosses zero by the third, and not by a jump, as it may beside a pole.
    """
    terms, nominal = terms_of(problem, slopes, x), nominal_tolerance(x.dtype)
    predicted = over_few(slopes.times, moves[:2])
    far, near = jnp.abs(changes[:2] - predicted)
    believed = jnp.where(far <= PROBE / 8 * terms, jnp.maximum(rows.terms, terms), rows.terms)

    frozen = (changes[1] == 0) & (predicted[1] != 0)
    rough = ~(near <= nominal / 8 * terms) & (jnp.abs(rows.values) <= 16 * nominal * rows.constants)
    unit_terms = slopes.magnitude_times(jnp.maximum(jnp.abs(x), 1))
    hidden = negligible(x.dtype) * (unit_terms + jnp.nan_to_num(rows.constants, posinf=0))
    hidden = jnp.where((frozen | rough) & (unit_terms > 0), jnp.minimum(hidden, nominal), -jnp.inf)

    crosses = jnp.sign(rows.values + changes[2]) == -jnp.sign(rows.values)
    crosses &= jnp.abs(rows.values) <= negligible(x.dtype) * terms
    return Sloped(rows._replace(terms=believed), slopes, hidden, crosses)


def of_coupled_rows(
    problem: Problem, rows: Rows, slopes: Matrix, given: Array
) -> tuple[Array, Array]:
    """For each row, the rounding of those it is coupled to, and how large their constants are.

    `given` has the sizes of the unknowns on their bounds, which count as constants. Rows may differ
    in units, so they are compared by their share of the terms and by the change of x they need.
    """
    constants = rows.constants + slopes.magnitude_times(given)
    size = rows.terms + (constants if problem.is_linear else 0)
    # Terms that dwarf their constant may be those of a point that has run off.
    noise = jnp.minimum(rounding_limits(problem)[0] * size, MISS**2 * constants)
    # The share of an equation's terms that its constant accounts for falls as x runs off.
    is_equation = jnp.abs(rows.values) < nominal_tolerance(size.dtype) * size
    backing = jnp.where(is_equation, jnp.minimum(constants / rows.terms, 1), 0)
    spread = lambda sizes: pooled(problem, largest_in_block(slopes, pooled(problem, sizes)))
    length = pooled(problem, slopes.magnitude_times(balanced_columns(slopes, problem.units)))
    per_length = reciprocal(length, 0)
    cases = jnp.stack([backing, constants * per_length, noise, noise * per_length])
    backing, constants, noise, of_x = over_few(spread, cases)
    backed = jnp.where(backing > 0, jnp.fmin(backing * rows.terms, length * constants), rows.terms)
    if not problem.data_error:
        noise = jnp.where(length > 0, jnp.minimum(noise, length * of_x), noise)
    if problem.is_linear:  # where a row that holds no unknown gets the least noise of any block
        least = jnp.where(length > 0, noise, jnp.inf).min()
        noise = jnp.where((length == 0) & (least < jnp.inf), least, noise)
    return noise, backed


def hold_only_rounding(rows: Rows, slopes: Matrix, floor: Array) -> Array:
    """The rows whose terms are so small that the `floor` of their block may excuse them.

    The floor compares rows in balanced units, which a matrix with zeros on its diagonal may not
    have. There a row must also be within reach of rounding by a rule that no units alter. A row
    cannot tell an unknown more finely than its own rounding, and that error enters the other rows
    of the unknown. If it is all that one of them holds, it spreads on from there.
    """
    size = rows.terms + jnp.nan_to_num(rows.constants, posinf=0)
    own, is_tiny = negligible(size.dtype) / 3 * size, rows.terms < floor / MISS**2
    per_slope = lambda entry, noise: noise * reciprocal(jnp.abs(entry), 0)

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, old = carry
        of_x = slopes.T.over_rows(larger, per_slope, jnp.where(old, jnp.maximum(floor, own), own))
        new = old | (is_tiny & (slopes.magnitude_times(of_x) >= MISS * size))
        return jnp.where((new != old).any(), left - 1, 0), new

    is_empty = largest_terms(slopes) == 0
    known = is_tiny & (is_empty | (is_empty | (slopes.diagonal() != 0)).all())
    first = (is_tiny != known).any() * jnp.int32(REACH), known
    return while_loop(lambda carry: carry[0] > 0, spread, first)[1]
