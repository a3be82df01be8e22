"""A direction in which a symmetric matrix curves downwards, from its products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...control import vary, while_loop
from ..vectors import dot

Map = Callable[[Array], Array]


class _Iterate(NamedTuple):
    residual: Array  # (n,)
    direction: Array  # (n,)
    square: Array  # () of the last residual's length
    falls: Array  # () whether the direction curves downwards
    left: Array  # () products


def downwards(
    times: Map, project: Map, start: Array, least: float, most: Array
) -> tuple[Array, Array]:
    """Whether there is one with a curvature below `−least`, and that direction.

    It is sought within a subspace, onto which `project` maps, by at `most` so many products.
    Conjugate gradients cannot remove the part of `start` that curves downwards. So they either
    meet such a direction, or leave a residual that is far smaller than any one part of `start`.
    """
    enough = 1e-4 * dot(start, start) / len(start)

    def step(old: _Iterate) -> _Iterate:
        r = project(old.residual)
        square = dot(r, r)
        p = r + square / old.square * old.direction
        product = times(p) + least * p
        falls = (dot(p, product) < 0) & (square > enough)
        left = (old.left - 1) * (~falls & (square > enough))
        return _Iterate(r - square / dot(p, product) * product, p, square, falls, left)

    left = jnp.minimum(2 * len(start), most).astype("int32")
    first = _Iterate(start, 0 * start, jnp.ones_like(enough), jnp.zeros((), bool), left)
    end = while_loop(lambda it: it.left > 0, step, vary(first, (start, most)))
    return end.falls, end.direction
