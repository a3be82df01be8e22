"""Whether a point is a solution.

With a number for `tol`, the residual must not exceed it. By default the `rules` bound the backward
error of each row, and the forward error where the Newton matrix is regular. A quick test, which
takes no Jacobian, accepts most solutions by rules 1 and 5 alone.

The rows of a G of the user's own are judged like those of F.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..control import when
from ..linalg.matrix import Matrix
from ..linalg.vectors import max_abs, reduce_together
from ..precision import negligible, nominal_tolerance
from ..problem import Jacobians, Point, Problem
from . import rules
from .active import on_faces
from .conditioning import conditioning
from .fading import has_faded, may_have_faded
from .probes import PROBE, Probe, Rows, both_ways, linear_terms, observe, probe
from .tolerance import INFEASIBLE_FRACTION, REGULAR, loose, rows_hold, terms_of

LARGE = 256
"""From about this many unknowns, float32 can fail on a grid although each row holds to rounding."""

CLEAR = 0.2
"""A degenerate point passes the quick test only if its pivots exceed this power of ε."""


class Verdict(NamedTuple):
    point: Point
    residual: Array  # ()
    passes: Array  # ()
    rounding: Array  # () for a point that does not pass, whether all that is left may be rounding
    ill_conditioned: Array  # () whether its rows hold, but the precision cannot determine x
    faded: Array  # () whether its rows hold, but one only by underflow


class _Side(NamedTuple):
    """The rows of F, or of the user's own G."""

    rows: Rows
    slopes: Matrix
    is_equation: Array  # (n,) whether the row is in the Newton matrix
    linear: Array  # (n,) the terms that rule 1 counts
    steep: Array  # (n,) what counts as zero by rule 2
    hidden: Array  # (n,) and by rule 3


class _Forward(NamedTuple):
    seems_regular: Array  # () whether the smallest pivot of the Newton matrix exceeds rounding
    is_regular: Array  # () whether that pivot is so large that the matrix is surely regular
    is_small: Array  # () whether the forward error meets rules 6 and 7
    is_multiple: Array  # () whether x is a multiple root, where those rules do not apply
    matrix: Matrix  # the Jacobian, or with the user's own G the Newton matrix
    free: Array  # (n,) its rows that are equations


class Tests(NamedTuple):
    """The two parts of the default test that a form may replace."""

    allows_quick: Callable[[Problem, Array, Rows, Array], Array | bool]
    closely: Callable[[Problem, Point, list[Rows], Array], tuple[Array, Array]]


def judge(
    problem: Problem,
    x: Array,
    tol: Array | None,
    arrived: Array,
    stuck: Array,
    pivot: Array,
    tests: Tests | None = None,
    may_fade: Array | None = None,
) -> Verdict:
    """The test at x. `arrived`, `stuck` and `pivot` are as in the state of a solve.

    Rule 8 applies to the rows that `may_fade`. By default those are all, or none with a `tol`.
    """
    tests = tests or Tests(_is_well_conditioned, _by_all_rules)
    point, both = observe(problem, x)
    residual, eps, no = problem.residual(point), jnp.finfo(x.dtype).eps, jnp.zeros((), bool)
    holds = lambda zeros: rows_hold(problem, point, *zeros).all()
    if tol is None:
        quick = holds(map(_quick_zero, both)) & tests.allows_quick(problem, x, both[0], pivot)
        is_near = lambda: arrived | holds(negligible(x.dtype) * own.terms for own in both)
        closely = lambda: tests.closely(problem, point, both, stuck)
        in_doubt = lambda: when(stuck | is_near(), closely, (no, no))
        passes, ill_conditioned = when(~quick, in_doubt, (quick, no))
    else:
        passes = (residual <= tol) & (residual < jnp.inf) & (problem.project(x) == x).all()
        ill_conditioned = no
    faded = no
    if not problem.is_linear and (tol is None or may_fade is not None):
        level = may_have_faded(x, both[0]) & (True if may_fade is None else may_fade)
        faded = when(passes & level.any(), lambda: has_faded(problem, x, level), no)
    largest = lambda own: max_abs(jnp.where(own.constants < jnp.inf, own.constants, 0))
    rounding = lambda: holds(
        jnp.minimum(16 * eps * own.terms, INFEASIBLE_FRACTION * largest(own)) for own in both
    )
    is_rounding = when(~passes, rounding, no)
    return Verdict(point, residual, passes & ~faded, is_rounding, ill_conditioned, faded)


def _quick_zero(rows: Rows) -> Array:
    """Rules 1 and 5, by the row's own constant."""
    dtype = rows.terms.dtype
    limit = jnp.where(rows.constants > 0, nominal_tolerance(dtype) * rows.constants, jnp.inf)
    return rules.within_limit(negligible(dtype) * rows.terms, limit, rows.terms)


def _is_well_conditioned(problem: Problem, x: Array, rows: Rows, pivot: Array) -> Array | bool:
    """Whether rules 6 and 7 may be skipped.

    Rounding moves each unknown by about `ε max|x| / pivot`, which must be small beside the least.
    """
    if problem.functions.places or len(x) > LARGE:
        return False
    eps, is_weak = float(jnp.finfo(x.dtype).eps), _weakly_held(problem, x, rows).any()
    if problem.is_linear:  # weak rows may hide pivots that decay, but not after so large a one
        return pivot > jnp.where(is_weak, eps**CLEAR, eps ** REGULAR[0])
    pivot = jnp.where(is_weak, 0, pivot)
    sizes = jnp.abs(x) / problem.units
    inverses = jnp.where(problem.on_bound(x) | (x == 0), 0, 1 / sizes)
    most, per_least = reduce_together((jnp.maximum, sizes), (jnp.maximum, inverses))
    return jnp.finfo(x.dtype).eps * most * per_least <= nominal_tolerance(x.dtype) * pivot


def _weakly_held(problem: Problem, x: Array, rows: Rows) -> Array:
    """The rows that are on a bound or at zero, as pivots leave them, yet whose terms cancel."""
    is_zero = jnp.abs(rows.values) < loose(problem) * rows.terms
    is_left = problem.on_bound(x) | (x == 0) & (not problem.set.is_curved)
    return is_left & is_zero & (problem.lower < problem.upper)


def with_slopes(problem: Problem, x: Array, rows: Rows, slopes: Matrix) -> Rows:
    """The rows with their terms from a Jacobian. Entries on a bound count among the constants."""
    given, info = jnp.where(problem.on_bound(x), jnp.abs(x), 0), jnp.finfo(x.dtype)
    sizes = jnp.maximum(jnp.abs(x), info.tiny / info.eps)  # a smaller entry has lost its digits
    constants = rows.constants + problem.set.pooled(slopes.magnitude_times(given))
    return Rows(rows.values, terms_of(problem, slopes, sizes), constants)


def _by_all_rules(
    problem: Problem, point: Point, observed: list[Rows], stuck: Array
) -> tuple[Array, Array]:
    """Whether the point passes, and whether it fails only for being ill-conditioned."""
    x, no, jacobians = point.x, jnp.zeros((), bool), problem.inner_jacobians(point.x)
    slopes, zeros = [matrix for matrix in jacobians if matrix is not None], jnp.zeros_like(x)
    both = [with_slopes(problem, x, *pair) for pair in zip(observed, slopes, strict=True)]
    # A root may lie between a bound and the number next to it.
    of_gap = [] if problem.has_own_g else [stuck * 4 * jnp.finfo(x.dtype).eps * jnp.abs(x)]
    reach = of_gap[0] if of_gap else loose(problem) * both[1].terms
    held = (point.f >= 0) & (point.g - problem.lower <= reach)
    held |= (point.f <= 0) & (problem.upper - point.g <= reach)

    sides = []
    for k, is_equation in enumerate((~held, held)[: len(both)]):
        side = _Side(both[k], slopes[k], is_equation, both[k].terms, zeros, zeros)
        at = lambda distance, k=k: probe(problem, point, jacobians, k, distance * both_ways(x))
        sides.append(side if problem.is_linear else _probed(side, observed[k].terms, at, stuck))
    weak = _weakly_held(problem, x, both[0])
    forward = _forward_error(problem, point, jacobians, sides, weak)

    holds = lambda zeros: rows_hold(problem, point, *zeros, *of_gap).all()
    passes = holds(_allowed(problem, side, forward, stuck) for side in sides)
    refused = forward.seems_regular & ~forward.is_small
    if problem.is_linear and not problem.functions.places and len(x) <= LARGE:
        # If the rows pass the quick test, a pivot that may be rounding is no reason to refuse x.
        quickly = holds(map(_quick_zero, observed))
        passes, refused = passes | quickly, refused & (forward.is_regular | ~quickly)
    rows_do_hold = holds(_own_zero(problem, side, forward, stuck) for side in sides)
    blurred = no
    if not problem.functions.places:
        accurate = forward.is_small | refused
        unclear = lambda: rules.is_blurred(
            problem, both[0], forward.matrix, forward.free, weak, accurate
        )
        in_doubt = passes & ~forward.is_multiple & (~forward.is_regular | weak.any())
        blurred = when(in_doubt, unclear, no)
    ill_conditioned = refused & forward.is_regular & stuck & rows_do_hold
    return passes & ~refused & ~blurred, ill_conditioned | blurred


def _probed(side: _Side, measured: Array, at: Callable[..., Probe], stuck: Array) -> _Side:
    """With what probes show of a function. Rules 2 and 3 are tried only if a row needs them."""
    least, rows, far = negligible(measured.dtype), side.rows, at(PROBE)
    linear = linear_terms(rows.terms, jnp.abs(far.predicted).max(axis=0), far.bend.max(axis=0))
    linear = jnp.maximum(linear, measured)
    wanted = stuck & side.is_equation & ~(jnp.abs(rows.values) <= least * linear)
    by_last_digits = lambda: rules.last_digits(rows.values, at(2 * least).actual)
    steep = jnp.where(wanted, when(wanted.any(), by_last_digits, side.steep), 0)
    hidden = rules.hidden_rounding(at, rows, wanted & ~(jnp.abs(rows.values) <= steep))
    return side._replace(linear=linear, steep=steep, hidden=hidden)


def _own_zero(problem: Problem, side: _Side, forward: _Forward, stuck: Array) -> Array:
    """What counts as zero by rules 1 and 2."""
    loosely = stuck & (problem.is_linear | ~forward.is_regular)
    return jnp.maximum(rules.relative_to_terms(problem, side.linear, loosely), side.steep)


def _forward_error(
    problem: Problem, point: Point, jacobians: Jacobians, sides: list[_Side], weak: Array
) -> _Forward:
    """Rules 6 and 7. A value that rule 2 or 3 takes for rounding asks for no step."""
    x, eps, f = point.x, float(jnp.finfo(point.x.dtype).eps), sides[0]
    on_f, slopes, binds = f.is_equation.astype(x.dtype), jacobians.f, f.is_equation
    heeded = lambda s: s.is_equation & ~(jnp.abs(s.rows.values) <= s.steep + s.hidden)
    values = jnp.asarray(sum(jnp.where(heeded(side), side.rows.values, 0) for side in sides))
    terms = jnp.asarray(sum(jnp.where(side.is_equation, side.rows.terms, 0) for side in sides))
    if problem.set.is_curved:
        local = on_faces(problem, point, slopes)
        by_f, by_g = local.slopes(point)
        slopes, values = by_f.combined(slopes, by_g), local.law(x, values)
        terms = jax.tree.map(jnp.abs, by_f).times(terms[:, None])[:, 0]
        binds &= problem.set.pooled(jnp.abs(by_f.diagonal())) > 0  # rule 7 skips a slack cone
    if problem.has_own_g:
        matrix = slopes = jacobians.mixed(on_f, 1 - on_f)
    else:
        matrix = slopes.scaled(on_f, on_f).plus(1 - on_f)
    pivot, errors = conditioning(matrix, values, terms, x, problem.units)
    sizes = rules.sizes_across_set(problem, slopes, x) if problem.set.is_curved else x
    allowed = rules.allowed_errors(slopes, sizes, problem.units)
    small, multiple = (jnp.abs(errors) <= allowed).all(), jnp.zeros((), bool)
    if problem.set.is_curved:
        multiple = ~small & rules.is_touching(problem, x, errors, allowed)
    if not problem.is_linear:
        doubt = jacobians.f.magnitude_times(jnp.abs(errors).max(axis=0))
        moves = jnp.concatenate([rules.MAGNIFIED * errors, errors, -errors])
        bends = jnp.where(binds, probe(problem, point, jacobians, 0, moves).bend, 0)
        magnified, within = jnp.split(bends, [len(errors)])
        resolved = rules.is_resolved(f.rows, doubt, magnified)
        small &= resolved
        multiple |= ~small & rules.is_overstated(f.rows, doubt, within, resolved)
    pivot = jnp.where(multiple, 0, pivot)
    free = problem.has_own_g | (f.is_equation & ~weak)
    seems_regular, is_regular = pivot > eps ** REGULAR[1], pivot > eps ** REGULAR[0]
    return _Forward(seems_regular, is_regular, small, multiple, slopes, free)


def _allowed(problem: Problem, side: _Side, forward: _Forward, stuck: Array) -> Array:
    """What counts as zero by rules 1 to 5. Rule 5 is waived where the matrix determines x."""
    rows = side.rows
    rounding = negligible(side.linear.dtype) / 3
    noise, constants = rules.coupled_sizes(problem, side.rows, side.slopes, rounding)
    excuse = (stuck & ~forward.is_regular) * rules.redundant_rounding(problem, rows, noise)
    limit = rules.limit_by_constants(rows, noise, constants, excuse)
    own = _own_zero(problem, side, forward, stuck)
    zero = rules.within_limit(jnp.maximum(own, excuse), limit, rows.terms)
    is_determined = forward.seems_regular & forward.is_small & side.is_equation
    zero = jnp.where(is_determined, jnp.maximum(zero, own), zero)
    return jnp.where(side.hidden > 0, jnp.maximum(zero, side.hidden), zero)
