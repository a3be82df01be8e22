"""Rollouts under random controls, and what MuJoCo's C engine measures on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

import jaxncp

HELD = 10
"""The steps for which each random control is held."""

SWING = 0.5
"""The target of a position servo moves by up to this much, as a policy's does in training."""


class Track(NamedTuple):
    """Of each step."""

    solved: Any
    qpos: Any  # before it
    qvel: Any  # after it


def ours(model: Any, data: Any) -> tuple[Any, Any]:
    data, found = jaxncp.mjx.step(model, data)
    return data, found.success


def theirs(model: Any, data: Any) -> tuple[Any, Any]:
    return mjx.step(model, data), True


def rollout(step: Callable, model: Any, qpos: Any, qvel: Any, controls: Any) -> Track:
    def advance(data: Any, control: Any) -> tuple[Any, Track]:
        new, solved = step(model, data.replace(ctrl=control))
        return new, Track(solved, data.qpos, new.qvel)

    start = mjx.make_data(model).replace(qpos=jnp.asarray(qpos), qvel=qvel)
    return jax.lax.scan(advance, start, controls)[1]


def draw(model: mujoco.MjModel, count: int, steps: int, seed: int) -> tuple[Any, Any, Any]:
    """The first keyframe or the model's own pose, small velocities, and controls in their range."""
    rng = np.random.default_rng(seed)
    low, high = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-1, 1]).T
    qpos, middle = model.qpos0, (low + high) / 2
    if model.nkey:
        qpos, middle = model.key_qpos[0], model.key_ctrl[0]
    swing = np.minimum((high - low) / 2, np.where(model.actuator_biasprm[:, 1], SWING, np.inf))
    moves = rng.uniform(-1, 1, (count, -(-steps // HELD), model.nu)).repeat(HELD, axis=1)
    controls = np.clip(middle + swing * moves[:, :steps], low, high)
    return np.tile(qpos, (count, 1)), 0.2 * rng.standard_normal((count, model.nv)), controls


def depths_and_slips(model: mujoco.MjModel, track: Track) -> tuple[np.ndarray, np.ndarray]:
    """Of each contact that the C engine finds, and of each that has friction and does not open."""
    data, depths, slips = mujoco.MjData(model), [], []
    first, second = np.zeros((2, 3, model.nv))
    states = (np.reshape(a, (-1, a.shape[-1])) for a in (track.qpos, track.qvel))
    for data.qpos, qvel in zip(*states, strict=True):
        mujoco.mj_fwdPosition(model, data)
        for contact in data.contact:
            for rows, body in zip((first, second), model.geom_bodyid[contact.geom], strict=True):
                mujoco.mj_jac(model, data, rows, None, contact.pos, body)
            opening, *slip = contact.frame.reshape(3, 3) @ (second - first) @ qvel
            depths.append(-contact.dist)
            slips += [np.hypot(*slip)] * bool(contact.dim > 1 and opening < 0.01)
    return np.array(depths or [0]), np.array(slips or [0])
