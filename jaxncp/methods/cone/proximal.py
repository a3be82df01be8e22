"""A proximal, smoothed Newton method with full steps on Alart and Curnier's equation.

It solves the problem with `u = W r + b + α (r − r̄)`, which is regular however redundant the
contacts are, just far enough to move the centre r̄ there and lower α. If a few steps do not get
that far, it returns to the centre and raises α. Sweeps come first, and after each return.
All this is in the units of the problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...lanes.ops import max_abs, select, total, when
from ...linalg.matrix import Dense
from ...problem import Jacobians, Point, Problem
from ...solution import Stage, Status, StepKind
from ..auto.restarts import Attempt, restart_point
from ..iteration import RUNNING, Iteration, Record, Searcher, State, Step, code
from ..options import Options, stages_of
from ..stopping import Verdict, nominal_tolerance
from .equation import Projection, project
from .sweeps import sweep
from .system import newton_step

FIRST_ALPHA = 0.1
"""For an error of one or more, and in proportion below."""

ALPHA_FACTORS = (0.2, 10.0)
"""When the centre moves at the first try, and when it has not after the last."""

STIFFNESS = -3 / 8
"""ρ is this power of α: as α falls, velocities must be told from zero more finely."""

SMOOTHING = 0.3
"""κ, as a share of the root mean square of Φ at the centre."""

ENOUGH, TRIES = 0.7, 6
"""The centre moves when Φ falls to this share of its size there, within so many steps."""

HELPING = 1 / 30
"""Near a solution, a step that leaves more than this share of the error no longer helps."""

NEAR = 4
"""Near means within the nominal tolerance of this many times b, or of terms up to this size."""

PATIENCE = 60
"""The steps that an attempt has to halve its error. In a later one, any error counts as near."""

ATTEMPTS = (1, 1, 0.1, 0.01, 10)
"""The factor on ρ in each, since steps that cycle with one seldom do with another."""

SCATTERED_FROM = 2
"""From this attempt on, each has a new start. Before, it goes on from the centre with α anew."""


class Memory(NamedTuple):
    r: Array  # (n, lanes)
    u: Array  # (n, lanes) `W r + b`
    centre: Array  # (n, lanes)
    at_centre: Array  # (n, lanes) u there
    alpha: Array  # (lanes,)
    error: Array  # (lanes,) of the law at the centre, with ρ = 1
    milestone: Array  # (lanes,) that, when it last halved
    tries: Array  # (lanes,) since the centre moved or α rose
    waited: Array  # (lanes,) since the milestone; −1 as an attempt begins
    attempt: Array  # (lanes,)


class Proximal(Iteration):
    keeps_best = True

    def __init__(self, stack: tuple[Problem, Options]) -> None:
        super().__init__(stack)
        lanes = self.lanes
        assert lanes.cones is not None and lanes.affine is not None
        self.cones, weights = lanes.cones, lanes.cones.weights
        self.W = Dense(lanes.affine.M.scaled(weights, lanes.units).dense())
        self.b = weights * lanes.affine.q
        self.bounds = lanes.lower / lanes.units, lanes.upper / lanes.units
        rows = total((lanes.lower < lanes.upper).astype(self.b.dtype))
        self.per_contact = jnp.sqrt(self.cones.dim / jnp.maximum(rows, 1))
        self.largest_b = max_abs(lanes.affine.q)

    def rank(self, point: Point, residual: Array) -> Array:
        """A wedged body lets its impulses grow without end, for next to no gain in the residual."""
        return residual * jnp.sqrt(jnp.sqrt(1 + max_abs(point.x / self.lanes.units)))

    def start(self) -> State:
        x = self.cones.clipped(self.lanes.project(self.lanes.x0))
        r, zero = x / self.lanes.units, code(0, x)
        unset = jnp.zeros_like(r[0])
        memory = Memory(r, r, r, r, unset, unset, unset, zero + TRIES, zero - 1, zero)
        return self.first_state(x, memory)

    def move(
        self, state: State, verdict: Verdict, jacobians: Jacobians, search: Searcher
    ) -> tuple[Step, Record]:
        old: Memory = state.step.memory
        old = when((old.tries >= TRIES) & self.running(state), lambda: self.recentred(old), old)
        factor = jnp.asarray(ATTEMPTS, old.alpha.dtype)[old.attempt % len(ATTEMPTS)]
        rho = factor * old.alpha**STIFFNESS
        reference = norm(self.project(old.centre, rho * old.at_centre, None).phi)
        kappa = SMOOTHING * reference * self.per_contact
        proximal = lambda r, u: self.project(r, rho * (u + old.alpha * (r - old.centre)), kappa)
        r = old.r + newton_step(self.cones, self.W, proximal(old.r, old.u), rho, old.alpha)
        u = self.W.times(r) + self.b

        plain = self.project(r, u, None)
        error, tries = norm(plain.phi), old.tries + 1
        accepted = norm(proximal(r, u).phi) <= ENOUGH * reference
        lowered = old.alpha * ALPHA_FACTORS[0] ** (1 / tries.astype(rho.dtype))
        lowered = jnp.where(tries == 1, jnp.minimum(lowered, error), lowered)
        moved = old._replace(centre=r, at_centre=u, alpha=_within_range(lowered), error=error)
        new, halved = select(accepted, moved, old), accepted & (error < old.milestone / 2)
        stalled = ~halved & (old.waited >= PATIENCE)
        new = new._replace(
            r=r,
            u=u,
            tries=jnp.where(stalled | ~(error < jnp.inf), TRIES, jnp.where(accepted, 0, tries)),
            milestone=jnp.where(halved, error, old.milestone),
            waited=jnp.where(stalled, -1, jnp.where(halved, 0, old.waited + 1)),
            attempt=old.attempt + stalled,
        )

        terms = jnp.minimum(max_abs(verdict.size), NEAR)
        size = jnp.maximum(NEAR * self.largest_b, terms)
        near = norm(plain.phi / (self.cones.weights * size)) < nominal_tolerance(r.dtype)
        attempts = len(ATTEMPTS) if Stage.RESTARTS in stages_of(self.options.method) else 1
        step = Step(
            x=jnp.where(error < jnp.inf, self.landed(r, plain), state.step.x),
            alpha=jnp.ones_like(rho),
            kind=code(StepKind.SMOOTHING, r),
            regular=state.step.regular,
            stuck=(near | (old.attempt > 0)) & (error > HELPING * old.error),
            failure=jnp.where(new.attempt >= attempts, Status.STALLED, code(RUNNING, r)),
            memory=new,
        )
        stage = jnp.where(old.attempt > 0, Stage.RESTARTS, code(Stage.SMOOTHING, r))
        return step, state.record._replace(stage=stage, evaluations=state.record.evaluations + 1)

    def recentred(self, old: Memory) -> Memory:
        """A few sweeps on from the centre, as an attempt begins and when the tries have run out."""
        lanes, fresh = self.lanes, old.waited < 0
        attempt, one = Attempt.ORIGIN + old.attempt, jnp.ones_like(old.alpha)
        scattered = lambda: restart_point(lanes, attempt, lanes.x0, one) / lanes.units
        r = when(fresh & (old.attempt >= SCATTERED_FROM), scattered, old.centre)
        r = sweep(self.cones, self.W.entries, self.b, *self.bounds, r)
        u = self.W.times(r) + self.b
        error = norm(self.project(r, u, None).phi)
        alpha = jnp.where(fresh, FIRST_ALPHA * jnp.minimum(error, 1), old.alpha * ALPHA_FACTORS[1])
        milestone = jnp.where(fresh, error, old.milestone)
        new = old._replace(r=r, u=u, centre=r, at_centre=u, error=error, milestone=milestone)
        return new._replace(alpha=_within_range(alpha), tries=0 * old.tries)

    def project(self, r: Array, pushed: Array, kappa: Array | None) -> Projection:
        return project(self.cones, r, pushed, *self.bounds, kappa)

    def landed(self, r: Array, at: Projection) -> Array:
        """x, exactly on the bounds and the cones that r has all but reached.

        Friction is also turned against the slip: a slight impulse may point anywhere at no cost
        in Φ, but not in the stopping test.
        """
        lanes, (lower, upper) = self.lanes, self.bounds
        target = r - at.phi
        nearer = jnp.where(upper - target < target - lower, lanes.upper, lanes.lower)
        x = lanes.project(jnp.where(at.of_rows > 0, r * lanes.units, nearer))
        (normal, friction), (_, turned) = map(self.cones.parts, (x, target * lanes.units))
        x = self.cones.joined(normal, jnp.where(at.slides, turned, friction), x)
        return self.cones.clipped(x, at.slides)


def norm(vector: Array) -> Array:
    return jnp.sqrt(total(vector * vector))


def _within_range(alpha: Array) -> Array:
    """Below this floor, rounding would move r far along a set of solutions."""
    return jnp.clip(alpha, 1e-10 if jnp.finfo(alpha.dtype).bits == 64 else 1e-6, 10)
