"""The primal-dual active-set method, as a user would write it with SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_banded
from scipy.sparse.linalg import spsolve

from jaxncp.problems.example import Floats

from .. import structured


def active_set(M: Any, q: Floats, lower: Floats, x: Floats, solve: Callable[..., Floats]) -> Floats:
    """`solve(held)` has x on its bound in those rows, and F zero in the others."""
    held = None
    for _ in range(len(q)):
        before, held = held, M @ x + q > x - lower
        if before is not None and (held == before).all():
            break
        x = solve(held)
    return x


def obstacle(M: Any, q: Floats, lower: Floats) -> Floats:
    """From the point nearest to zero, by `spsolve` on the free rows."""

    def solve(held: Floats) -> Floats:
        x, rows = np.where(held, lower, 0), M[~held]
        x[~held] = spsolve(rows[:, ~held], -(q[~held] + rows @ x))
        return x

    return active_set(M, q, lower, np.maximum(lower, 0), solve)


def put(n: int) -> Floats:
    """Each step from the one before, by `solve_banded`."""
    (M, payoff), (below, diagonal, above) = structured.put_step(n), structured.put_diagonals(n)
    values, band = payoff, np.zeros((3, n))

    def solve(held: Floats) -> Floats:
        band[0, 1:], band[2, :-1] = above * ~held[:-1], below * ~held[1:]
        band[1] = np.where(held, 1, diagonal)
        return solve_banded((1, 1), band, np.where(held, payoff, values))

    for _ in range(structured.PUT_STEPS):
        values = active_set(M, -values, payoff, values, solve)
    return values
