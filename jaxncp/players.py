"""The costs behind a problem that is the first-order conditions of a game, or of one cost.

The flat unknown holds the players' choices, and then the multipliers of their constraints. F is
the gradient of each player's Lagrangian, and then the constraints, negated.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Players:
    # A pytree, from the flat unknown to (players,). A quadratic program needs none.
    costs: Callable[[Array], Array] | None
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of their choices

    @property
    def choices(self) -> int:
        return sum(self.sizes)

    @property
    def is_one(self) -> bool:
        return len(self.sizes) == 1

    def owners(self, n: int) -> np.ndarray:
        """The player of each of the n unknowns, and −1 for a multiplier."""
        players = [*range(len(self.sizes)), -1]
        return np.repeat(players, [*self.sizes, n - self.choices]).astype("int32")
