"""The equation that a Newton step linearises: H, scaled, smoothed and regularised.

From x it is, for y,

    H_μ(w G(y), s F(y) + λ w (G(y) − G(x))) = 0,

where `H_μ` is H with its kinks rounded off, and s and w give the rows of F' and G' size one. The
smoothing μ lets the step see both sides of every kink, and λ keeps the system regular where the
Jacobian is singular. With μ = λ = 0 the step is Newton-min's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...control import when
from ...linalg.matrix import Matrix, largest_terms
from ...linalg.scaling import reciprocal
from ...linalg.vectors import max_abs, reduce_together
from ...problem import Jacobians, Point, Problem
from .. import line_search

IGNORED = (1 / 2, 1 / 16)
"""Values below these shares of the tolerance count as zero, in the merit and in the Newton system.

Otherwise the rounding of a large row would hide the error of a small one.
"""

LANDING = 1e-4
"""An entry whose row gives F less than this weight goes exactly onto its bound."""

BOX_SHARE = 0.25
"""Between two bounds, neither μ nor `s F` may exceed this share of the width.

Past that, H is flat in F, and a step cannot see that F must change sign for x to leave its bound.
"""

KEPT = 0.1
"""The fraction of its distance to a bound that an entry keeps in a step of the attempt `INSIDE`."""

OVERSHOOT = 16
"""A trial is refused if F is this many times what its slopes predict. H alone would hide that."""


def smoothed_min_map(f: Array, above: Array, below: Array, mu: Array | None) -> tuple[Array, Array]:
    """`H_μ` and its derivative in f, for `above = G − lower` and `below = G − upper`.

    H is `f + max(below − f, 0) − max(f − above, 0)`. Each corner `max(a, 0)` becomes
    `(a + √(a² + 4μ²))/2`, as in the method of Chen, Harker, Kanzow and Smale, so that at a root
    `above f = μ²`. The derivative in G is one minus that in f. A tie goes to F, so that a whole
    region that just touches its bound is released at once.
    """
    on_lower, on_upper = f > above, f < below
    h = jnp.where(on_lower, above, jnp.where(on_upper, below, f))
    on_f = ((below <= f) & (f <= above) & (below < above)).astype(h.dtype)
    if mu is None:
        return h, on_f

    def corner(a: Array, positive: Array) -> tuple[Array, Array]:
        """The rounding of one corner, and its slope. Both stay finite beside an infinite bound."""
        finite = jnp.abs(a) < jnp.inf
        size = jnp.where(finite, jnp.where(positive, a, -a), 1)
        root = jnp.sqrt(size * size + 4 * mu * mu + jnp.finfo(a.dtype).tiny)
        lift = jnp.where(finite, 2 * mu * mu / (root + size), 0)
        return lift, jnp.where(positive, 1 - lift / root, lift / root)

    lift_lower, slope_lower = corner(above - f, ~on_lower)
    lift_upper, slope_upper = corner(below - f, on_upper)
    return h - lift_lower + lift_upper, jnp.where(mu > 0, slope_lower - slope_upper, on_f)


class Equation(NamedTuple):
    problem: Problem
    at: Point
    jacobians: Jacobians
    zeros: list[Array]  # (n,) the tolerance of each row of F, and of the user's own G
    units: Array  # (n,) of x
    s: Array  # (n,)
    w: Array  # (n,)
    mu: Array | None = None  # (n,)
    lam: Array | None = None  # ()

    @classmethod
    def of(
        cls, problem: Problem, at: Point, jacobians: Jacobians, zeros: list[Array], units: Array
    ) -> "Equation":
        w = 1 / units if jacobians.own_g is None else _weights(jacobians.own_g, units, at.g)
        return cls(problem, at, jacobians, zeros, units, _weights(jacobians.f, units, at.f), w)

    @classmethod
    def inside(
        cls, problem: Problem, at: Point, jacobians: Jacobians, zeros: list[Array], units: Array
    ) -> "Equation":
        """`F = 0`, with each unknown in units of its distance to the nearer bound.

        It suits a solution that is off its bounds but many decades closer than the start, as trace
        species are in chemistry. Newton-min would put those on their bounds, where F is flat.
        """
        gap = jnp.minimum(at.x - problem.lower, problem.upper - at.x)
        units = jnp.where((gap > 0) & (gap < jnp.inf), gap, units)
        equation = cls.of(problem, at, jacobians, zeros, units)
        return equation.without_bounds(problem.lower < problem.upper)

    def without_bounds(self, rows: Array) -> "Equation":
        """The equation in which these rows are `F = 0`."""
        problem, far = self.problem, jnp.where(rows, jnp.inf, jnp.zeros_like(self.s))
        wider = problem._replace(lower=problem.lower - far, upper=problem.upper + far)
        return self._replace(problem=wider)

    def smoothed(self, mu: Array, lam: Array) -> "Equation":
        return self._replace(mu=jnp.minimum(mu, self.room), lam=lam)

    def unsaturated(self, wanted: Array | bool) -> "Equation":
        most = self.room / jnp.abs(self.at.f)
        return self._replace(s=jnp.where(wanted & (most > 0), jnp.minimum(self.s, most), self.s))

    @property
    def room(self) -> Array:
        return BOX_SHARE * self.w * (self.problem.upper - self.problem.lower)

    def in_units_of(self, size: Array) -> "Equation":
        """The same equation, divided by `size`, a scalar."""
        mu = None if self.mu is None else self.mu / size
        return self._replace(units=self.units * size, s=self.s / size, w=self.w / size, mu=mu)

    def __call__(self, point: Point, ignored: float = IGNORED[0]) -> tuple[Array, Array]:
        """Its value, and its derivative in `s F`."""
        cleaned = lambda value, zero: jnp.where(jnp.abs(value) <= ignored * zero, 0, value)
        gaps = point.g - self.problem.lower, point.g - self.problem.upper
        if self.problem.has_own_g:
            gaps = cleaned(gaps[0], self.zeros[1]), cleaned(gaps[1], self.zeros[1])
        f = self.s * cleaned(point.f, self.zeros[0])
        if self.lam is not None:
            f += self.lam * self.w * (point.g - self.at.g)
        h = functools.partial(smoothed_min_map, f, self.w * gaps[0], self.w * gaps[1])
        if self.lam is None or not self.problem.functions.places:
            return h(self.mu)
        # Beside a band, the roots cost as much as the system. Where λ is zero, so is μ.
        return when(self.lam != 0, lambda: h(self.mu), h(None))

    def newton(self) -> tuple[Array, Array, Callable[[Point], Array]]:
        """The end of the Newton step, its least pivot, and the merit to use."""
        problem, point = self.problem, self.at
        h, by_f = self(point, IGNORED[1])
        by_g = 1 - by_f + (0 if self.lam is None else self.lam * by_f)
        matrix = self.jacobians.mixed(by_f * self.s, by_g * self.w)
        d, pivot = matrix.scaled(jnp.ones_like(h), self.units).solve(-h)
        end = point.x + self.units * d
        if not problem.has_own_g:
            middle = problem.lower / 2 + problem.upper / 2
            is_upper = self.s * point.f < self.w * (point.x - middle)
            bound = jnp.where(is_upper, problem.upper, problem.lower)
            end = jnp.where((by_f < LANDING) & jnp.isfinite(bound), bound, end)
        most = OVERSHOOT * (1 + max_abs(d))

        def merit(trial: Point) -> Array:
            h = self(trial)[0]
            if not problem.is_linear:
                beyond_rounding = jnp.abs(trial.f) - self.zeros[0]
                h = jnp.where(by_f * self.s * beyond_rounding > most, jnp.nan, h)
            return line_search.merit(h, trial)

        return end, pivot, merit


def has_inside(problem: Problem) -> bool:
    """Whether the attempt `INSIDE` applies. A linear F is nowhere flat, so it needs none."""
    return not (problem.is_linear or problem.has_own_g)


def short_of_bounds(problem: Problem, x: Array, end: Array) -> Array:
    """The end of a step from x, with each entry kept a fraction of its way from a bound."""
    kept = lambda bound: jnp.where(jnp.isfinite(bound), bound + KEPT * (x - bound), bound)
    return jnp.clip(end, kept(problem.lower), kept(problem.upper))


def _weights(slopes: Matrix, units: Array, values: Array) -> Array:
    """The factors that give each row size one.

    A row of zeros takes the factor of the longest row. If all are zero, the values set the scale.
    """
    length = largest_terms(slopes, units)
    longest, value = reduce_together((lax.max, length), (lax.max, jnp.abs(values)))
    return reciprocal(jnp.where(length > 0, length, jnp.where(longest > 0, longest, value)))
