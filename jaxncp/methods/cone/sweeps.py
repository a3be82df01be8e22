"""Projected Gauss–Seidel sweeps, which find the open contacts and break Newton's cycles."""

import jax.numpy as jnp
from jax import Array, lax

from ...cones import Cones, length, share
from ...lanes.ops import vary
from ...linalg.scaling import reciprocal

SWEEPS = 6
"""They cost about as much as one Newton step."""


def sweep(cones: Cones, W: Array, b: Array, lower: Array, upper: Array, r: Array) -> Array:
    """Each row in turn, with a contact's friction as one, moves to where it alone would hold."""
    contacts, dim = len(cones.mu), cones.dim
    part = lambda array, first, rows: lax.dynamic_slice_in_dim(array, first, rows)
    put = lambda r, new, first: lax.dynamic_update_slice_in_dim(r, new, first, 0)

    def released(r: Array, first: Array, rows: int) -> Array:
        slopes = part(W, first, rows)
        own = jnp.abs(lax.dynamic_slice_in_dim(slopes, first, rows, 1)).sum(axis=1).max(axis=0)
        u = (slopes * r).sum(axis=1) + part(b, first, rows)
        return part(r, first, rows) - u * reciprocal(own, 0)

    def row(i: Array, r: Array) -> Array:
        return put(r, jnp.clip(released(r, i, 1), part(lower, i, 1), part(upper, i, 1)), i)

    def contact(c: Array, r: Array) -> Array:
        r = row(c * dim, r)
        z, limit = released(r, c * dim + 1, dim - 1), cones.mu[c] * r[c * dim]
        size = length(z[None])[0]
        return put(r, jnp.where(size > limit, limit * share(z, size), z), c * dim + 1)

    def everything(_: int, r: Array) -> Array:
        r = lax.fori_loop(0, contacts, contact, r) if contacts else r
        return lax.fori_loop(contacts * dim, len(r), row, r) if len(r) > contacts * dim else r

    return lax.fori_loop(0, SWEEPS, everything, vary(r, (cones, W, b, lower, upper)))
