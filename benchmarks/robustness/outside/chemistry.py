"""Chemical equilibria and reactors. The numbers are ours unless credited."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import fsolve

from .model import Model, real_roots, root, root_or_bound


def acetic_acid() -> Model:
    """Guldberg and Waage's law of mass action for a weak acid, in mol/L."""

    def F(x: Any) -> Any:
        H, OH, HA, A = x
        return jnp.array([H * OH - 1e-14, OH + A - H, HA + A - 0.1, H * A / HA - 1.8e-5])

    anion = lambda H: 0.1 * 1.8e-5 / (1.8e-5 + H)
    H = root(lambda H: 1e-14 / H + anion(H) - H, 1e-7, 1)
    return Model(F, [1e-7, 1e-7, 0.05, 0.05], [H, 1e-14 / H, 0.1 - anion(H), anion(H)])


def propane_combustion() -> Model:
    """Meintjes and Morgan's five equations for propane in air, with their constants."""
    R, R5, R8, R10 = 10, 0.193, 1.799e-5 / 40, 3.846e-5 / 40
    R6, R7, R9 = (k / 40**0.5 for k in (2.597e-3, 3.448e-3, 2.155e-4))

    def rows(x: Any) -> list[Any]:
        a, b, c, d, e = x
        shared = b * c**2 + R8 * b + R7 * b * c + R9 * b * d
        return [
            a * b + a - 3 * e,
            2 * a * b + a + 2 * R10 * b**2 + shared - R * e,
            2 * b * c**2 + 2 * R5 * c**2 + R6 * c + R7 * b * c - 8 * e,
            R9 * b * d + 2 * d**2 - 4 * R * e,
            a * b + a + R10 * b**2 + R5 * c**2 + R6 * c + d**2 + shared - 1,
        ]

    answer = fsolve(rows, [0.003114, 34.60, 0.06504, 0.8594, 0.03695], xtol=1e-12)
    return Model(lambda x: jnp.array(rows(x)), np.ones(5), answer)


def flash_drums() -> Model:
    """Rachford and Rice's vapour fraction at three pressures: all vapour, mixed and all liquid.

    The feed is Seader and Henley's mixture of four alkanes, with rounded vapour pressures.
    """
    feed, vapour_pressure = np.array([0.1, 0.2, 0.3, 0.4]), np.array([2900, 1200, 510, 230])
    K = vapour_pressure / np.array([[101.3], [690], [1500]])
    balance = lambda fraction, K: (feed * (1 - K) / (1 + fraction * (K - 1))).sum(axis=-1)
    answer = [root_or_bound(lambda fraction, k=k: balance(fraction, k), 0, 1) for k in K]
    return Model(lambda x: balance(x[:, None], K), [0.5] * 3, answer, upper=1, typical=1)


def van_der_waals() -> Model:
    """The molar volume of carbon dioxide at 280 K, in SI units, from that of an ideal gas."""
    a, b, RT, P = 0.364, 4.267e-5, 8.314 * 280, 5.2e6
    F = lambda v: (P + a / v**2) * (v - b) - RT
    return Model(F, RT / P, real_roots([P, -P * b - RT, a, -a * b]), lower=b)


def silver_precipitation() -> Model:
    """Mohr's titration before its end point, in mol/L. The chloride falls out, not the chromate."""

    def F(x: Any) -> Any:
        Ag, Cl, CrO4, AgCl, Ag2CrO4 = x
        balances = [Ag + AgCl + 2 * Ag2CrO4 - 0.009, Cl + AgCl - 0.01, CrO4 + Ag2CrO4 - 0.005]
        return jnp.array([*balances, 1.8e-10 - Ag * Cl, 1.1e-12 - Ag**2 * CrO4])

    Cl = (0.001 + np.sqrt(0.001**2 + 4 * 1.8e-10)) / 2
    answer = [1.8e-10 / Cl, Cl, 0.005, 0.01 - Cl, 0]
    return Model(F, [0.009, 0.01, 0.005, 0, 0], answer, typical=1e-3)


def adiabatic_reactor() -> Model:
    """Van Heerden's three steady states of a stirred tank: the conversion, and T in kelvins.

    The rate law is that of Henson and Seborg's reactor. The feed and its heat are ours.
    """
    damkohler = lambda T, xp: 7.2e10 * xp.exp(-8750 / T)
    balance = lambda X, T, xp: X - damkohler(T, xp) * (1 - X)
    F = lambda x: jnp.array([balance(x[0], x[1], jnp), x[1] - 295 - 200 * x[0]])
    brackets = (0, 0.04), (0.04, 0.5), (0.5, 1)
    X = np.array([root(lambda X: balance(X, 295 + 200 * X, np), *ends) for ends in brackets])
    return Model(F, [0.5, 350], np.c_[X, 295 + 200 * X], upper=[1, np.inf])


def langmuir_adsorption() -> Model:
    """Three solutes compete for the sites of Langmuir's isotherm in a batch, in mol/L."""
    K, initial, sites = np.array([2e6, 4e4, 300]), np.array([1e-4, 5e-4, 2e-3]), 8e-4
    F = lambda c: c - initial + sites * K * c / (1 + (K * c).sum())
    dissolved = lambda vacant: initial / (1 + sites * K * vacant)
    vacant = root(lambda vacant: vacant * (1 + K @ dissolved(vacant)) - 1, 0, 1)
    return Model(F, initial, dissolved(vacant))


MODELS = (
    *(acetic_acid, propane_combustion, flash_drums, van_der_waals, silver_precipitation),
    *(adiabatic_reactor, langmuir_adsorption),
)
