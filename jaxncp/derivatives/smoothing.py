"""Derivatives that do not vanish on a bound: those of a nearby point on the central path.

That point solves `F = κ/(G − lower) − κ/(upper − G)`, where an infinite bound drops its term.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.matrix import Matrix
from ..linalg.sparse.pattern import Places
from ..problem import Functions, Jacobians, Point, Problem
from . import shield

T = TypeVar("T")


class CentralPath(NamedTuple):
    """The `Functions` of a problem whose solution is the point on the central path."""

    original: Functions
    lower: Array  # (n,)
    upper: Array  # (n,)
    near_upper: Array  # (n,) which bound the exact solution is nearer to
    kappa: Array  # ()

    @property
    def has_own_g(self) -> bool:
        return self.original.has_own_g

    @property
    def has_rules(self) -> bool:
        return self.original.has_rules

    @property
    def reverse_only(self) -> bool:
        return self.original.reverse_only

    @property
    def places(self) -> Places | None:
        return self.original.places

    def values(self, x: Array) -> tuple[Array, Array | None]:
        point = Point(x, *self.original.values(x))
        return self.equation(point.f, point.g), point.own_g

    def jacobians(self, x: Array) -> tuple[Matrix, Matrix | None]:
        point = Point(x, *self.original.values(x))
        by_f, by_g = jax.grad(lambda *fg: self.equation(*fg).sum(), (0, 1))(point.f, point.g)
        original = Jacobians.of(self.original.jacobians(x))
        return original.mixed(by_f, by_g), original.own_g

    def omits_slope(self, x: Array) -> Array | None:
        return self.original.omits_slope(x)

    def equation(self, f: Array, g: Array) -> Array:
        """Zero on the central path. The farther bound enters through its barrier term."""
        sign = jnp.where(self.near_upper, -1, 1)
        near = jnp.where(self.near_upper, self.upper, self.lower)
        far = jnp.where(self.near_upper, self.lower, self.upper)
        has_near = jnp.isfinite(near) & (self.lower < self.upper)
        has_far = has_near & jnp.isfinite(far)
        gap = sign * (g - jnp.where(has_near, near, 0))
        room = jnp.where(has_far, sign * (jnp.where(has_far, far, 0) - g), 1)
        barrier = jnp.where(has_far, self.kappa / jnp.maximum(room, 0), 0)
        return jnp.where(has_near, sign * smooth_min(gap, sign * f + barrier, self.kappa), f)


def smooth_min(a: Array, b: Array, kappa: Array) -> Array:
    """`(a + b − √((a − b)² + 4κ))/2`, which is zero where a and b are positive and `a b = κ`."""
    root = jnp.sqrt((a - b) ** 2 + 4 * kappa)
    positive = a + b > 0  # where that form would cancel
    stable = 2 * (a * b - kappa) / jnp.where(positive, a + b + root, 1)
    return jnp.where(positive, stable, (a + b - root) / 2)


def with_smoothed_derivatives(
    solve: Callable[[Problem], tuple[Array, Array]],
    problem: Problem,
    exact: Point,
    success: Array,
    kappa: Array,
) -> Point:
    """`exact`, with the derivatives of the central point if `solve` finds one."""
    functions, _, lower, upper, units, *_ = problem
    path = CentralPath(functions, lower, upper, upper - exact.g < exact.g - lower, kappa)
    # A start of nan ends at once, so that a failed problem is not tried again.
    x, found = solve(Problem(path, jnp.where(success, exact.x, jnp.nan), lower, upper, units))
    found &= kappa > 0
    inputs, reverse_only = (jax.tree_util.Partial(_point, functions), x), functions.reverse_only
    smooth = shield.attach(shield.Evaluation, inputs, exact, found, reverse_only=reverse_only)
    return with_tangent_of(exact, smooth, found)


def _point(functions: Functions, x: Array) -> Point:
    return Point(x, *functions.values(x))


@jax.custom_jvp
def with_tangent_of(exact: T, smooth: T, usable: Array) -> T:
    """`exact`, with the derivatives of `smooth` where that is `usable`."""
    return exact


@with_tangent_of.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    pick = lambda exact, smooth: jnp.where(primals[2], smooth, exact)
    return with_tangent_of(*primals), jax.tree.map(pick, *tangents[:2])
