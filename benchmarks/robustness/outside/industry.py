"""Equilibria from industrial organisation. The numbers are ours unless credited."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import demand
from .model import Model, root, root_or_bound


def two_logit_firms() -> Model:
    """Bertrand's price competition under McFadden's logit demand."""
    cost = np.array([1, 1.5])

    def F(p: Any) -> Any:
        share = jax.nn.softmax(jnp.append(2 - p, 0))[:2]
        return -share * (1 - (p - cost) * (1 - share))

    return Model(F, [5, 5], demand.nested_logit_prices(cost, 2, 1, 0))


def monopolist() -> Model:
    """A demand of elasticity three, for which Lerner's rule gives the price."""
    F = lambda p: -jax.grad(lambda p: ((p - 1) * p**-3.0).sum())(p)
    return Model(F, 3, 1.5, lower=1)


def _cournot(cost: np.ndarray, beta: np.ndarray, capacity: float) -> Model:
    def loss(q: Any, total: Any, cost: Any, beta: Any) -> Any:
        price = (5000 / total) ** (1 / 1.1)
        return cost + (q / 5) ** (1 / beta) - price + q * price / (1.1 * total)

    def outputs(total: float) -> list[float]:
        one = lambda *firm: root_or_bound(lambda q: loss(q, total, *firm), 0, min(capacity, total))
        return list(map(one, cost, beta))

    answer = outputs(root(lambda total: sum(outputs(total)) - total, 10, 1000))
    F = lambda q: loss(q, q.sum(), cost, beta)
    return Model(F, np.full(len(cost), 10), answer, upper=capacity, typical=10)


def cournot() -> Model:
    """The five firms of Murphy, Sherali and Soyster, with their numbers."""
    return _cournot(np.array([10, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8]), np.inf)


def cournot_with_capacities() -> Model:
    """The same firms with capacities of ours, and a sixth that is too costly to enter."""
    return _cournot(np.array([10, 8, 6, 4, 2, 25]), np.array([1.2, 1.1, 1, 0.9, 0.8, 1]), 41)


def nested_logit_cars() -> Model:
    """Five makers price cars in dollars under the nested logit of McFadden and Berry."""
    cost = np.array([14e3, 31e3, 16e3, 36e3, 18e3])
    data = cost, np.array([1.5, 4.2, 2, 5.2, 2.1]), 1.6e-4, 0.6
    F = lambda p: 1e6 * demand.nested_logit(p, *data)
    return Model(F, 1.1 * cost, demand.nested_logit_prices(*data), lower=cost)


def ces_bertrand() -> Model:
    """Price competition among four firms under the demand of Dixit and Stiglitz."""
    data = np.array([0.8, 1, 1.3, 2]), np.array([5, 9, 12, 30]), 5.0
    return Model(lambda p: demand.ces(p, *data), data[0], demand.ces_prices(*data))


def tullock_contest() -> Model:
    """Four lobbies spend dollars on Tullock's lottery. The one with least to win stays out."""
    prize = np.array([1e6, 8e5, 6e5, 2e5])
    F = lambda x: 1 - prize * (x.sum() - x) / x.sum() ** 2
    total = 2 / (1 / prize[:3]).sum()
    return Model(F, prize / 4, np.maximum(total * (1 - total / prize), 0), typical=5e4)


def hotelling_mine() -> Model:
    """Hotelling's rule: the tonnes mined in each of eleven years, and the rent of the stock."""
    growth = 1.12 ** np.arange(11)

    def F(x: Any) -> Any:
        price = 90 * jnp.exp(-x[:-1] / 2e6)
        return jnp.append(20 + x[-1] * growth - price, 5e6 - x[:-1].sum())

    mined = lambda rent: np.maximum(2e6 * np.log(90 / (20 + rent * growth)), 0)
    rent = root(lambda rent: mined(rent).sum() - 5e6, 0, 70)
    return Model(F, [*[5e6 / 11] * 11, 0], [*mined(rent), rent], typical=5e5)


MODELS = (
    *(two_logit_firms, monopolist, cournot, cournot_with_capacities, nested_logit_cars),
    *(ces_bertrand, tullock_contest, hotelling_mine),
)
