"""The contacts and the limits of a model as rows, including those that are not yet reached.

MJX clears a row until its constraint is violated. A rigid step must see it coming.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg.scaling import reciprocal
from ..linalg.vectors import dot
from . import private


class Contacts(NamedTuple):
    """All have as many rows as the largest `condim`. Those that a contact lacks are zero."""

    J: Array  # (contacts, dim, freedoms)
    gap: Array  # (contacts,)
    mu: Array  # (contacts, dim − 1)
    condim: np.ndarray  # (contacts,)
    is_pyramidal: bool  # whether MJX keeps the force as weights on the edges of a pyramid

    @classmethod
    def of(cls, model: Any, data: Any, found: Any) -> "Contacts":
        mjx, condim = private.library(), np.asarray(found.dim, int)
        dim = max(condim.max(initial=3), 3)

        def rows(position: Array, frame: Array, bodies: Array) -> Array:
            first, second = (mjx.jac(model, data, position, body) for body in bodies)
            moves = [dot(frame, (b - a).T) for a, b in zip(first, second, strict=True)]
            return jnp.concatenate(moves)[:dim]

        has = np.arange(dim) < condim[:, None]
        J = jnp.zeros((0, dim, model.nv), data.qvel.dtype)
        if len(condim):
            J = jax.vmap(rows)(found.pos, found.frame, jnp.asarray(model.geom_bodyid)[found.geom])
        mu = jnp.where(has[:, 1:], found.friction[:, : dim - 1], 0)
        is_pyramidal = model.opt.cone == mjx.ConeType.PYRAMIDAL
        gap = found.dist - found.includemargin
        return cls(jnp.where(has[..., None], J, 0), gap, mu, condim, is_pyramidal)

    def _used(self) -> np.ndarray:
        """The entries that MJX keeps, of a table with room for the largest contact."""
        count = lambda dim: np.maximum(2 * (dim - 1), 1) if self.is_pyramidal else dim
        return np.arange(count(self.J.shape[1])) < count(self.condim)[:, None]

    def as_in_mjx(self, force: Array) -> Array:
        """From a row for each contact to the vector that MJX's sensors read.

        Two opposite edges of a pyramid share the normal force, and differ by the friction.
        """
        if self.is_pyramidal:
            half = force[:, 1:] * reciprocal(2 * self.mu, 0)
            level = force[:, :1] / self._used().sum(axis=1, keepdims=True, dtype=force.dtype)
            force = jnp.stack([level + half, level - half], axis=2).reshape(self._used().shape)
        return force[self._used()]

    def from_mjx(self, kept: Array) -> Array:
        """The reverse of `as_in_mjx`."""
        table = jnp.zeros(self._used().shape, kept.dtype).at[self._used()].set(kept)
        if not self.is_pyramidal:
            return table
        friction = self.mu * (table[:, ::2] - table[:, 1::2])
        return jnp.concatenate([table.sum(axis=1, keepdims=True), friction], axis=1)


def limits(model: Any, data: Any, tendon_J: Array, move: Array) -> tuple[Array, Array]:
    """J and the gaps, in MJX's order. A range has one row, for the end that this `move` nears."""
    kinds, identity = private.library().JointType, jnp.eye(model.nv, dtype=move.dtype)
    limited = np.asarray(model.jnt_limited, bool)
    (balls,) = np.nonzero(limited & (model.jnt_type == kinds.BALL))
    (joints,) = np.nonzero(limited & np.isin(model.jnt_type, (kinds.HINGE, kinds.SLIDE)))
    (tendons,) = np.nonzero(model.tendon_limited)

    def of_ranges(J: Array, position: Array, ends: Array, margin: Array) -> tuple[Array, Array]:
        is_low = position + dot(J, move) < ends.mean(axis=1)
        gap = jnp.where(is_low, position - ends[:, 0], ends[:, 1] - position)
        return jnp.where(is_low[:, None], J, -J), gap - margin

    def of_ball(joint: int) -> tuple[Array, Array]:
        turn = data.qpos[model.jnt_qposadr[joint] + np.arange(4)]
        sine = jnp.sqrt(dot(turn[1:], turn[1:]) + jnp.finfo(turn.dtype).eps ** 2)
        axis = jnp.where(turn[0] < 0, -turn[1:], turn[1:]) / sine
        gap = model.jnt_range[joint].max() - 2 * jnp.arctan2(sine, jnp.abs(turn[0]))
        J = -dot(axis, identity[model.jnt_dofadr[joint] + np.arange(3)])
        return J[None], (gap - model.jnt_margin[joint])[None]

    at = identity[model.jnt_dofadr[joints]], data.qpos[model.jnt_qposadr[joints]]
    of_tendons = tendon_J, data.ten_length, model.tendon_range, model.tendon_margin
    parts = [
        *map(of_ball, balls),
        of_ranges(*at, model.jnt_range[joints], model.jnt_margin[joints]),
    ]
    parts.append(of_ranges(*(array[tendons] for array in of_tendons)))
    J, gaps = zip(*parts, strict=True)
    return jnp.concatenate(J), jnp.concatenate(gaps)
