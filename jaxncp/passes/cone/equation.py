"""Alart and Curnier's equation for Coulomb's law, with its kinks rounded off.

With `z = r − ρ u` and `p(a) = (a + √(a² + 4κ²))/2`, it is `Φ = r − proj(z) = 0`, where

    proj(z) = ( p(z_n),  z_t R / (t + p(R − t)) ),    R = μ p(z_n),    t = √(|z_t|² + κ²).

At κ = 0 that clips the normal entry at zero, and the friction at the limit that this leaves. A row
with bounds is projected on them, as the normal one is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...cones import Cones, along
from ..newton.equation import smoothed_min_map


class Projection(NamedTuple):
    phi: Array  # (n,)
    of_rows: Array  # (n,) the slope of proj in z, on the normal and the bounded rows
    of_contacts: Array  # (contacts, dim, dim) its whole derivative for each contact
    slides: Array  # (contacts, 1) whether z is beyond the limit of friction


def project(
    cones: Cones, r: Array, pushed: Array, lower: Array, upper: Array, kappa: Array | None
) -> Projection:
    """Φ at r, for `pushed = ρ u`."""
    h, slope = smoothed_min_map(pushed, r - lower, r - upper, kappa)
    (normal, friction), (_, slip) = cones.parts(r), cones.parts(pushed)
    h_n, slope_n = cones.parts(h)[0], cones.parts(slope)[0]
    z, limit = friction - slip, cones.mu * jnp.maximum(normal - h_n, 0)
    squared = 0 if kappa is None else kappa * kappa
    t = jnp.sqrt(along(z, z) + squared + jnp.finfo(r.dtype).tiny)
    least, stuck = smoothed_min_map(-limit, -t, jnp.full_like(t, -jnp.inf), kappa)
    per_most = -1 / least  # one over the larger of t and R
    g = limit * per_most
    # Written so that a contact that sticks gives ρ u itself, with nothing lost to cancellation.
    phi = cones.joined(h_n, (1 - g) * friction + g * slip, h)

    by_normal = z * (per_most * (1 - g * stuck) * cones.mu * slope_n)
    identity = jnp.eye(cones.dim - 1, dtype=r.dtype)
    by_friction = g[:, None] * (
        identity - (z * per_most * (1 - stuck))[:, :, None] * (z / t)[:, None]
    )
    first = jnp.concatenate([slope_n, jnp.zeros_like(z)], axis=1)[:, None]
    others = jnp.concatenate([by_normal[:, :, None], by_friction], axis=2)
    return Projection(phi, slope, jnp.concatenate([first, others], axis=1), t > limit)
