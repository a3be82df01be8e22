"""The equation that a Newton step linearises: H, scaled, smoothed and regularised.

From x it is, for y,

    H_μ(w G(y), s F(y) + λ w (G(y) − G(x))) = 0,

where `H_μ` is H with its kinks rounded off, and s and w give the rows of F' and G' size one. The
smoothing μ lets the step see both sides of every kink, and λ keeps the system regular where the
Jacobian is singular. With μ = λ = 0 the step is Newton-min's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...control import when
from ...linalg.blocks import Blocks
from ...linalg.matrix import largest_terms
from ...linalg.scaling import balanced_columns, better_columns, largest_in_block, reciprocal
from ...linalg.vectors import max_abs, reduce_together
from ...precision import nominal_tolerance
from ...problem import Jacobians, Point, Problem
from ...sets import Box, Scales
from .. import line_search
from .rescue import LEAST_LAMBDA

IGNORED = (1 / 2, 1 / 16)
"""Values below these fractions of the tolerance count as zero, in the merit and in the step.

Otherwise the rounding of a large row would hide the error of a small one.
"""

BOX_SHARE = 0.25
"""Between two bounds, neither μ nor `s F` may exceed this fraction of the width.

Past that, H is flat in F, and a step cannot see that F must change sign for x to leave its bound.
"""

KEPT = 0.1
"""The fraction of its distance to a bound that an entry keeps in a step of the attempt `INSIDE`."""

OVERSHOOT = 16
"""A trial is refused if F is this many times what its slopes predict. H alone would hide that."""


class Equation(NamedTuple):
    problem: Problem
    at: Point
    jacobians: Jacobians
    zeros: list[Array]  # (n,) the tolerance of each row of F, and of the user's own G
    units: Array  # (n,) of x
    s: Array  # (n,)
    w: Array  # (n,)
    mu: Array | None = None  # (n,)
    lam: Array | None = None  # () or (n,)
    nu: Array | None = None  # () as in `for_any_sign`

    @classmethod
    def of(
        cls, problem: Problem, at: Point, jacobians: Jacobians, zeros: list[Array], units: Array
    ) -> "Equation":
        units = problem.set.pooled(units)
        weights = lambda slopes, f: _weights(problem.set.pooled(largest_terms(slopes, units)), f)
        w = 1 / units if jacobians.own_g is None else weights(jacobians.own_g, at.g)
        return cls(problem, at, jacobians, zeros, units, weights(jacobians.f, at.f), w)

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

    def balanced_units(self) -> Array:
        """Units that balance the columns, and give each uncoupled block an error of size one.

        One μ then suits all the blocks.
        """
        problem, point, jacobians, zeros, hint, *_ = self
        if not problem.is_linear:
            hint = better_columns(jacobians.f, hint, jnp.abs(point.x))
        units = balanced_columns(jacobians.f, hint)
        equation = Equation.of(problem, point, jacobians, zeros, units).unsaturated(True)
        least = nominal_tolerance(units.dtype) * jnp.abs(point.x) / units
        pattern = jacobians.mixed(equation.s, equation.w) if problem.has_own_g else jacobians.f
        error = largest_in_block(pattern, jnp.maximum(jnp.abs(equation(point)[0]), least))
        return units * jnp.where(error > 0, error, jnp.finfo(units.dtype).eps ** 2)

    def without_bounds(self, rows: Array) -> "Equation":
        """The equation in which these rows are `F = 0`."""
        problem, far = self.problem, jnp.where(rows, jnp.inf, jnp.zeros_like(self.s))
        wider = Box(problem.lower - far, problem.upper + far)
        return self._replace(problem=problem._replace(set=wider))

    def smoothed(self, mu: Array, lam: Array) -> "Equation":
        return self._replace(mu=jnp.minimum(mu, self.room), lam=lam)

    def for_any_sign(self, wanted: Array) -> "Equation":
        """With `ν s (F(y) − F(x))` added to `w G`, in place of λ in the rows without bounds.

        λ steadies an equation's multiplier only if it is the unknown of that row, and has the sign
        that makes F monotone. ν steadies it through the rows that it enters. But ν lets G leave its
        bounds, so it suits only a G of the user's own.
        """
        assert self.lam is not None
        least = float(jnp.finfo(self.lam.dtype).eps) ** LEAST_LAMBDA[1]
        lam = jnp.where(wanted & self.problem.is_free, least, self.lam)
        return self._replace(lam=lam, nu=jnp.where(wanted, self.lam, 0))

    def unsaturated(self, wanted: Array | bool) -> "Equation":
        """With s cut so that `s F` fits between the two bounds of each row."""
        most = self.room / jnp.abs(self.at.f)
        return self._replace(s=jnp.where(wanted & (most > 0), jnp.minimum(self.s, most), self.s))

    @property
    def room(self) -> Array:
        return BOX_SHARE * self.w * (self.problem.upper - self.problem.lower)

    def in_units_of(self, size: Array) -> "Equation":
        """The same equation, divided by `size`, a scalar."""
        mu = None if self.mu is None else self.mu / size
        return self._replace(units=self.units * size, s=self.s / size, w=self.w / size, mu=mu)

    def __call__(self, point: Point, ignored: float = IGNORED[0]) -> tuple[Array, Blocks]:
        """Its value, and its derivative in `s F`."""
        region, zero_f = self.problem.set, ignored * self.zeros[0]
        zero_g = ignored * self.zeros[1] if self.problem.has_own_g else None
        f = self.s * jnp.where(region.pooled(jnp.abs(point.f)) <= zero_f, 0, point.f)
        if self.lam is not None:
            f += self.lam * self.w * (point.g - self.at.g)
        g = point.g
        if self.nu is not None:
            g += self.nu * self.s / self.w * (point.f - self.at.f)
        h = lambda mu: region.smoothed(g, f, Scales(self.w, mu, self.s * zero_f, zero_g))
        if self.lam is None or not self.problem.functions.places:
            return h(self.mu)
        # Beside a band, the roots cost as much as the system. Where λ is zero, so is μ.
        return when((self.lam != 0).any(), lambda: h(self.mu), h(None))

    def newton(self) -> tuple[Array, Array, Callable[[Point], Array]]:
        """The end of the Newton step, the smallest pivot of its matrix, and its merit function."""
        problem, point = self.problem, self.at
        h, by_f = self(point, IGNORED[1])
        by_g = by_f.complement(0.0 if self.lam is None else self.lam)
        in_f = by_f if self.nu is None else by_f.complement().complement(self.nu)
        matrix = self.jacobians.combined(in_f.scaled(self.s), by_g.scaled(self.w))
        d, pivot = matrix.scaled(jnp.ones_like(h), self.units).solve(-h)
        end = point.x + self.units * d
        if not problem.has_own_g:
            end = problem.set.landed(end, point.x - self.s / self.w * point.f, by_f)
        most = OVERSHOOT * (1 + max_abs(d))

        def merit(trial: Point) -> Array:
            h = self(trial)[0]
            if not problem.is_linear:
                # On a curved surface, F need not vanish in the rows that H depends on.
                excess = trial.f - point.f if problem.set.is_curved else trial.f
                beyond_rounding = jnp.abs(excess) - self.zeros[0]
                h = jnp.where(by_f.diagonal() * self.s * beyond_rounding > most, jnp.nan, h)
            return line_search.merit(h, trial)

        return end, pivot, merit


def has_inside(problem: Problem) -> bool:
    """Whether the attempt `INSIDE` applies. A linear F is nowhere flat, so it needs none."""
    return isinstance(problem.set, Box) and not (problem.is_linear or problem.has_own_g)


def short_of_bounds(problem: Problem, x: Array, end: Array) -> Array:
    """The end of a step from x, with each entry kept a fraction of its way from a bound."""
    kept = lambda bound: jnp.where(jnp.isfinite(bound), bound + KEPT * (x - bound), bound)
    return jnp.clip(end, kept(problem.lower), kept(problem.upper))


def _weights(length: Array, values: Array) -> Array:
    """The factors that give size one to rows of this `length`.

    A row of zeros takes the factor of the longest row. If all are zero, the values set the scale.
    """
    longest, value = reduce_together((lax.max, length), (lax.max, jnp.abs(values)))
    return reciprocal(jnp.where(length > 0, length, jnp.where(longest > 0, longest, value)))
