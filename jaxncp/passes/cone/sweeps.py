"""Projected Gauss–Seidel sweeps, which find the open contacts and break Newton's cycles."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...cones import Cones, length, share
from ...control import switch, vary
from ...linalg import square
from ...linalg.scaling import reciprocal
from ...linalg.vectors import dot

SWEEPS = 6
"""They cost about as much as one Newton step."""

DECADES, HALVINGS = 12, 32
"""The ratio of a contact's slip to its friction is sought this far from one, by bisection."""

_FORWARDS: Any = {"allow_negative_indices": False}


def sweep(
    cones: Cones, W: Array, b: Array, lower: Array, upper: Array, r: Array, exactly: Array
) -> Array:
    """Each row in turn, with a contact's friction as one, moves to where it alone would hold.

    If asked to go `exactly`, a contact's rows all move together. That takes far longer, and is
    needed where friction is so high that it changes the normal impulse more than it follows it.
    """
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

    def whole_contact(c: Array, r: Array) -> Array:
        u, own = linearised(r, c * dim, dim)
        others = u - dot(own, part(r, c * dim, dim))
        return put(r, _alone(own, others, part(cones.mu, c, 1)[0]), c * dim)

    def sweeps(move: Callable[[Array, Array], Array]) -> Array:
        def everything(_: int, r: Array) -> Array:
            r = lax.fori_loop(0, contacts, move, r) if contacts else r
            return lax.fori_loop(contacts * dim, len(r), row, r) if len(r) > contacts * dim else r

        return lax.fori_loop(0, SWEEPS, everything, vary(r, (cones, W, b, lower, upper)))

    # A choice inside the loops would slow them by half.
    both = [lambda: sweeps(contact), lambda: sweeps(whole_contact)]
    return switch(exactly.astype("int32"), both, (r, cones, W, b, lower, upper))


def _alone(W: Array, b: Array, mu: Array) -> Array:
    """The impulse of a single contact, which exists whenever W is definite.

    A contact that closes has no normal velocity, and a slip of `−s` times its friction, for some
    `s ≥ 0`. That is a linear system for each s. Its solution is inside the cone for a large s. So
    it either stays inside as s falls to zero, where the contact sticks, or crosses the rim.
    """
    of_friction = jnp.diag(jnp.arange(len(b)) > 0)

    def halved(turn: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, reach, _ = carry
        r = square.solve(W + 10**power * of_friction, -b[:, None]).x[:, 0]
        inside = (length(r[None, 1:]) <= mu * r[0])[0, 0]
        return power + jnp.where(inside, -reach, reach), reach / 2, r

    zero = jnp.zeros_like(b[0])
    r = lax.fori_loop(0, HALVINGS, halved, vary((zero, zero + DECADES / 2, b), (W, b, mu)))[2]
    return jnp.where((b[0] < 0) & jnp.isfinite(r).all(), r, 0)
