"""Slide a box along a floor in MJX, with rigid contacts. It needs the extra `mjx`."""

import jax
import mujoco
import numpy as np
from mujoco import mjx

import jaxncp

MODEL = """<mujoco><default><geom friction="0.4"/></default><worldbody>
  <geom type="plane" size="5 5 1"/>
  <body pos="0 0 0.05"><freejoint/><geom type="box" size="0.3 0.3 0.05"/></body>
</worldbody></mujoco>"""

model = mjx.put_model(mujoco.MjModel.from_xml_string(MODEL))
data = mjx.make_data(model).replace(qvel=jax.numpy.array([1.2, 1.6, 0, 0, 0, 0]))
data, steps = jax.lax.scan(lambda data, _: jaxncp.mjx.step(model, data), data, length=300)
steps.raise_if_failed()

expected = np.array([0.6, 0.8]) * 2**2 / (2 * 0.4 * 9.81)
np.testing.assert_allclose(data.qpos[:2], expected, rtol=0.01)
print(f"It stopped at {data.qpos[:2].round(2)} m, as Coulomb's law says: {expected.round(2)} m.")
