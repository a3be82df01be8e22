"""How μ and λ move in the later attempts of `Auto`: large at first, then down as steps succeed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..line_search import Search
from .equation import Equation
from .progress import Residuals
from .restarts import Attempt

FIRST_MU = 2.0
"""As a multiple of the mean residual of a row."""

LEAD = 0.1
"""μ stays above this share of it, so that the smoothing does not outrun the iterate."""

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


class Rescue(NamedTuple):
    attempt: Array  # (lanes,)
    units: Array  # (n, lanes) of x, fixed for an attempt
    mu: Array  # (lanes,)
    lam: Array  # (lanes,)
    size: Array  # (lanes,) of the error in x at the start; zero until it is known

    def before_step(self, fresh: Array, equation: Equation, residuals: Residuals) -> "Rescue":
        """Every second scattered start has no smoothing: each kind solves other problems."""
        later, lanes = self.attempt > Attempt.NEWTON, equation.lanes
        rows = jnp.maximum((lanes.lower < lanes.upper).sum(axis=0, dtype=self.mu.dtype), 1)
        mean = residuals.scaled / rows
        mu = jnp.where(fresh, FIRST_MU * mean, jnp.maximum(self.mu, LEAD * mean))
        smooth = (self.attempt % 2 == 0) ^ (self.attempt < Attempt.ORIGIN)
        lam = jnp.where(later, jnp.where(fresh, FIRST_LAMBDA, self.lam), 0)
        size = jnp.where(
            (self.size == 0) & later & ~residuals.undefined, residuals.error, self.size
        )
        return Rescue(self.attempt, equation.units, jnp.where(smooth, mu, 0), lam, size)

    def after_step(self, found: Search, merit: Array, halved: Array) -> "Rescue":
        """μ follows the square root of the fall in `‖H_μ‖`, and only as far as the step went."""
        cut = jnp.clip(jnp.sqrt(jnp.sqrt(found.merit / merit)), *CUT)
        cut = jnp.where((found.alpha == 1) & (cut == cut), cut, 1 - found.alpha * (1 - CUT[1]))
        usual, last = (float(jnp.finfo(cut.dtype).eps) ** power for power in LEAST_LAMBDA)
        floor = jnp.where(halved, jnp.minimum(self.lam, usual), last)
        # Smoothing pushes x along a ray of solutions by μ/√λ, so λ must fall slower than μ².
        lam = self.lam * jnp.where(found.alpha >= SHORT_STEP, cut * jnp.sqrt(cut), GROWTH)
        return self._replace(mu=self.mu * cut, lam=jnp.maximum(lam, floor))
