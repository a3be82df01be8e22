"""The contacts and the limits of a model as rows, including those that are not yet reached.

MJX clears a row until its constraint is violated. A rigid step must see it coming.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg.scaling import reciprocal
from ..linalg.vectors import dot
from . import private

IMMOBILE = 100
"""A contact cannot open if its normal row is within this many rounding errors of its tangents."""


class Contacts(NamedTuple):
    """All have as many rows as the largest `condim`. Those that a contact lacks are zero."""

    J: Array  # (contacts, dim, freedoms)
    gap: Array  # (contacts,)
    mu: Array  # (contacts, dim − 1)
    can_open: Array  # (contacts,) whether any joint moves it along its normal
    on_mocap: Array  # (contacts,) whether one of its geoms is carried by a mocap body
    condim: np.ndarray  # (contacts,)
    is_pyramidal: bool  # whether MJX keeps the force as weights on the edges of a pyramid

    @classmethod
    def of(cls, model: Any, data: Any, found: Any) -> "Contacts":
        mjx, condim = private.library(), np.asarray(found.dim, int)
        dim = max(condim.max(initial=3), 3)

        bodies = jnp.asarray(model.geom_bodyid)[found.geom]
        J = _jacobians(model, data, found, bodies, dim)
        sizes = (J[:, :3] ** 2).sum(axis=2)
        can_open = sizes[:, 0] > (IMMOBILE * jnp.finfo(J.dtype).eps) ** 2 * sizes.sum(axis=1)
        on_mocap = jnp.asarray(model.body_mocapid[model.body_rootid] >= 0)[bodies].any(axis=1)
        has = np.arange(dim) < condim[:, None]
        mu = jnp.where(has[:, 1:], found.friction[:, : dim - 1], 0)
        is_pyramidal = model.opt.cone == mjx.ConeType.PYRAMIDAL
        gap = found.dist - found.includemargin
        return cls(
            jnp.where(has[..., None], J, 0), gap, mu, can_open, on_mocap, condim, is_pyramidal
        )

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


def _jacobians(model: Any, data: Any, found: Any, bodies: Array, dim: int) -> Array:
    """The velocity of each contact's second body on its first, in its frame, for each freedom."""
    moves = np.zeros((model.nbody, model.nv), data.qvel.dtype)  # which freedoms move each body
    moves[model.dof_bodyid, np.arange(model.nv)] = 1
    for body, parent in enumerate(model.body_parentid):
        moves[body] = np.maximum(moves[body], moves[parent])
    first, second = jnp.asarray(moves)[bodies.T]
    centres = data.subtree_com[model.body_rootid[model.dof_bodyid]]  # which `cdof` refers to
    turn, arm = data.cdof[:, :3], found.pos[:, None] - centres
    along = lambda v: sum(found.frame[:, :, k, None] * v[..., None, :, k] for k in range(3))
    rows = [along(data.cdof[:, 3:] + jnp.cross(turn, arm)), along(turn)]
    return jnp.concatenate(rows, axis=1)[:, :dim] * (second - first)[:, None]


class Limits(NamedTuple):
    J: Array  # (limits, freedoms)
    gap: Array  # (limits,)
    solref: Array  # (limits, 2)


def limits(model: Any, data: Any, tendon_J: Array, move: Array) -> Limits:
    """In MJX's order. A range has one row, for the end that this `move` nears."""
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
    solrefs = model.jnt_solref[np.append(balls, joints)], model.tendon_solref_lim[tendons]
    return Limits(*map(jnp.concatenate, (J, gaps, solrefs)))
