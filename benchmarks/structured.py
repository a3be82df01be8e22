"""Problems from control, finance and elasticity, from the starts that their users give."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxncp
from jaxncp.problems.example import Floats

from .residuals import box_residual

PUT_STEPS = 100
TIME_STEP = 0.1
LANES = (1.0, 3.0)
LOWEST = np.array([0, 0, -10, 0, -5, -5.0])  # position, velocity and acceleration
HIGHEST = np.array([4, 50, 10, 10, 3, 3.0])


def lane_change(horizon: int) -> tuple[Callable[..., jax.Array], Floats, Floats]:
    """`F(z, positions, lanes)` and the bounds of a game of two cars that must keep 2 apart.

    The constants are those of the benchmark of MixedComplementarityProblems.jl. z holds each car's
    states and accelerations, the multipliers of their dynamics, and those of the shared distance.
    """
    plans, dynamics = 2 * horizon * 6, 2 * horizon * 4

    def constraints(plan: jax.Array, positions: jax.Array) -> tuple[jax.Array, jax.Array]:
        p, v, a = jnp.split(plan, 3, axis=-1)
        before = lambda start, path: jnp.concatenate([start[:, None], path[:, :-1]], axis=1)
        p0, v0 = before(positions, p), before(0 * positions, v)
        moves = p - p0 - TIME_STEP * v0 - TIME_STEP**2 / 2 * a, v - v0 - TIME_STEP * a
        return jnp.concatenate(moves, axis=-1).ravel(), ((p[0] - p[1]) ** 2).sum(axis=-1) - 4

    def F(z: jax.Array, positions: jax.Array, lanes: jax.Array) -> jax.Array:
        plan, y, apart = jnp.split(z, [plans, plans + dynamics])

        def lagrangian(plan: jax.Array) -> Any:
            # A car's cost depends on its own plan alone, so their sum serves both.
            p, v, a = jnp.split(plan, 3, axis=-1)
            cost = ((p[..., 0] - lanes[:, None]) ** 2).sum() + 0.1 * (a**2).sum()
            cost += 0.5 * ((v - jnp.array([0, 2.0])) ** 2).sum()
            moves, distance = constraints(plan, positions)
            return cost / horizon - y @ moves - apart @ distance, (moves, distance)

        gradient, rest = jax.grad(lagrangian, has_aux=True)(plan.reshape(2, horizon, 6))
        return jnp.concatenate([gradient.ravel(), *rest])

    lower = np.r_[np.tile(LOWEST, 2 * horizon), np.full(dynamics, -np.inf), np.zeros(horizon)]
    return F, lower, np.r_[np.tile(HIGHEST, 2 * horizon), np.full(dynamics + horizon, np.inf)]


def lane_game(
    horizon: int, positions: Any, lanes: Any, *, parked: bool = False, **options: Any
) -> jaxncp.GameSolution:
    """The same game as a user states it. The flat (x, y, z) is the z above.

    The start is all zeros, or has the cars `parked` where they are.
    """
    zeros = jnp.zeros((horizon, 6))

    def cost(car: int, plans: tuple) -> jax.Array:
        p, v, a = jnp.split(plans[car], 3, axis=-1)
        speed = 0.5 * ((v - jnp.array([0, 2.0])) ** 2).sum(axis=1)
        return ((p[:, 0] - lanes[car]) ** 2 + speed + 0.1 * (a**2).sum(axis=1)).mean()

    def dynamics(plan: jax.Array, start: jax.Array) -> jax.Array:
        p, v, a = jnp.split(plan, 3, axis=-1)
        p0, v0 = jnp.vstack([start, p[:-1]]), jnp.vstack([0 * start, v[:-1]])
        return jnp.hstack([p0 + TIME_STEP * v0 + TIME_STEP**2 / 2 * a - p, v0 + TIME_STEP * a - v])

    return jaxncp.solve_game(
        tuple(functools.partial(cost, car) for car in range(2)),
        tuple(zeros.at[:, :2].set(start) if parked else zeros for start in positions),
        equalities=lambda plans: tuple(map(dynamics, plans, positions)),
        inequalities=lambda plans: 4 - ((plans[0] - plans[1])[:, :2] ** 2).sum(axis=1),
        lower=(LOWEST, LOWEST),
        upper=(HIGHEST, HIGHEST),
        **options,
    )


def lane_game_residual(horizon: int, game: jaxncp.GameSolution, *starts: Floats) -> Floats:
    """For a batch, by the conditions that are written out above."""
    leaves = jax.tree.leaves((game.x, game.y, game.z))
    z = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves])
    F, lower, upper = lane_change(horizon)
    return box_residual(z, np.asarray(jax.jit(jax.vmap(F))(z, *starts)), lower, upper)


def lane_change_starts(count: int, seed: int) -> tuple[Floats, Floats]:
    """Positions more than 2 apart, and the lane that each car prefers."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, HIGHEST[:2], (4 * count + 16, 2, 2))
    positions = positions[np.linalg.norm(positions[:, 0] - positions[:, 1], axis=1) > 2][:count]
    return positions, rng.choice(LANES, (count, 2))


def put_diagonals(n: int, rate: Any = 0.06, volatility: Any = 0.2) -> list[Any]:
    """Those of M for an American put, one implicit step of which is `M v − previous ⊥ v`.

    It is that of Longstaff and Schwartz (2001), over one year, on n points in [0, 100).
    """
    i = np.arange(n)
    diffusion, drift = volatility**2 / 2 * i**2 / PUT_STEPS, rate / 2 * i / PUT_STEPS
    return [
        (drift - diffusion)[1:],
        1 + 2 * diffusion + rate / PUT_STEPS,
        -(diffusion + drift)[:-1],
    ]


def put_step(n: int) -> tuple[Any, Floats]:
    """The sparse M, and the payoff for a strike of 40."""
    M = sparse.diags_array(put_diagonals(n), offsets=[-1, 0, 1], format="csr")
    return M, np.maximum(40 - 100 * np.arange(n) / n, 0)


def put_values(
    n: int, rate: Any = 0.06, volatility: Any = 0.2, as_function: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The put's value at each point, and whether every step was solved."""
    i, payoff = np.arange(n), put_step(n)[1]
    with jax.ensure_compile_time_eval():
        places = jnp.asarray(np.c_[np.r_[i[1:], i, i[:-1]], np.r_[i[:-1], i, i[1:]]])
    below, diagonal, above = map(jnp.asarray, put_diagonals(n, rate, volatility))
    M = BCOO((jnp.concatenate([below, diagonal, above]), places), shape=(n, n))

    def F(v: jax.Array, previous: jax.Array) -> jax.Array:
        neighbours = jnp.pad(below * v[:-1], (1, 0)) + jnp.pad(above * v[1:], (0, 1))
        return diagonal * v + neighbours - previous

    def step(previous: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        if as_function:
            solution = jaxncp.solve(F, previous, args=(previous,), lower=payoff, sparsity="auto")
        else:
            solution = jaxncp.solve_lcp(M, -previous, previous, lower=payoff)
        return solution.x, solution.success

    values, solved = jax.lax.scan(step, jnp.asarray(payoff, M.dtype), length=PUT_STEPS)
    return values, solved.all()


class Obstacle(NamedTuple):
    """`lower ≤ x ⊥ M x + q`, and the solution of the continuous problem."""

    M: Any
    q: Floats
    lower: Floats
    exact: Floats


def obstacle(side: int) -> Obstacle:
    """Bueler's membrane over a hemisphere, on the inner points of a grid on (−2, 2)²."""
    r = np.hypot(*np.meshgrid(*[np.linspace(-2, 2, side + 2)] * 2))
    height = np.sqrt(1 - np.minimum(r, 0.9) ** 2)
    height -= 0.9 / height * np.maximum(r - 0.9, 0)
    beyond = -0.680259411891719 * np.log(np.maximum(r, 0.1)) + 0.471519893402112
    exact = np.where(r <= 0.697965148223374, height, beyond)
    rim = exact.copy()
    rim[1:-1, 1:-1] = 0
    q = -(rim[2:, 1:-1] + rim[:-2, 1:-1] + rim[1:-1, 2:] + rim[1:-1, :-2])
    M = sparse.kronsum(second_difference(side), second_difference(side), "csr")
    return Obstacle(M, q.ravel(), height[1:-1, 1:-1].ravel(), exact[1:-1, 1:-1].ravel())


def string(n: int) -> Obstacle:
    """A string over `1 − 4 s²` on (−1, 1), which leaves it along the tangents from its ends."""
    s, touch = np.linspace(-1, 1, n + 2)[1:-1], 1 - 0.75**0.5
    height = 1 - 4 * s**2
    exact = np.where(np.abs(s) < touch, height, 8 * touch * (1 - np.abs(s)))
    return Obstacle(second_difference(n), np.zeros(n), height, exact)


def second_difference(n: int) -> Any:
    return sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
