"""Problems from control and finance, from the starts that their users give."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxncp.problems.example import Floats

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


def lane_change_starts(count: int, seed: int) -> tuple[Floats, Floats]:
    """Positions more than 2 apart, and the lane that each car prefers."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, HIGHEST[:2], (4 * count + 16, 2, 2))
    positions = positions[np.linalg.norm(positions[:, 0] - positions[:, 1], axis=1) > 2][:count]
    return positions, rng.choice(LANES, (count, 2))


def put_step(n: int, steps: int = 100) -> tuple[Floats, Floats]:
    """M and the payoff of an American put, one implicit step of which is `M v − previous ⊥ v`.

    It is that of Longstaff and Schwartz (2001): strike 40, rate 0.06, volatility 0.2, one year.
    """
    i = np.arange(n)
    diffusion, drift = 0.02 * i**2 / steps, 0.03 * i / steps
    M = np.diag(1 + 2 * diffusion + 0.06 / steps)
    M -= np.diag((diffusion + drift)[:-1], 1) + np.diag((diffusion - drift)[1:], -1)
    return M, np.maximum(40 - 100 * i / n, 0)
