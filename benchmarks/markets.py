"""Models from economics: a spatial market, price competition, and bimatrix games."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxncp
from jaxncp.problems.example import Floats


class Market(NamedTuple):
    """Plants ship one good to cities, whose demand has a constant elasticity."""

    cost: Floats  # (plants, cities)
    capacity: Floats  # (plants,)
    demand: Floats  # (cities,) at the reference price
    reference: Floats  # (cities,)
    elasticity: Floats  # (cities,)


def draw_markets(plants: int, cities: int, count: int, seed: int, unit: Any = 1.0) -> Market:
    """A batch, whose quantities are multiplied by `unit`, a number or one for each member."""
    uniform = lambda low, high, *shape: rng.uniform(low, high, (count, *shape))
    rng, unit = np.random.default_rng(seed), np.reshape(unit, (-1, 1))
    distance = np.linalg.norm(uniform(0, 1, plants, 1, 2) - uniform(0, 1, 1, cities, 2), axis=-1)
    demand, capacity = unit * 10 ** uniform(3, 6, cities), 10 ** uniform(3.5, 6, plants)
    capacity *= 1.1 * demand.sum(axis=1, keepdims=True) / capacity.sum(axis=1, keepdims=True)
    cost = uniform(10, 40, plants, 1) + 1 + 20 * distance
    return Market(cost, capacity, demand, uniform(30, 60, cities), uniform(0.3, 1.5, cities))


def shocked(market: Market, seed: int) -> Market:
    """With each cost, capacity and demand moved by up to a tenth."""
    rng = np.random.default_rng(seed)
    return Market(*(a * rng.uniform(0.9, 1.1, a.shape) for a in market[:3]), *market[3:])


def excess(x: dict[str, Any], market: Market) -> dict[str, Any]:
    """F: the loss on each route, the spare capacity of each plant, and each city's surplus."""
    wanted = market.demand * (x["price"] / market.reference) ** -market.elasticity
    return {
        "shipment": market.cost + x["rent"][:, None] - x["price"],
        "rent": market.capacity - x["shipment"].sum(axis=1),
        "price": x["shipment"].sum(axis=0) - wanted,
    }


def solve_market(market: Market, start: Any = None, **options: Any) -> jaxncp.Solution:
    """By default from no shipments or rents, and prices of 40."""
    zeros = jnp.zeros_like(market.cost)
    cold = {"shipment": zeros, "rent": zeros[:, 0], "price": zeros[0] + 40}
    return jaxncp.solve(excess, cold if start is None else start, args=(market,), **options)


def market_error(market: Market, x: dict[str, Any]) -> float:
    """The residual of one market, with prices and quantities as shares of their own sizes."""
    market, x = jax.tree.map(lambda leaf: np.asarray(leaf, float), (market, x))
    with np.errstate(all="ignore"):
        f, price = excess(x, market), market.reference.mean()
    route = np.minimum(market.capacity[:, None], market.demand)
    sizes = {
        "shipment": (route, price),
        "rent": (price, market.capacity),
        "price": (price, market.demand),
    }
    rows = [np.minimum(x[key] / a, f[key] / b).ravel() for key, (a, b) in sizes.items()]
    return float(np.abs(np.concatenate(rows)).max())


class Firms(NamedTuple):
    """Each sets a price. Buyers choose among them, or buy nothing, by a logit model."""

    quality: Floats  # (firms,)
    cost: Floats  # (firms,)
    sensitivity: Floats  # ()


def draw_firms(firms: int, count: int, seed: int) -> tuple[Firms, Floats, Floats]:
    """A batch, its equilibrium prices, and starts between cost and twice those."""
    rng = np.random.default_rng(seed)
    cost, sensitivity = rng.uniform(0.5, 2, (count, firms)), rng.uniform(0.5, 5, (count, 1))
    quality, prices = sensitivity * cost + rng.uniform(-1, 6, cost.shape), cost
    for _ in range(2000):  # the markup is 1 / (sensitivity (1 − share))
        weights = np.exp(quality - sensitivity * prices)
        shares = weights / (1 + weights.sum(axis=1, keepdims=True))
        prices = cost + 1 / sensitivity + shares * (prices - cost)
    return Firms(quality, cost, sensitivity[:, 0]), prices, rng.uniform(cost, 2 * prices)


def compete(firms: Firms, start: Any) -> jaxncp.GameSolution:
    def loss(k: int, prices: tuple) -> jax.Array:
        utility = firms.quality - firms.sensitivity * jnp.stack(prices)
        return (firms.cost[k] - prices[k]) * jax.nn.softmax(jnp.append(utility, 0))[k]

    losses = tuple(functools.partial(loss, k) for k in range(len(start)))
    return jaxncp.solve_game(losses, tuple(start), lower=0)


def bimatrix_games(n: int, count: int, seed: int, tied: bool) -> tuple[Floats, Floats]:
    """M and q for games of any shape up to 20 × 20 that has n strategies in all."""
    rng = np.random.default_rng(seed)
    first = np.arange(n) < rng.integers(max(1, n - 20), min(n - 1, 20) + 1, (count, 1))
    shape = count, n, n
    costs = rng.integers(1, 5, shape) if tied else rng.uniform(0.1, 1.1, shape)
    return np.where(first[:, None] != first[:, :, None], costs, 0.0), -np.ones((count, n))
