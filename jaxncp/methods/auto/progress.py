"""Whether an attempt of `Auto` is getting anywhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...lanes.ops import reduce_together
from .equation import Equation

PATIENCE = (5, 25)
"""The steps allowed for halving the residual, in the first attempt and in a later one."""

STUCK_AFTER = 2
"""After this many of those, steps no longer count as helping."""


class Residuals(NamedTuple):
    """Of H, before smoothing. Each has shape `(lanes,)`."""

    scaled: Array
    plain: Array  # in the units of F and G, which shows progress where the slopes fall too
    error: Array  # the largest, in the units of x
    undefined: Array

    @classmethod
    def of(cls, equation: Equation) -> "Residuals":
        h, on_f = equation(equation.at.point)
        return cls(
            *reduce_together(
                (lax.add, jnp.abs(h)),
                (lax.add, jnp.abs(h) / jnp.where(on_f > 0, equation.s, equation.w)),
                (lax.max, jnp.abs(h) * equation.units / equation.lanes.units),
                (lax.bitwise_or, ~equation.at.point.finite),
            )
        )


class Progress(NamedTuple):
    milestones: Array  # (2, lanes) the scaled and the plain residual when each last halved
    waited: Array  # (lanes,) the steps since either did; −1 as an attempt begins

    @classmethod
    def beginning(cls, like: Array) -> "Progress":
        return cls(jnp.zeros((2, len(like)), like.dtype), jnp.full(len(like), -1, "int32"))

    @property
    def fresh(self) -> Array:
        return self.waited < 0

    @property
    def slow(self) -> Array:
        return self.waited >= STUCK_AFTER

    def stalled(self, later: Array) -> Array:
        return self.waited > jnp.where(later, PATIENCE[1], PATIENCE[0])

    def after(self, residuals: Residuals) -> "Progress":
        new = jnp.stack([residuals.scaled, residuals.plain])
        halved = self.fresh | (new < self.milestones / 2)
        waited = jnp.where(halved[0] | halved[1], 0, self.waited + 1)
        return Progress(jnp.where(halved, new, self.milestones), waited)
