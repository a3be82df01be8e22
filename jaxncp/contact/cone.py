"""Contact with the exact cone: the problem for `passes.cone`, and its derivatives."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..cones import Cones, along, length, share
from ..derivatives.implicit import with_derivatives
from ..derivatives.smoothing import with_tangent_of
from ..forms.flat import Form, clues, solve_path
from ..linalg.vectors import dot
from ..methods.options import Options
from ..passes.cone.equation import project
from ..passes.state import State
from ..problem import Point, Problem
from .result import ContactSolution
from .system import Given, Modes, System, Velocities


def _pose(shape: tuple[int, None], given: Given) -> tuple[Problem, System]:
    system = System.of(given, shape[0])
    parts = system.guess, system.lower, system.upper, system.units, system.cones
    return Problem(Velocities(system.W, system.b), *parts), system


def _report(
    shape: tuple[int, None], problem: Problem, system: System, state: State, options: Options
) -> ContactSolution:
    impulse = state.best.point.x
    modes = system.modes(impulse, state, options)
    # An impulse says more than a velocity near zero, as it is exactly on its cone or clear of it.
    modes = modes._replace(
        slips=modes.slips & lax.stop_gradient(system.cones).on_rim(impulse)[:, 0]
    )
    impulse, held = _with_freed_rows(*lax.stop_gradient((system, impulse)), modes)
    rounded = system.units * _differentiable(system, impulse, held, state.success, options.kappa)
    impulse, rows = (
        with_tangent_of(impulse, rounded, jnp.ones((), bool)),
        problem.h(state.best.point),
    )
    found = system.solution(impulse, modes, state, clues(rows, problem, options))
    if state.log.history is None:
        return found
    path = lax.stop_gradient(system.stretched(state.log.history.x))
    return dataclasses.replace(found, history=state.log.history._replace(x=path))


def _with_freed_rows(system: System, impulse: Array, modes: Modes) -> tuple[Array, Modes]:
    """The limit of the round problem's solution as the coefficients of zero are approached.

    A freed row that moves takes whatever the others have left of the cone. Its stretch is zero, so
    that changes no result. It gives the derivative in that coefficient.
    """
    if system.stretch is None:
        return impulse, modes
    cones = system.cones
    (normal, friction), freed = cones.parts(impulse), cones.parts(system.stretch)[1] == 0
    friction = jnp.where(freed, 0, friction)
    slip = jnp.where(freed, cones.parts(system.velocity(impulse))[1], 0)
    left = jnp.sqrt(jnp.maximum((cones.mu * normal) ** 2 - along(friction, friction), 0))
    takes = (left > 0)[:, 0] & (length(slip)[:, 0] > modes.noise) & ~modes.slips
    friction -= jnp.where(takes[:, None], left * share(slip, length(slip)), 0)
    return cones.joined(normal, friction, impulse), modes._replace(slips=modes.slips | takes)


FORM = Form(_pose, _report)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Law:
    """The `Functions` of an equation in the scaled impulse r and its velocity u.

    Given `slides`, it holds each contact in its mode: u = 0 if it sticks, and otherwise its
    friction is on the limit and against the slip. Given κ, it is the method's smoothed equation.
    """

    W: Array
    b: Array
    units: Array
    cones: Cones
    slides: Array | None  # (contacts, 1)
    smoothing: tuple[Array, Array, Array] | None = None  # the bounds and κ

    has_own_g = has_rules = reverse_only = False
    places = None

    def of(self, r: Array, u: Array) -> Array:
        if self.smoothing is not None:
            return project(self.cones, r, u, *self.smoothing).phi
        assert self.slides is not None
        (normal, friction), (approach, slip) = self.cones.parts(r), self.cones.parts(u)
        z = jnp.where(self.slides, friction - slip, 1)
        z /= lax.stop_gradient(jnp.abs(z).max(axis=1, keepdims=True))
        sliding = friction - self.cones.mu * normal * z / jnp.sqrt(along(z, z))
        return self.cones.joined(approach, jnp.where(self.slides, sliding, slip), u)

    def velocity(self, r: Array) -> Array:
        return self.cones.weights * (dot(self.W, self.units * r) + self.b)

    def values(self, r: Array) -> tuple[Array, None]:
        return self.of(r, self.velocity(r)), None

    def jacobians(self, r: Array) -> tuple[Array, None]:
        column = lambda *change: jax.jvp(self.of, (r, self.velocity(r)), change)[1]
        slopes = self.cones.weights[:, None] * self.W * self.units
        return jax.vmap(column, 1, 1)(jnp.eye(len(r), dtype=r.dtype), slopes), None

    def omits_slope(self, r: Array) -> None:
        return None


def _differentiable(
    system: System, impulse: Array, modes: Modes, success: Array, kappa: Array | None
) -> Array:
    """The scaled impulse, with its derivatives."""
    cones, units = system.cones, system.units
    r, lower, upper = impulse / units, system.lower / units, system.upper / units
    closed, slides = ~modes.separating[:, None], (modes.slips & ~modes.separating)[:, None]
    # A contact's rows are equations, but for those whose impulse is zero and stays so.
    rough = cones.mu > 0 if system.stretch is None else cones.parts(system.stretch)[1] > 0
    grips = jnp.broadcast_to(closed & (slides | rough), (len(closed), cones.dim - 1))
    of_normal, of_friction = (jnp.where(a, jnp.inf, 0).astype(r.dtype) for a in (closed, grips))
    bounds = (
        cones.joined(-of_normal, -of_friction, lower),
        cones.joined(of_normal, of_friction, upper),
    )
    law = _Law(system.W.dense(), system.b, units, cones, slides)
    f = cones.weights * modes.velocity
    f = jnp.where(jnp.arange(len(f)) < len(closed) * cones.dim, 0, f)
    exact = with_derivatives(Problem(law, r, *bounds), Point(r, f, None), success)
    if kappa is None:
        return exact.x

    rounded_off = lower, upper, jnp.sqrt(kappa / system.energy)
    smooth = dataclasses.replace(law, slides=None, smoothing=rounded_off)
    reach_all = jnp.where(system.keep, jnp.inf, 0).astype(r.dtype)
    # A start of nan ends at once, so that a failed problem is not tried again.
    start = jnp.where(success & (kappa > 0), r, jnp.nan)
    nearby, found = solve_path(Problem(smooth, start, -reach_all, reach_all))
    return with_tangent_of(exact.x, nearby, found)
