"""Price competition under demand that fades, so that F tends to zero at high prices.

Each F is the negated derivative of every firm's profit in its own price. The answers come from
fixed-point iterations on the margins, in the manner of Morrow and Skerlos.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .model import Family, scatter, single

TARGET = 0.99


def _own_slopes(sales: Callable[[Any], Any], p: Any, cost: Any) -> Any:
    return -jnp.diag(jax.jacfwd(lambda p: (p - cost) * sales(p))(p))


def _nested_shares(utility: Any, sigma: Any, xp: Any) -> tuple[Any, Any]:
    """Each firm's share of the market and of its nest. The firms join two nests in turn."""
    nest = np.arange(utility.shape[-1]) % 2
    weight = xp.exp(utility / (1 - sigma))
    totals = xp.stack([weight[..., k::2].sum(axis=-1) for k in (0, 1)], axis=-1)
    inclusive, within = totals ** (1 - sigma), weight / totals[..., nest]
    return within * inclusive[..., nest] / (1 + inclusive.sum(axis=-1, keepdims=True)), within


def logit(p: Any, cost: Any, quality: Any, alpha: Any) -> Any:
    return _own_slopes(lambda p: jax.nn.softmax(jnp.append(quality - alpha * p, 0))[:-1], p, cost)


def nested_logit(p: Any, cost: Any, quality: Any, alpha: Any, sigma: Any) -> Any:
    return _own_slopes(lambda p: _nested_shares(quality - alpha * p, sigma, jnp)[0], p, cost)


def monopoly(p: Any, cost: Any, market: Any, elasticity: Any) -> Any:
    return _own_slopes(lambda p: market * p**-elasticity, p, cost)


def ces(p: Any, cost: Any, taste: Any, sigma: Any) -> Any:
    """A unit of income is spent on these goods and on an outside good whose price is one."""
    return _own_slopes(
        lambda p: taste * p**-sigma / (1 + (taste * p ** (1 - sigma)).sum()), p, cost
    )


def nested_logit_prices(cost: np.ndarray, quality: Any, alpha: Any, sigma: Any) -> np.ndarray:
    """The equilibrium, which is that of the plain logit if `sigma` is zero."""
    margin = np.zeros_like(cost)
    for _ in range(2000):
        share, within = _nested_shares(quality - alpha * (cost + margin), sigma, np)
        margin = (margin + (1 - sigma) * (1 / alpha + margin * share) + sigma * margin * within) / 2
    return cost + margin


def ces_prices(cost: np.ndarray, taste: Any, sigma: Any) -> np.ndarray:
    p = cost
    for _ in range(2000):
        weight = taste * p ** (1 - sigma)
        share = weight / (1 + weight.sum(axis=-1, keepdims=True))
        p = (p + cost + (p + (p - cost) * (sigma - 1) * share) / sigma) / 2
    return p


def draw(F: Callable[..., Any], firms: int, above_cost: bool, count: int, seed: int) -> Family:
    """Markets with costs from 0.5 to 5, and prices bounded below by those costs or by zero."""
    rng = np.random.default_rng(seed)
    uniform = lambda low, high, n=1: single(rng.uniform(low, high, (count, n)))
    cost = uniform(0.5, 5, firms)
    if F is monopoly:
        data = cost, single(10 ** uniform(0, 4)), uniform(1.2, 6)
        answers = cost * data[2] / (data[2] - 1)
    elif F is ces:
        sigma = uniform(1.5, 8)
        data = cost, single(uniform(0.5, 5, firms) * cost ** (sigma - 1)), sigma
        answers = ces_prices(*data)
    else:
        alpha, nested = uniform(0.3, 2), F is nested_logit
        data = cost, single(alpha * cost + uniform(-1, 3, firms)), alpha
        sigma = uniform(0.1, 0.7) if nested else 0
        answers = nested_logit_prices(*data, sigma)
        data += (sigma,) * nested
    lower = cost * above_cost
    return Family(F, data, lower, scatter(rng, answers, lower, np.inf), answers)


FAMILIES = {
    f"{F.__name__}_{firms}_above_{bound}": partial(draw, F, firms, bound == "cost")
    for F, firms in ((monopoly, 1), (logit, 2), (ces, 3), (nested_logit, 5))
    for bound in ("zero", "cost")
}
