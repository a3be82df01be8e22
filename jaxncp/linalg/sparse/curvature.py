"""A direction in which a symmetric matrix curves downwards, from its products alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...control import vary, while_loop
from ..matrix import Matrix
from ..vectors import dot

MOST_PRODUCTS = 1000


class _Iterate(NamedTuple):
    residual: Array  # (n,)
    direction: Array  # (n,)
    falls: Array  # () whether it curves downwards
    left: Array  # () products


def downwards(matrix: Matrix, start: Array, least: float) -> tuple[Array, Array]:
    """Whether there is one with a curvature below `−least`, and that direction.

    Conjugate gradients cannot remove the part of `start` that curves downwards. So they either
    meet such a direction, or leave a residual that is far smaller than any one part of `start`.
    """
    enough = 1e-4 * dot(start, start) / len(start)

    def step(old: _Iterate) -> _Iterate:
        r, p = old.residual, old.direction
        product = matrix.times(p) + least * p
        new, falls = r - dot(r, r) / dot(p, product) * product, dot(p, product) < 0
        p = jnp.where(falls, p, new + dot(new, new) / dot(r, r) * p)
        return _Iterate(new, p, falls, (old.left - 1) * (~falls & (dot(new, new) > enough)))

    most = jnp.int32(min(2 * len(start), MOST_PRODUCTS))
    first = _Iterate(start, start, jnp.zeros((), bool), most)
    end = while_loop(lambda it: it.left > 0, step, vary(first, matrix))
    return end.falls, end.direction
