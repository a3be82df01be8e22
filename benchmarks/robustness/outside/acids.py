"""Acids, bases and salts in water, with concentrations in mol/L as the unknowns.

The rows are the ion product of water, the balances of charge and mass, and the law of mass action,
which is written either as a quotient or as a product. The answers come from bisection on H.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .model import Family, single

TARGET = 0.9
WATER = 1e-14
LAWS = {
    "quotient": lambda ion, split, whole, K: ion * split / whole - K,
    "product": lambda ion, split, whole, K: ion * split - K * whole,
}


def monoprotic(law: Callable[..., Any], x: Any, K: Any, total: Any, sodium: Any, base: Any) -> Any:
    """The unknowns are (H, OH, HA, A) for an acid, and (H, OH, B, BH) for a base."""
    H, OH, whole, split = x
    charge = OH + jnp.where(base, -split, split) - H - sodium
    action = law(jnp.where(base, OH, H), split, whole, K)
    return jnp.array([H * OH - WATER, charge, whole + split - total, action])


def diprotic(law: Callable[..., Any], x: Any, K1: Any, K2: Any, total: Any) -> Any:
    H, OH, H2A, HA, A = x
    balances = [OH + HA + 2 * A - H, H2A + HA + A - total]
    return jnp.array([H * OH - WATER, *balances, law(H, HA, H2A, K1), law(H, A, HA, K2)])


# The kinds of solution share these functions, and so they share their compiled programs.
MONOPROTIC = {form: partial(monoprotic, law) for form, law in LAWS.items()}
DIPROTIC = {form: partial(diprotic, law) for form, law in LAWS.items()}


def _bisect(charge: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The H at which the net positive charge, which rises with H, is zero."""
    low, high = np.full(count, 1e-16), np.full(count, 10.0)
    for _ in range(70):
        H = np.sqrt(low * high)
        above = charge(H) > 0
        low, high = np.where(above, low, H), np.where(above, H, high)
    return H


def draw(kind: str, form: str, count: int, seed: int) -> Family:
    """Solutions with constants from 1e-12 to 1e-2 and totals from 1e-6 to 1."""
    rng = np.random.default_rng(seed)
    K, second = single(10 ** rng.uniform(-12, -2, (2, count)))
    total = single(10 ** rng.uniform(-6, 0, count))
    neutralised = {"buffer": rng.uniform(0.1, 0.9, count), "salt": 1}.get(kind, 0)
    sodium, base = single(neutralised * total), kind == "weak_base"
    if kind == "diprotic_acid":
        K1, K2 = np.maximum(K, second), np.minimum(K, second)
        F, data, charges = DIPROTIC[form], (K1, K2, total), [0, -1, -2]
        weights = lambda H: np.array([H * H, K1 * H, K1 * K2])
    else:
        F, data = MONOPROTIC[form], (K, total, sodium, np.full(count, base))
        charges = [0, 1 if base else -1]
        weights = lambda H: np.array([WATER / H if base else H, K])
    species = lambda H: total * weights(H) / weights(H).sum(axis=0)
    H = _bisect(lambda H: H - WATER / H + (sodium + charges @ species(H)), count)
    answers = np.c_[H, WATER / H, species(H).T]
    starts = np.c_[np.full((count, 2), 1e-7), np.outer(total / len(charges), np.ones(len(charges)))]
    return Family(F, data, np.zeros_like(answers), starts, answers)


FAMILIES = {
    f"{kind}_{form}": partial(draw, kind, form)
    for form in LAWS
    for kind in ("weak_acid", "weak_base", "buffer", "salt", "diprotic_acid")
}
