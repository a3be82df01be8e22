"""Projected Gauss–Seidel sweeps, which find the open contacts and break Newton's cycles."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...cones import Cones, length, share
from ...control import vary
from ...linalg.scaling import reciprocal
from ...linalg.vectors import dot

SWEEPS = 6
"""They cost about as much as one Newton step."""

_FORWARDS: Any = {"allow_negative_indices": False}


def sweep(cones: Cones, W: Array, b: Array, lower: Array, upper: Array, r: Array) -> Array:
    """Each row in turn, with a contact's friction as one, moves to where it alone would hold."""
    contacts, dim = len(cones.mu), cones.dim
    part = lambda array, first, rows: lax.dynamic_slice_in_dim(array, first, rows, **_FORWARDS)
    put = lambda r, new, first: lax.dynamic_update_slice_in_dim(r, new, first, 0, **_FORWARDS)

    def linearised(r: Array, first: Array, rows: int) -> tuple[Array, Array]:
        """The velocities of these rows, and their slopes in their own impulses."""
        slopes = part(W, first, rows)
        own = lax.dynamic_slice_in_dim(slopes, first, rows, 1, **_FORWARDS)
        return dot(slopes, r) + part(b, first, rows), own

    def released(r: Array, first: Array, u: Array, own: Array) -> Array:
        return part(r, first, len(u)) - u * reciprocal(jnp.abs(own).sum(axis=1).max(), 0)

    def bounded(r: Array, i: Array, u: Array, own: Array) -> Array:
        return jnp.clip(released(r, i, u, own), part(lower, i, 1), part(upper, i, 1))

    def row(i: Array, r: Array) -> Array:
        return put(r, bounded(r, i, *linearised(r, i, 1)), i)

    def contact(c: Array, r: Array) -> Array:
        first = c * dim
        u, own = linearised(r, first, dim)
        normal = bounded(r, first, u[:1], own[:1, :1])
        slip = u[1:] + own[1:, 0] * (normal - part(r, first, 1))
        z, limit = released(r, first + 1, slip, own[1:, 1:]), part(cones.mu, c, 1)[0] * normal
        size = length(z[None])[0]
        friction = jnp.where(size > limit, limit * share(z, size), z)
        return put(r, jnp.concatenate([normal, friction]), first)

    def everything(_: int, r: Array) -> Array:
        r = lax.fori_loop(0, contacts, contact, r) if contacts else r
        return lax.fori_loop(contacts * dim, len(r), row, r) if len(r) > contacts * dim else r

    return lax.fori_loop(0, SWEEPS, everything, vary(r, (cones, W, b, lower, upper)))
