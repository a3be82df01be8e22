"""Step a MuJoCo model with `solve_bodies`: a sledge with a flap on a hinge, pushed along a floor.

MuJoCo gives the mass matrix, the forces and the contacts; its own solver is not used.

    pip install mujoco && python examples/mujoco_step.py
"""

import jax
import mujoco
import numpy as np

import jaxncp

jax.config.update("jax_enable_x64", True)

MODEL = """
<mujoco>
  <option timestep="0.005"/>
  <default><geom friction="0.4" margin="0.02"/></default>
  <worldbody>
    <geom type="plane" size="5 5 1"/>
    <body pos="0 0 0.05">
      <freejoint/>
      <geom type="box" size="0.3 0.3 0.05"/>
      <body pos="0 0 0.1">
        <joint name="flap" axis="0 1 0" range="-30 30"/>
        <geom type="capsule" fromto="0 0 0 0.1 0 0.1" size="0.01" contype="0" conaffinity="0"/>
      </body>
    </body>
  </worldbody>
</mujoco>
"""
SLOTS = 4

model = mujoco.MjModel.from_xml_string(MODEL)
data, dt, flap = mujoco.MjData(model), model.opt.timestep, model.joint("flap")


@jax.jit
def step(*bodies: jax.Array, **options: jax.Array) -> jaxncp.BodiesSolution:
    """Each end of the flap's range is a further row, whose impulse is not negative."""
    return jaxncp.solve_bodies(*bodies, lower=np.zeros(2), **options)


def rows() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """J, the gaps and μ: three rows for each slot, and then the two limits."""
    J, gaps, mu = np.zeros((3 * SLOTS + 2, model.nv)), np.zeros(3 * SLOTS + 2), np.zeros(SLOTS)
    for slot, contact in enumerate(data.contact):
        first, second = np.zeros((2, 3, model.nv))
        for slopes, geom in ((first, contact.geom1), (second, contact.geom2)):
            mujoco.mj_jac(model, data, slopes, None, contact.pos, model.geom_bodyid[geom])
        J[3 * slot : 3 * slot + 3] = contact.frame.reshape(3, 3) @ (second - first)
        gaps[3 * slot], mu[slot] = contact.dist, contact.friction[0]
    J[-2:, flap.dofadr[0]] = 1, -1
    gaps[-2:] = (data.qpos[flap.qposadr[0]] - flap.range) * [1, -1]
    return J, gaps, mu


data.qvel[:2] = 1.2, 1.6
impulse = np.zeros(3 * SLOTS + 2)
for _ in range(200):
    mujoco.mj_forward(model, data)
    mass = np.zeros((model.nv, model.nv))
    for column, unit in zip(mass, np.eye(model.nv), strict=True):
        mujoco.mj_mulM(model, data, column, unit)
    (J, gaps, mu), free = rows(), data.qvel + dt * data.qacc_smooth
    bias = np.where(gaps > 0, gaps, 0.2 * gaps) / dt  # a penetration is undone gradually
    found = step(
        mass, J, free, mu, bias=bias, mask=np.arange(SLOTS) < data.ncon, warm_start=impulse
    )
    found.raise_if_failed()
    data.qvel, impulse = found.motion, np.asarray(found.impulse)
    mujoco.mj_integratePos(model, data.qpos, data.qvel, dt)

expected = np.array([0.6, 0.8]) * 2**2 / (2 * 0.4 * 9.81)
np.testing.assert_allclose(data.qpos[:2], expected, rtol=0.02)
np.testing.assert_allclose(data.qpos[flap.qposadr[0]], flap.range[1], atol=1e-6)
print(f"It stopped at {data.qpos[:2].round(2)} m, as Coulomb's law says: {expected.round(2)} m.")
