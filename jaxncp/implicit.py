"""Derivatives of a solution, by the implicit function theorem.

At a solution each row of `H(x, p) = 0` follows either `F_i = 0` or `G_i = bound_i`. Holding that
choice fixed and differentiating gives the linear system

    F_i'(x) dx = −∂F_i/∂p dp                on the rows that follow F,
    G_i'(x) dx = d bound_i − ∂G_i/∂p dp     on the others.

Nothing here sees the iteration that found x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import shield
from .linalg.least_norm import least_norm_solve
from .methods.stopping import negligible_change, room_to_bounds
from .problem import Affine, Jacobians, Point, Problem, just_inside


def with_derivatives(problem: Problem, point: Point, success: Array) -> Point:
    """`point`, as a differentiable function of the `problem` that it solves."""
    if point.x.size == 0:
        return point
    reverse_only = problem.functions.reverse_only
    return shield.attach(_Linearised, problem, point, success, reverse_only=reverse_only)


class Changes(NamedTuple):
    """How the data of a problem change, at a fixed x."""

    f: Array
    own_g: Array | None
    lower: Array
    upper: Array


def on_bound(point: Point, jacobians: Jacobians, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The rows that stay on their lower bound, and on their upper, as the data change a little.

    A degenerate row, on its bound with `F_i = 0` to rounding, follows F: a contact that just
    touches counts as closed. That keeps the whole of a redundant set of contacts in play.
    """
    x, f, g = point.x, point.f, point.g
    room = room_to_bounds(x, lower, upper) if point.own_g is None else jnp.full_like(x, jnp.inf)
    # Each sum takes its own absolute values: XLA would store shared ones, for the whole batch.
    noise = 2 * jnp.abs(jacobians.f * negligible_change(x, room, unit=0)).sum(axis=1)
    # A gap and a value of F are compared as the changes of x that would close them.
    of_f = jnp.abs(jacobians.f).sum(axis=1)
    of_g = 1 if jacobians.own_g is None else jnp.abs(jacobians.own_g).sum(axis=1)
    pressed = lambda gap, push: (push > noise) & (gap * of_f <= push * of_g)
    at_upper = pressed(upper - g, -f)
    return (pressed(g - lower, f) | (lower == upper)) & ~at_upper, at_upper


class _Linearised:
    """The equation at a solution."""

    def __init__(self, problem: Problem, point: Point, success: Array) -> None:
        (functions, _, lower, upper), point = shield.stand_in(success, (problem, point))
        if isinstance(functions, Affine):  # M is its own Jacobian, and a stand-in would copy it
            functions = problem.functions
        self.success = success
        self.x = just_inside(point.x, lower, upper) if point.own_g is None else point.x
        self.jacobians = Jacobians(*functions.jacobians(self.x))
        constants = lax.stop_gradient((point, self.jacobians, lower, upper))
        self.at_lower, self.at_upper = on_bound(*constants)

    def data(self, problem: Problem) -> Changes:
        return Changes(*problem.functions.values(self.x), problem.lower, problem.upper)

    def response(self, change: Changes) -> Point:
        """The change of x, F and G. It is linear in `change`."""
        held = self.at_lower | self.at_upper
        bound = jnp.where(self.at_lower, change.lower, jnp.where(self.at_upper, change.upper, 0))
        jf, jg = self.jacobians
        if change.own_g is None:  # the held entries of x are known, which leaves a smaller system
            dx = bound + least_norm_solve(jf, -change.f - _times(jf, bound), ~held & self.success)
            dg = None
        else:
            assert jg is not None
            rhs = jnp.where(held, bound - change.own_g, -change.f)
            keep = jnp.broadcast_to(self.success, held.shape)
            dx = least_norm_solve(jnp.where(held[:, None], jg, jf), rhs, keep)
            dg = change.own_g + _times(jg, dx)
        return Point(dx, change.f + _times(jf, dx), dg)


def _times(jacobian: Array, dx: Array) -> Array:
    return jnp.matmul(jnp.where(jnp.isfinite(jacobian), jacobian, 0), dx, precision="highest")
