"""The rescue of `Auto`: Newton's method on a smoothed and proximally regularised H.

From x, each step is one damped Newton step on

    H_μ(G(y), s F(y) + λ (G(y) − G(x))) = 0,

where `H_μ` is H with its kinks rounded off, and s gives F the units of G. The smoothing μ lets the
step see both sides of every kink, and λ keeps the system regular where the Jacobian is singular.
Both shrink as long as steps succeed, which ends in Newton-min's own iteration. The first attempt
starts from x0, and one that stalls is followed by another from elsewhere. Every second attempt
does without smoothing, since the two kinds fail on different problems.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..lanes.ops import max_abs, select, when, while_loop
from ..linalg import square
from ..problem import Affine, Lanes, Point, min_map
from ..solution import Stage, Status, StepKind
from . import line_search, scaling
from .options import Auto, Hybrid
from .record import RUNNING, Iteration, Record, Settings, Task, code

FIRST_LAMBDA = 0.1
"""Enough to make a singular system of unit rows well conditioned, and too little to slow it."""

LEAST_LAMBDA = (0.6, 0.85)
"""Floors for λ, as powers of the machine precision: while steps halve the residual, and otherwise.

Above the first, rounding hardly moves x along a set of solutions. Ill-conditioned problems need
the second, where λ is still not lost to rounding.
"""

CUT = (0.1, 0.4)
"""The range of the factor on μ after a full step. A deeper cut leaves the smoothed path behind."""

SHORT_STEP, GROWTH = 1 / 8, 4.0
"""A shorter step shows that the linear model is poor, and λ grows by this factor."""

TRIALS = 10
"""The last trial is taken even if it goes uphill: it steps over the kink that is in the way."""

PATIENCE = 25
"""The steps that an attempt may take without halving the residual."""

LEAD = 0.1
"""μ stays above this share of the residual, so that the smoothing does not outrun the iterate."""

DECADES = (-1, 1, 0, 2, 3)
"""The size of each restart point against that of the start, as a power of ten."""


def smoothed_min_map(
    f: Array, g: Array, lower: Array, upper: Array, mu: Array
) -> tuple[Array, Array]:
    """`H_μ` and its derivative in f; that in g is one minus it. At a root `(g − lower) f = μ²`.

    H is `f + max(g − f − upper, 0) − max(lower − g + f, 0)`. Each corner `max(a, 0)` becomes
    `(a + √(a² + 4μ²))/2`, as in the method of Chen, Harker, Kanzow and Smale.
    """

    def corner(a: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(a * a + 4 * mu * mu + jnp.finfo(a.dtype).tiny)
        lift = 2 * mu * mu / (root + jnp.abs(a))  # zero for an infinite bound
        return lift, jnp.where(a > 0, 1 - lift / root, lift / root)

    (lift_lower, slope_lower), (lift_upper, slope_upper) = (
        corner(g - f - lower),
        corner(g - f - upper),
    )
    return min_map(f, g, lower, upper) - lift_lower + lift_upper, slope_lower - slope_upper


def restart_point(lanes: Lanes, size: Array, attempt: Array) -> Array:
    """A scattered point strictly inside the bounds, the same for every problem of its size."""
    radius = (
        size * jnp.asarray([10.0**k for k in DECADES], size.dtype)[(attempt - 1) % len(DECADES)]
    )
    index = jnp.arange(1, len(lanes.x0) + 1, dtype=size.dtype)[:, None]
    x = radius * jnp.sin(attempt * index**2)
    if lanes.has_own_g:
        return x
    return lanes.project(x - smoothed_min_map(0 * x, x, lanes.lower, lanes.upper, radius)[0])


def defined_start(lanes: Lanes) -> Point:
    """The start, or if F or G is not finite there, the first restart point where they are."""
    start = lanes.evaluate(lanes.project(lanes.x0))
    if lanes.is_affine:
        return start
    size = jnp.where(_rms(start.x) > 0, _rms(start.x), 1)
    undefined = lambda point: ~point.finite.all(axis=0)

    def try_next(carry: tuple[Array, Point]) -> tuple[Array, Point]:
        attempt, point = carry
        other = lanes.evaluate(restart_point(lanes, size, attempt))
        return attempt + 1, select(undefined(point), other, point)

    searching = lambda carry: (carry[0] <= 4 * len(DECADES)) & undefined(carry[1]).any()
    return while_loop(searching, try_next, (jnp.int32(1), start))[1]


def needs_rescue(tasks: Task, records: Record) -> Array:
    """Which members of a stack the rescue may help. Affine data that hold a nan are past help."""
    undefined = records.status == Status.NON_FINITE
    affine = isinstance(tasks.problem.functions, Affine)
    return (records.status == Status.STALLED) | (undefined & (not affine))


class State(NamedTuple):
    record: Record  # with the best point so far
    point: Point
    units: Array  # (n, lanes) of x, fixed for an attempt
    mu: Array  # (lanes,) nan when an attempt is about to begin
    lam: Array  # (lanes,)
    size: Array  # (lanes,) of x at the start; zero until it is known
    milestone: Array  # (lanes,) the scaled residual when it last halved
    waited: Array  # (lanes,) the steps since then
    attempt: Array  # (lanes,) the restarts so far


class Rescue(Iteration):
    """Takes over the record that the first stage left."""

    def __init__(self, settings: Settings, stack: tuple[Task, Record]) -> None:
        assert isinstance(settings.method, Auto)
        self.restarts = len(DECADES) if Stage.RESTARTS in settings.method.stages else 0
        task, records = stack
        self.record = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), records)
        lanes = Lanes(task.problem)
        super().__init__(settings, lanes, defined_start(lanes), task.tol)

    def start(self) -> State:
        point, zero = self.first, code(0, self.record.status)
        defined = self.lanes.residual(point) < jnp.inf
        status = jnp.where(defined, self.budget_status(self.record.steps), Status.NON_FINITE)
        record = self.record._replace(status=status.astype("int32"))
        unset = jnp.full_like(point.x[0], jnp.nan)
        return State(record, point, jnp.ones_like(point.x), unset, unset, unset, unset, zero, zero)

    def running(self, state: State) -> Array:
        return state.record.status == RUNNING

    def step(self, state: State) -> State:
        lanes, start = self.lanes, state.point
        jacobians = lanes.inner_jacobians(start.x)
        fresh = jnp.isnan(state.mu) & self.running(state)
        units = scaling.column_units(jacobians.f, fresh, state.units)
        units_g = scaling.row_lengths(jacobians.g, 1.0, units) if lanes.has_own_g else units
        s = units_g / scaling.row_lengths(jacobians.f, max_abs(start.f), units)
        residual = _rms(min_map(s * start.f, start.g, lanes.lower, lanes.upper) / units_g)

        mu = jnp.where(fresh, residual, jnp.maximum(state.mu, LEAD * residual))
        mu = jnp.where(state.attempt % 2 == 0, mu, 0)
        lam = jnp.where(fresh, FIRST_LAMBDA, state.lam)
        size = jnp.where(_rms(start.x) > 0, _rms(start.x), residual)
        size = jnp.where(jnp.isnan(state.size), size, state.size)
        halved = fresh | (residual < state.milestone / 2)
        waited = jnp.where(halved, 0, state.waited + 1)
        restart = waited > PATIENCE
        attempt = state.attempt + restart

        def equation(point: Point) -> tuple[Array, Array]:
            regularised = s * point.f + lam * (point.g - start.g)
            h, by_f = smoothed_min_map(regularised, point.g, lanes.lower, lanes.upper, mu * units_g)
            return h / units_g, by_f

        h, by_f = equation(start)
        of_f, of_g = by_f * s / units_g, (1 - by_f + by_f * lam) / units_g
        d, _ = square.solve_vector(
            of_f[:, None] * jacobians.f + of_g[:, None] * jacobians.g, -h, try_diagonal=False
        )
        d = when(restart, lambda: restart_point(lanes, size, attempt) - start.x, d)
        merit_at = lambda point: line_search.merit(equation(point)[0], point)
        before = line_search.merit(h, start)
        search = line_search.backtrack(
            lambda alpha: lanes.evaluate(lanes.project(start.x + alpha * d)),
            merit_at,
            start,
            jnp.where(restart, jnp.inf, before),
            self.running(state),
            decrease=2 * Hybrid.armijo,
            shrink=Hybrid.backtrack,
            trials=TRIALS,
        )
        alpha = search.alpha
        point = select(jnp.isfinite(search.merit), search.point, start)

        # μ follows the square root of the fall in ‖H_μ‖, and only as far as the step went.
        cut = jnp.clip(jnp.sqrt(jnp.sqrt(search.merit / before)), *CUT)
        cut = jnp.where((alpha == 1) & (cut == cut), cut, 1 - alpha * (1 - CUT[1]))
        usual, last = (float(jnp.finfo(lam.dtype).eps) ** power for power in LEAST_LAMBDA)
        floor = jnp.where(halved, jnp.minimum(lam, usual), last)
        lam = jnp.maximum(lam * jnp.where(alpha >= SHORT_STEP, cut**2, GROWTH), floor)

        record = state.record._replace(
            stage=jnp.where(attempt > 0, jnp.int32(Stage.RESTARTS), jnp.int32(Stage.SMOOTHING)),
            evaluations=state.record.evaluations + search.evaluations,
        )
        kind = jnp.where(restart, StepKind.RESTART, StepKind.SMOOTHING)
        record = self.keep_best(self.count_step(record, point, alpha, kind), record)
        record = select(attempt > self.restarts, self.stalled(state.record), record)
        milestone = jnp.where(halved, residual, state.milestone)
        mu = jnp.where(restart, jnp.nan, mu * cut)
        return State(record, point, units, mu, lam, size, milestone, waited, attempt)

    def stalled(self, record: Record) -> Record:
        return record._replace(status=code(Status.STALLED, record.status))

    def result(self, state: State) -> Record:
        return self.close_record(state.record)


def _rms(vector: Array) -> Array:
    return jnp.sqrt((vector * vector).mean(axis=0))
