"""Rollouts of MJX models, by `jaxncp.mjx.step` and by `mujoco.mjx.step`."""
