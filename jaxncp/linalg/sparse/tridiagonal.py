"""Elimination on a tridiagonal matrix. On scalars it is nearly three times as fast as `band`."""

import jax.numpy as jnp
from jax import Array, lax

from ...control import select, vary
from ..square import Solved


def solve(diagonals: list[Array], rhs: Array) -> Solved:
    """For diagonals of shape `(n,)`, by row, and `rhs` of shape `(n, columns)`."""
    below, diagonal, above = diagonals

    def eliminate(window: tuple, new: tuple) -> tuple[tuple, tuple]:
        old = (*window[:2], jnp.zeros_like(window[0]), window[2])
        done, rest = select(jnp.abs(new[0]) > jnp.abs(old[0]), (new, old), (old, new))
        factor = rest[0] / done[0]
        return tuple(b - factor * a for a, b in zip(done[1:], rest[1:], strict=True)), done

    def substitute(later: tuple[Array, Array], row: tuple) -> tuple[tuple, Array]:
        x = row[2] - row[1] * later[1] - row[0] * later[0]
        return (x, later[0]), x

    # A last row of zeros pushes the one before it out of the window.
    up = lambda a: lax.pad(a, a.dtype.type(0), [(-1, 1, 0)] + [(0, 0, 0)] * (a.ndim - 1))
    following = tuple(map(up, (below, diagonal, above, rhs)))
    first = vary((diagonal[0], above[0], rhs[0]), following)
    pivots, one, two, values = lax.scan(eliminate, first, following)[1]
    zero = vary(jnp.zeros_like(rhs[0]), following)
    rows = one / pivots, two / pivots, values / pivots[:, None]
    return Solved(lax.scan(substitute, (zero, zero), rows, reverse=True)[1], jnp.abs(pivots).min())
