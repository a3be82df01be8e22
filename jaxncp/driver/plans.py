"""The plan of passes for each kind of problem. This is the one place that chooses an algorithm."""

import functools

from ..methods.options import Options, stages_of
from ..passes import interior
from ..passes.cone import proximal
from ..passes.minimise import minimise
from ..passes.newton.attempt import attempt
from ..passes.newton.equation import has_inside
from ..passes.newton.restarts import Attempt
from ..passes.paper import conditions
from ..passes.paper.descent import descend
from ..passes.pivoting import lemke, programs, reduced, tableau
from ..passes.state import State, stay
from ..passes.sweeps import sweep
from ..passes.tatonnement import tatonnement
from ..problem import Problem
from ..program import Conditions
from ..schedule import members
from ..statuses import Stage
from .rounds import Plan, job_of

PIVOT_SIZES = (96, 2048)
"""The largest n at which `Auto` pivots before it tries Newton-min, and at which it pivots at all.

A pivot takes a pass over the matrix, and a factorisation does the work of many in the cache.
"""

SADDLES = 4
"""The pairs of Newton attempts that follow a pass on a quadratic program, if it is not convex."""

INTERIOR_SIZE = 48
"""Up to this size smoothing solves what the central path would, which then need not be compiled."""


def plan_for(problem: Problem, options: Options) -> Plan:
    """The passes in order, each with its variant. A solve ends at the first point that passes."""
    stages, functions, n = stages_of(options.method), problem.functions, len(problem.x0)
    if not stages:
        return ((_descend_sparsely if functions.places else descend, 0),)
    warm = [(stay, 0)] * options.warm
    if problem.cones is not None:
        count = len(proximal.ATTEMPTS) if Stage.RESTARTS in stages else 1
        return (*warm, *((proximal.attempt, k) for k in range(count)))

    polished = lambda variant: [(attempt, variant), (attempt, Attempt.POLISH)]
    newton, refine = polished(Attempt.NEWTON), polished(Attempt.REFINE)
    if problem.is_linear and problem.players is not None:  # each round may leave one more saddle
        newton, refine = newton + refine * SADDLES, refine * SADDLES
    sweeps = [(sweep, 0)] * _sweeps_pay(problem)
    descents = [[(minimise, k), *refine] for k in range(2)]
    is_program = isinstance(functions, Conditions)
    pivot = programs.pivot_on_conditions if is_program else lemke.pivot
    paths = range(1, tableau.PATHS if options.one_sided else 2)
    later_paths = [each for path in paths for each in [(pivot, path), *refine]]
    if stages == (Stage.PIVOTING,):
        return (pivot, 0), *refine, *later_paths
    if may_pivot(options, n) and problem.is_linear and not functions.places:
        dual = []
        if isinstance(functions, Conditions) and functions.reduced is not None:
            is_plain = not (functions.equations or any(functions.limits))
            dual = [(programs.pivot_on_dual if is_plain else reduced.pivot_on_reduced, 0)]
        first = [(pivot, 0)] if n <= PIVOT_SIZES[0] else sweeps
        plan = [*warm, *dual, *first, *newton, *later_paths]
        plan += [(attempt, Attempt.SADDLE)] * is_program
    elif problem.has_one_cost:
        plan = [(stay, 0), *descents[0], *descents[1] * 2, *newton]
    else:
        plan = [*sweeps, *newton, *(descents[0] + descents[1]) * problem.takes_turns]
    if Stage.SMOOTHING in stages and has_inside(problem) and problem.players is None:
        plan += [(tatonnement, 0), *refine, (tatonnement, 1), *refine]
    if Stage.SMOOTHING in stages and n > INTERIOR_SIZE and not problem.has_own_g:
        plan += [(interior.follow, 0), *refine]
    rescues = [Attempt.SMOOTHING] * (Stage.SMOOTHING in stages)
    first_restart = Attempt.INSIDE if has_inside(problem) else Attempt.ORIGIN
    restarts = [*range(first_restart, Attempt.LAST + 1)] * (Stage.RESTARTS in stages)
    for variant in [*rescues, *restarts]:
        plan += polished(variant)
    return (*plan, *descents[1] * problem.has_one_cost)


def may_pivot(options: Options, n: int) -> bool:
    return Stage.PIVOTING in stages_of(options.method) and n <= PIVOT_SIZES[1]


def _sweeps_pay(problem: Problem) -> bool:
    """They need `G(x) = x`. On a tridiagonal problem a Newton step costs as little as a few."""
    band = problem.functions.places and problem.functions.places.band
    return not problem.has_own_g and (not band or band.below + band.above > 2)


def _solve_alone(problem: Problem, options: Options) -> State:
    return members.alone(job_of(plan_for(problem, options), problem), (problem, options))


_descend_sparsely = functools.partial(
    descend, solve=functools.partial(conditions.least_norm, _solve_alone)
)
