"""The central path, followed from within the bounds. It does for sparse problems what pivots do.

Newton-min moves the edge of a contact region by one point in a step. Here each finite bound has a
gap s and a multiplier z, both positive, and Mehrotra's (1992) steps are taken on

    F(x) = z_lower − z_upper,    s z = μ,

as μ falls. On a monotone problem their number hardly depends on its size or condition. s and z are
in units that give the Jacobian's lines, and the start, size one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...control import select, vary, while_loop
from ...linalg.scaling import reciprocal, symmetric_factors
from ...linalg.vectors import max_abs, opaque
from ...methods.options import Options
from ...problem import Problem
from ...statuses import Stage, StepKind
from ..state import State

STEPS, PATIENCE = 150, 15
"""The most steps in all, and those allowed for halving μ."""

TO_BOUND = (0.9, 0.995)
"""The fraction of its way to zero that s or z may go in a short step, and in a long one."""

CENTRING = (1e-3, 0.9)
"""The range of the fraction of μ that a step aims at."""

REGULAR = (0.8, 1e-12)
"""Added to the diagonal, for singular problems: this power of the machine precision, and in a row
with a bound at most this much, since more would hide the curvature of a fine grid."""

LATE = 1e-15
"""Below this μ the path may end, and at its square it does."""

WARM = 1 / 16
"""A start may join the path late if its error is below this."""

CLEAR = 0.1
"""A row's end is clear if a step leaves this fraction of s or z and hardly moves the other."""


class _Iterate(NamedTuple):
    x: Array  # (n,)
    f: Array  # (n,) scaled
    s: Array  # (2, n) to the lower and the upper bound; one where there is none
    z: Array  # (2, n) zero where there is no bound
    closing: Array  # (2, n) whether s is on its way to zero
    milestone: Array  # () μ when it last halved
    waited: Array  # () the steps since
    steps: Array  # ()
    going: Array  # ()


class _Direction(NamedTuple):
    dx: Array  # (n,) scaled
    ds: Array  # (2, n) as a fraction of s
    dz: Array  # (2, n) as a fraction of z

    @property
    def reach(self) -> Array:
        """The step size at which an s or a z would be zero, or two."""
        return 1 / jnp.maximum(-jnp.minimum(self.ds, self.dz).min(), 1 / 2)


def follow(problem: Problem, options: Options, state: State, variant: Array) -> State:
    """The pass. The path counts as one step, which is taken if it ends near a solution.

    Variant 0 is only for a warm start, and joins the path near it. Variant 1 follows all of it.
    """
    path = _Path(problem, options)
    first = path.start(state.may_step(options), variant == 0)
    end = while_loop(lambda at: at.going, path.step, first)
    x = jnp.where(end.closing[0], problem.lower, jnp.where(end.closing[1], problem.upper, end.x))
    arrived = end.milestone < path.eps**0.5
    log = state.log._replace(evaluations=state.log.evaluations + end.steps)
    state = state._replace(log=log, arrived=arrived, stuck=jnp.zeros_like(arrived))
    state = state.at_stage(Stage.SMOOTHING, arrived)
    return state.after_leap(problem, options, x, StepKind.INTERIOR, arrived)


class _Path:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, x = problem, problem.project(problem.x0)
        self.limit = jnp.minimum(options.max_steps, STEPS)
        self.eps, self.sign = float(jnp.finfo(x.dtype).eps), jnp.array([[1], [-1]], x.dtype)
        self.bounds = jnp.stack([problem.lower, problem.upper])
        self.movable = problem.lower < problem.upper
        self.bounded = jnp.isfinite(self.bounds) & self.movable
        slopes: Any = problem.inner_jacobians(x).f
        # The path forgets x0, by which a user may choose among the solutions of a game.
        rising = (slopes.diagonal() >= 0) | ~self.movable | (problem.is_free & options.mixed)
        self.suits = rising.all() | problem.is_linear
        # The Jacobian alone cannot tell the unit of quantities from that of prices, but F can.
        f = jnp.abs(problem.evaluate(x).f)
        terms = f + slopes.magnitude_times(jnp.abs(x))
        known = ((terms > 0) & (terms < jnp.inf)).all()
        rows, columns = symmetric_factors(slopes, jnp.where(known, reciprocal(terms), 1))
        sizes = jnp.maximum(jnp.abs(x) / columns, rows * f)
        size = max_abs(jnp.where(self.movable, sizes, 0))
        size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
        self.rows, self.columns = jnp.where(self.movable, rows / size, 0), columns * size

    def start(self, wanted: Array, is_warm: Array) -> _Iterate:
        problem, bounded, zero = self.problem, self.bounded, jnp.zeros_like(wanted, "int32")
        x, half = problem.project(problem.x0), (problem.upper - problem.lower) / 2
        f, s = self.f(x), jnp.where(bounded, self.sign * (x - self.bounds) / self.columns, jnp.inf)
        error = max_abs(jnp.clip(f, -s[1], s[0]))
        # A warm start joins the path where μ is the square of its error, and keeps its s − z.
        mu = jnp.maximum(error**2, self.eps)
        pressed = jnp.maximum(self.sign * f, 0)
        near = 2 * mu / (pressed + jnp.sqrt(pressed**2 + 4 * mu))
        margins = jnp.minimum(self.columns * jnp.where(is_warm, near, 1), half)
        x = jnp.clip(problem.x0, problem.lower + margins[0], problem.upper - margins[1])
        gaps = jnp.where(bounded, jnp.maximum(self.sign * (x - self.bounds), margins), self.columns)
        s = gaps / self.columns
        z = jnp.where(bounded, jnp.where(is_warm, mu / s, margins / gaps), 0)
        going = wanted & self.suits & bounded.any() & (~is_warm | (error < WARM))
        return _Iterate(x, self.f(x), s, z, bounded & False, jnp.ones_like(x[0]), zero, zero, going)

    def f(self, x: Array) -> Array:
        return jnp.where(self.movable, self.rows * self.problem.evaluate(x).f, 0)

    def mean(self, products: Array) -> Array:
        return products.sum() / self.bounded.sum(dtype=products.dtype)

    def residual(self, state: _Iterate) -> Array:
        return max_abs(state.f - (self.sign * state.z).sum(axis=0))

    def direction(self, at: _Iterate, mu: Array) -> _Direction:
        """First for `s z = 0`. Then for a fraction of μ, less the product of those changes."""
        least = self.eps ** REGULAR[0]
        least = jnp.where(self.bounded.any(axis=0), min(least, REGULAR[1]), least)
        diagonal = jnp.where(self.movable, (at.z / at.s).sum(axis=0) + least, 1)
        slopes, per_row = self.problem.inner_jacobians(at.x).f, opaque(1 / (1 + diagonal))
        matrix = slopes.scaled(per_row * self.rows, self.columns).plus(per_row * diagonal)
        solve = matrix.factorised(definite=True)

        def refined(turn: int, last: _Direction) -> _Direction:
            alpha = jnp.minimum(last.reach, 1)
            left = self.mean(at.s * at.z * (1 + alpha * last.ds) * (1 + alpha * last.dz)) / mu
            aim = jnp.clip(left**3, *CENTRING) * mu / (at.s * at.z) - last.ds * last.dz
            aim = jnp.where(self.bounded & (turn > 0), aim, 0)
            rhs = per_row * ((self.sign * aim * at.z).sum(axis=0) - at.f)
            dx = solve(rhs, turn > 0).x
            ds = jnp.where(self.bounded, self.sign * dx / at.s, 0)
            return _Direction(dx, ds, jnp.where(self.bounded, aim - 1 - ds, 0))

        return lax.fori_loop(0, 2, refined, vary(_Direction(0 * at.x, 0 * at.s, 0 * at.s), at))

    def step(self, old: _Iterate) -> _Iterate:
        before = self.mean(old.s * old.z)
        way = self.direction(old, before)
        alpha = jnp.minimum(jnp.clip(way.reach, *TO_BOUND) * way.reach, 1)
        of_s, of_z = 1 + alpha * way.ds, 1 + alpha * way.dz
        x = self.problem.project(old.x + alpha * self.columns * way.dx)
        s, z = old.s * of_s, old.z * of_z

        mu, steps = self.mean(s * z), old.steps + 1
        clear = (jnp.minimum(of_s, of_z) < CLEAR) & (jnp.maximum(of_s, of_z) > 1 - CLEAR)
        closing = self.bounded & jnp.where(clear, of_s < of_z, s < z)
        done = (mu < LATE**2) | ((mu < LATE) & (closing == old.closing).all())
        halved = mu < old.milestone / 2
        milestone, waited = select(halved, (mu, 0 * steps), (old.milestone, old.waited + 1))
        going = ~done & (waited < PATIENCE) & (steps < self.limit)
        new = _Iterate(x, self.f(x), s, z, closing, milestone, waited, steps, going)

        # Near the end, a singular system can turn rounding into a step that undoes the work.
        floor = jnp.maximum(self.residual(old), self.eps * max_abs(x / self.columns))
        spoilt = (before < self.eps) & (self.residual(new) > 16 * floor)
        sound = old.going & jnp.isfinite(new.f).all() & (mu < jnp.inf) & ~spoilt
        return select(sound, new, old._replace(going=jnp.zeros_like(sound)))
