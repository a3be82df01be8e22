"""Prices, portfolios and savings, in dollars and years. The numbers are ours unless credited."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr as jax_ndtr
from scipy.special import ndtr

from .model import Model, real_roots, root

RATE = 0.05


def _call(spot: Any, strike: float, volatility: Any, years: float, xp: Any) -> tuple[Any, Any]:
    """The price and the delta of a call, by Black and Scholes's formula."""
    normal, spread = ndtr if xp is np else jax_ndtr, volatility * years**0.5
    d = (xp.log(spot / strike) + RATE * years) / spread + spread / 2
    return spot * normal(d) - strike * xp.exp(-RATE * years) * normal(d - spread), normal(d)


def implied_volatility() -> Model:
    """Black and Scholes's volatility for a call that is far out of the money."""
    F = lambda volatility, xp=jnp: _call(100.0, 130.0, volatility, 0.25, xp)[0] - 0.35
    return Model(F, 0.2, root(lambda volatility: F(volatility, np), 0.01, 3))


def bond_yield() -> Model:
    """The yield to maturity of a bond with thirty annual coupons."""
    payments = np.append(np.full(29, 45), 1045)
    F = lambda y: 873.5 - (payments / (1 + y) ** np.arange(1.0, 31)).sum(keepdims=True)
    return Model(F, 0.045, real_roots([-873.5, *payments])[-1] - 1)


def merton_default() -> Model:
    """Merton's model of a firm: the value and volatility of its assets, from those of its stock.

    The numbers are those of Hull's textbook example, for a firm a thousand times as large.
    """
    equity, equity_volatility, debt = 3e9, 0.8, 1e10

    def rows(assets: Any, volatility: Any, xp: Any) -> list[Any]:
        value, delta = _call(assets, debt, volatility, 1.0, xp)
        return [value - equity, delta * volatility * assets - equity_volatility * equity]

    assets = lambda volatility: root(lambda value: rows(value, volatility, np)[0], 1e9, 1e11)
    volatility = root(lambda volatility: rows(assets(volatility), volatility, np)[1], 0.01, 2)
    F = lambda x: jnp.array(rows(x[0], x[1], jnp))
    return Model(F, [equity + debt, equity_volatility], [assets(volatility), volatility])


def risk_parity() -> Model:
    """Maillard, Roncalli and Teiletche's equal contributions to a daily volatility of 0.5%."""
    volatility = np.array([0.012, 0.016, 0.003, 0.005, 0.02, 0.009])
    loading = np.array([0.9, 0.8, -0.3, 0.3, 0.5, 0.1])
    covariance = np.outer(volatility * loading, volatility * loading)
    np.fill_diagonal(covariance, volatility**2)
    budget, w = 0.005**2 / 6, np.ones(6)
    for i in list(range(6)) * 200:  # Each row is a quadratic in its own weight.
        own = covariance[i, i]
        others = covariance[i] @ w - own * w[i]
        w[i] = (np.sqrt(others**2 + 4 * own * budget) - others) / (2 * own)
    return Model(lambda w: w * (covariance @ w) - budget, np.full(6, 1 / 6), w)


def kelly_bets() -> Model:
    """Kelly's fractions of wealth to stake on four horses, with no short sales."""
    chance, odds = np.array([0.4, 0.3, 0.2, 0.1]), np.array([3, 3.6, 3.5, 5])
    F = jax.grad(lambda bets: -(chance * jnp.log(1 - bets.sum() + odds * bets)).sum())
    cash = (1 - chance[:2].sum()) / (1 - (1 / odds[:2]).sum())
    return Model(F, np.zeros(4), np.maximum(chance - cash / odds, 0), typical=0.02)


def borrowing_limit() -> Model:
    """The Euler equations of Deaton's saver, who cannot borrow. The unknowns are the savings."""
    income = np.array([24e3, 31e3, 42e3, 50e3, 52e3, 49e3, 46e3, 44e3])
    gross, patience, aversion = 1.03, 0.96, 2.5

    def F(savings: Any) -> Any:
        spent = income + gross * jnp.pad(savings, (1, 0)) - jnp.pad(savings, (0, 1))
        return spent[:-1] ** -aversion - patience * gross * spent[1:] ** -aversion

    # The saver spends the least of the amounts that would use up all funds by each later year.
    growth, savings = (patience * gross) ** (1 / aversion), [0.0]
    for year in range(len(income) - 1):
        ahead = np.arange(len(income) - year)
        funds = gross * savings[-1] + np.cumsum(income[year:] / gross**ahead)
        savings.append(funds[0] - (funds / np.cumsum((growth / gross) ** ahead)).min())
    return Model(F, np.zeros(7), savings[1:], typical=1e3)


def exercise_boundary() -> Model:
    """Barone-Adesi and Whaley's critical price for an American put."""
    strike, volatility, years = 100.0, 0.3, 0.5
    m, discount = 2 * RATE / volatility**2, float(np.exp(-RATE * years))
    power = (1 - m - ((m - 1) ** 2 + 4 * m / (1 - discount)) ** 0.5) / 2

    def F(spot: Any, xp: Any = jnp) -> Any:
        call, delta = _call(spot, strike, volatility, years, xp)
        put = call - spot + strike * discount
        return put - delta * spot / power - (strike - spot)

    return Model(F, strike, root(lambda spot: F(spot, np), 1, strike), upper=strike)


MODELS = (
    *(implied_volatility, bond_yield, merton_default, risk_parity, kelly_bets, borrowing_limit),
    exercise_boundary,
)
