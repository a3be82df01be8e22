"""What a model or a family states, and the float64 check of its answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

CONFIRMED = 1e-7
"""The largest relative error of a stated answer. It is below the rounding of float32."""


class Model:
    """The problem `lower ≤ x ≤ upper ⊥ F(x)`, with a cold start and all of its solutions.

    `typical` is the size by which an entry is judged where its answer is zero.
    """

    def __init__(
        self,
        F: Callable[[Any], Any],
        start: ArrayLike,
        answers: ArrayLike,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        typical: ArrayLike = np.nan,
    ) -> None:
        self.F = F
        self.start = np.array(start, float, ndmin=1)  # (n,)
        self.answers = np.array(answers, float).reshape(-1, len(self.start))  # (solutions, n)
        self.sizes = np.where(self.answers == 0, typical, np.abs(self.answers))  # (solutions, n)
        self.lower = np.full_like(self.start, lower)  # (n,)
        self.upper = np.full_like(self.start, upper)  # (n,)

    def confirm(self) -> np.ndarray:
        """Check the answers, and return the terms of each row at each of them."""
        return confirm(self.F, self.answers, self.sizes, self.lower, self.upper)


class Family(NamedTuple):
    """Problems `lower ≤ x ⊥ F(x, *data)`, each of which has one solution, with no zero entry."""

    F: Callable[..., Any]
    data: tuple[np.ndarray, ...]  # each (members, ...)
    lower: np.ndarray  # (members, n)
    starts: np.ndarray  # (members, n)
    answers: np.ndarray  # (members, n)

    def confirm(self) -> np.ndarray:
        """Check the answers, and return the terms of each row at each of them."""
        return confirm(self.F, self.answers, self.answers, self.lower, np.inf, *self.data)


def confirm(
    F: Callable[..., Any],
    x: np.ndarray,
    sizes: np.ndarray,
    lower: ArrayLike,
    upper: ArrayLike,
    *data: np.ndarray,
) -> np.ndarray:
    """Raise an error unless each row of x is a solution. Return the terms `|F'(x)| sizes`.

    The residual must be small beside the terms. So must the Newton step beside x, since a small
    residual alone does not show that an ill-conditioned answer is accurate.
    """
    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(lambda *at: (F(*at), jax.jacfwd(F)(*at))))
        f, slopes = map(np.asarray, both(x, *data))
    slopes = np.where(np.isfinite(slopes), slopes, 0) * sizes[:, None, :]
    terms = np.abs(slopes).sum(axis=2)
    held = ((x == lower) & (f > 0)) | ((x == upper) & (f < 0))
    residual = np.where(held, 0, f) / np.where(held, 1, terms)
    terms = np.maximum(terms, np.abs(f))
    matrix = np.where(held[..., None], np.eye(x.shape[1]), slopes / terms[..., None])
    error = np.abs([residual, np.linalg.solve(matrix, residual[..., None])[..., 0]]).max()
    if not (error <= CONFIRMED and np.all((lower <= x) & (x <= upper) & (sizes > 0))):
        raise ValueError(f"A stated answer is out of bounds, has no size or is off by {error:.1e}.")
    return terms


def root(f: Callable[[float], Any], low: float, high: float) -> float:
    """The root in a bracket, to the last digits."""
    return brentq(f, low, high, xtol=1e-300, rtol=1e-15, maxiter=2000)


def root_or_bound(f: Callable[[float], Any], low: float, high: float) -> float:
    """The solution of `low ≤ x ≤ high ⊥ f(x)`, for an increasing f."""
    return low if f(low) >= 0 else high if f(high) <= 0 else root(f, low, high)


def real_roots(coefficients: ArrayLike) -> np.ndarray:
    """Those of a polynomial whose highest power comes first."""
    roots = np.roots(coefficients)
    return np.sort(roots[roots.imag == 0].real)


def scatter(
    rng: np.random.Generator, x: np.ndarray, lower: ArrayLike, upper: ArrayLike
) -> np.ndarray:
    """Points whose entries are log-uniform from a fifth to five times x, as far as bounds allow."""
    near, far = np.clip(x / 5, lower, upper), np.clip(5 * x, lower, upper)
    return near * (far / near) ** rng.random(x.shape)


def single(values: ArrayLike) -> np.ndarray:
    """The nearest numbers that float32 holds, so that both precisions solve the same problem."""
    return np.asarray(values, np.float32).astype(float)
