"""Rollouts under random torques, and what is measured on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from mujoco import mjx

import jaxncp

HELD = 10
"""The steps for which each random torque is held."""


class Track(NamedTuple):
    """Of each step."""

    solved: Any
    sunk: Any  # the deepest penetration
    overshoot: Any  # past a joint's limit


def ours(model: Any, data: Any) -> tuple[Any, Any]:
    data, found = jaxncp.mjx.step(model, data)
    return data, found.success


def theirs(model: Any, data: Any) -> tuple[Any, Any]:
    return mjx.step(model, data), True


def rollout(step: Callable, model: Any, qvel: Any, controls: Any) -> tuple[Any, Track]:
    """From the model's own pose."""
    (limited,) = np.nonzero(model.jnt_limited)
    low, high = model.jnt_range[limited].T

    def advance(data: Any, control: Any) -> tuple[Any, Track]:
        data, solved = step(model, data.replace(ctrl=control))
        angles = data.qpos[model.jnt_qposadr[limited]]
        overshoot = jnp.maximum(low - angles, angles - high).max(initial=0)
        return data, Track(solved, -data._impl.contact.dist.min(initial=0), overshoot)

    return jax.lax.scan(advance, mjx.make_data(model).replace(qvel=qvel), controls)


def draw(model: Any, count: int, steps: int, seed: int) -> tuple[Any, Any]:
    """Small velocities to start with, and controls between −1 and 1."""
    rng = np.random.default_rng(seed)
    controls = rng.uniform(-1, 1, (count, -(-steps // HELD), model.nu)).repeat(HELD, axis=1)
    return 0.2 * rng.standard_normal((count, model.nv)), controls[:, :steps]
