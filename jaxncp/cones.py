"""Coulomb's cones, as a set that takes the place of the bounds on the leading rows of a problem.

A contact has `dim` rows, the normal first. There x is the impulse r and F the velocity u. The
normal row keeps its bounds, 0 and +∞, and the cone `|r_t| ≤ μ r_n` binds the others.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

RIM = 8
"""Friction within this many rounding errors of its limit is on it."""


def across(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Combine the entries of each contact. This is written out, since XLA fuses no reduction."""
    return functools.reduce(combine, (rows[:, k : k + 1] for k in range(rows.shape[1])))


def length(tangential: Array) -> Array:
    """The length of each contact's vector, computed so that no square overflows."""
    return across(jnp.hypot, jnp.abs(tangential))


def along(a: Array, b: Array) -> Array:
    """Each contact's dot product."""
    return across(jnp.add, a * b)


def share(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cones:
    mu: Array  # (contacts, 1)
    weights: Array  # (n,) for F: with them and the problem's units, the diagonal is about one
    dim: int = dataclasses.field(metadata={"static": True})

    def parts(self, vector: Array) -> tuple[Array, Array]:
        """The normal entries `(contacts, 1)` and the tangential ones `(contacts, dim − 1)`."""
        contacts = len(self.mu)
        blocks = vector[: contacts * self.dim].reshape(contacts, self.dim)
        return blocks[:, :1], blocks[:, 1:]

    def joined(self, normal: Array, tangential: Array, vector: Array) -> Array:
        """`vector`, with these parts in place of its own."""
        blocks = jnp.concatenate([normal, tangential], axis=1).ravel()
        return jnp.concatenate([blocks, vector[len(blocks) :]])

    def pooled(self, sizes: Array) -> Array:
        """Give all the rows of a contact its largest size, which does not depend on its frame."""
        normal, tangential = self.parts(sizes)
        largest = jnp.maximum(normal, across(jnp.maximum, tangential))
        return self.joined(largest, jnp.broadcast_to(largest, tangential.shape), sizes)

    def on_rim(self, r: Array) -> Array:
        normal, friction = self.parts(r)
        return length(friction) >= (1 - RIM * jnp.finfo(r.dtype).eps) * self.mu * normal

    def clipped(self, r: Array, slides: Array | bool = False) -> Array:
        """Cut the friction of r to its limit. Where a contact `slides`, also stretch it to that."""
        normal, friction = self.parts(r)
        limit, size = self.mu * normal, length(friction)
        to_rim = limit * share(friction, size)
        return self.joined(normal, jnp.where(slides | (size > limit), to_rim, friction), r)

    def unexcused(self, r: Array, u: Array, turn: float) -> Array:
        """The velocity u, less the slip that Coulomb's law allows at the impulse r.

        The slip may miss the direction opposite to the friction by the angle `turn`. Friction
        outside the cone gives `nan`.
        """
        (normal, friction), (approach, slip) = self.parts(r), self.parts(u)
        limit, size = self.mu * normal, length(friction)
        way = share(friction, size)
        left = slip - jnp.minimum(along(slip, way), 0) * way
        left = jnp.where((limit == 0) | (length(left) <= turn * length(slip)), 0, left)
        inside = size <= (1 + RIM * jnp.finfo(r.dtype).eps) * limit
        left = jnp.where(inside, jnp.where(self.on_rim(r), left, slip), jnp.nan)
        return self.joined(approach, left, u)

    def natural_map(self, r: Array, u: Array, others: Array) -> Array:
        """De Saxcé's `r − proj(r − u − μ |u_t| e_n)`, with the further rows of `others`."""
        (normal, friction), (approach, slip), mu = self.parts(r), self.parts(u), self.mu
        moved = approach + mu * length(slip)
        z_n, z_t = normal - moved, friction - slip
        size = length(z_t)
        height = jnp.maximum(z_n + mu * size, 0) / (1 + mu * mu)
        inside = (size <= mu * z_n) & (z_n >= 0)
        across = jnp.where(inside, slip, friction - mu * height * share(z_t, size))
        return self.joined(jnp.where(inside, moved, normal - height), across, others)
