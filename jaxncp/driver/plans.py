"""The standard plan of passes. A form changes it by overriding the parts that it does better."""

import functools

from jax import Array

from .. import machine
from ..methods.options import Options, stages_of
from ..passes.interior import bounds, cones
from ..passes.newton.attempt import attempt
from ..passes.newton.equation import has_inside
from ..passes.newton.full_steps import full_steps
from ..passes.newton.restarts import Attempt
from ..passes.paper import conditions
from ..passes.paper.descent import descend
from ..passes.pivoting import lemke, tableau
from ..passes.state import Pass, State, stay
from ..passes.sweeps import sweep
from ..passes.tatonnement import tatonnement
from ..problem import Problem
from ..schedule import members
from ..sets import Box
from ..sets.product import Product
from ..statuses import Stage
from ..verify.verdict import LARGE
from .rounds import Plan, Recipe, job_of

PIVOT_SIZES = (96, 2048)
"""The largest n at which `Auto` pivots before it tries Newton-min, and at which it pivots at all.

A pivot takes a pass over the matrix, and a factorisation does the work of many in the cache.
"""

SHORT = 8
"""Up to this many unknowns, a CPU runs the sweeps faster for several members at once."""

FEW = 4
"""Up to this many unknowns, it also runs the full Newton steps faster that way."""

INTERIOR_SIZE = 48
"""Up to this size smoothing comes first, and the central path is compiled only beside equations."""


class Standard(Recipe):
    def __init__(self, newton: Pass = attempt, pivot: Pass = lemke.pivot) -> None:
        self.newton, self.pivot = newton, pivot

    def plan(self, problem: Problem, options: Options) -> Plan:
        stages = stages_of(options.method)
        if not stages:
            return [(_descend_sparsely if problem.functions.places else descend, 0)]
        if stages == (Stage.PIVOTING,):
            return self.paths(problem, options, 0)
        plan = self.opening(problem, options)
        if Stage.SMOOTHING in stages:
            plan += self.global_passes(problem) + self.attempts(problem, Attempt.SMOOTHING)
            plan += self.for_any_sign(problem) if options.mixed else []
        if Stage.RESTARTS in stages:
            first = Attempt.INSIDE if has_inside(problem) else Attempt.ORIGIN
            for variant in range(first, Attempt.LAST + 1):
                plan += self.attempts(problem, variant)
        return plan

    def shortcut(self, problem: Problem, options: Options) -> list[Pass]:
        suits = has_inside(problem) and not problem.functions.places and len(problem.x0) <= LARGE
        suits &= Stage.NEWTON in stages_of(options.method)
        return [_sweep_if_cheap, full_steps] if suits else []

    def side_by_side(self, problem: Problem, shortcut: list[Pass]) -> int:
        n = len(problem.x0)
        return (1 + (n <= FEW)) if shortcut and n <= SHORT and _is_arithmetic(problem) else 0

    def opening(self, problem: Problem, options: Options) -> Plan:
        """The passes that solve most problems."""
        newton, sweeps = self.attempts(problem, Attempt.NEWTON), [(sweep, 0)] * sweeps_pay(problem)
        if isinstance(problem.set, Product) and Stage.SMOOTHING in stages_of(options.method):
            path = self.refined(problem, [(cones.follow, 0)])
            return newton * options.warm + path + self.attempts(problem, Attempt.SMOOTHING)
        if self.shortcut(problem, options):
            return [(stay, 0), *newton]
        if not may_pivot(problem, options):
            return [*sweeps, *newton]
        first = [(self.pivot, 0)] if len(problem.x0) <= PIVOT_SIZES[0] else sweeps
        return [*[(stay, 0)] * options.warm, *first, *newton, *self.paths(problem, options, 1)]

    def global_passes(self, problem: Problem) -> Plan:
        """The passes that reach a solution from afar, for when the opening has failed."""
        passes: Plan = [(tatonnement, 0), (tatonnement, 1)] if self.walks(problem) else []
        is_large = len(problem.x0) > INTERIOR_SIZE and isinstance(problem.set, Box)
        passes += [(bounds.follow, 0), (bounds.follow, 1)] * (is_large and not problem.has_own_g)
        return self.refined(problem, passes)

    def for_any_sign(self, problem: Problem) -> Plan:
        """Passes for equations in any order and with either sign, on which smoothing can fail."""
        if problem.has_own_g:
            return self.attempts(problem, Attempt.ANY_SIGN)
        return self.refined(problem, [(bounds.follow, 1)] * (len(problem.x0) <= INTERIOR_SIZE))

    def walks(self, problem: Problem) -> bool:
        """Whether the tâtonnement may help."""
        return has_inside(problem)

    def paths(self, problem: Problem, options: Options, first: int) -> Plan:
        """Lemke's paths, from the one with the number `first`."""
        numbers = range(first, tableau.PATHS if options.one_sided else 2)
        return self.refined(problem, [(self.pivot, path) for path in numbers])

    def attempts(self, problem: Problem, variant: int) -> Plan:
        """An attempt of Newton's method, and the polish of a point that just fails the verifier."""
        return [(self.newton, variant), (self.newton, Attempt.POLISH)]

    def refined(self, problem: Problem, passes: Plan) -> Plan:
        """These passes, each followed by Newton's method from where it has arrived."""
        return [each for run in passes for each in (run, *self.attempts(problem, Attempt.REFINE))]


STANDARD = Standard()


def allows_pivots(options: Options, n: int) -> bool:
    return Stage.PIVOTING in stages_of(options.method) and n <= PIVOT_SIZES[1]


def may_pivot(problem: Problem, options: Options) -> bool:
    suits = problem.is_linear and isinstance(problem.set, Box) and not problem.functions.places
    return suits and allows_pivots(options, len(problem.x0))


def sweeps_pay(problem: Problem) -> bool:
    """They need `G(x) = x`. On a tridiagonal problem a Newton step costs as little as a few."""
    band = problem.functions.places and problem.functions.places.band
    return not problem.has_own_g and (not band or band.below + band.above > 2)


def _is_arithmetic(problem: Problem) -> bool:
    return machine.is_arithmetic(lambda problem: problem.evaluate(problem.x0), problem)


def _sweep_if_cheap(problem: Problem, options: Options, state: State, variant: Array) -> State:
    """With `FEW` unknowns, sweeps pay only for an F whose evaluations can be vectorised."""
    is_cheap = len(problem.x0) > FEW or _is_arithmetic(problem)
    return sweep(problem, options, state, variant) if is_cheap else state


def _solve_alone(problem: Problem, options: Options) -> State:
    return members.alone(job_of(STANDARD, problem, options), (problem, options))


_descend_sparsely = functools.partial(
    descend, solve=functools.partial(conditions.least_norm, _solve_alone)
)
