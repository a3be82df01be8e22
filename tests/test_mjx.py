"""`jaxncp.mjx.step`, against closed forms and against MJX where no constraint acts."""

import functools

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from mujoco import mjx

import jaxncp
from benchmarks.rollouts import models, runs
from jaxncp.mjx import private

from checks import run_python, slow

GRAVITY, DT = 9.81, 0.002
pytestmark = pytest.mark.usefixtures("float32")


def load(bodies, rest="", option=""):
    text = f'<mujoco><compiler angle="radian"/><option {option}/><worldbody>{bodies}</worldbody>'
    model = mjx.put_model(mujoco.MjModel.from_xml_string(f"{text}{rest}</mujoco>"))
    return model, mjx.make_data(model)


def advance(model, data, steps):
    def step(data, _):
        data, found = jaxncp.mjx.step(model, data)
        return data, (data.qpos, found)

    return jax.lax.scan(step, data, length=steps)


def test_the_private_fields_of_mjx_are_where_they_were():
    model, data = load('<body><freejoint/><geom size="1"/></body>')
    private.check_fields(model, data)
    with pytest.raises(NotImplementedError, match=r"no data\._impl\.contact"):
        private.check_fields(model, data.replace(_impl=None))


@pytest.mark.parametrize(("cone", "least"), slow(("pyramidal", 1), ("elliptic", 3)))
def test_balls_of_every_condim_with_their_sensors_and_gradients(cone, least):
    """MJX itself has no frictionless contact among elliptic ones."""
    ball = """<body pos="0 {0} 0.1"><freejoint/><site name="s{0}" size="0.2"/>
        <geom size="0.1" mass="2" condim="{1}" friction="0.5 0.004 0.003" contype="0" priority="1"/>
    </body>"""
    bodies = '<geom type="plane" size="9 9 1"/>' + "".join(
        map(ball.format, range(4), (least, 3, 4, 6))
    )
    model, data = load(bodies, '<sensor><touch site="s1"/></sensor>', f'cone="{cone}"')
    start = np.array(
        [[1, 0, 0, 0, 0, 0], [1, 0, 0, 0, 0, 5], [0, 0, 0, 0, 0, 5], [1, 0, 0, 0, 10, 0]]
    )

    def final(friction):
        changed = model.replace(geom_friction=friction)
        end, (_, found) = advance(changed, data.replace(qvel=jnp.ravel(start * 1.0)), 100)
        return end.qvel[17] + end.qvel[18], (end, found)

    slopes, (end, found) = jax.jit(jax.grad(final, has_aux=True))(model.geom_friction)
    of_spin, of_rolling, velocity = (
        0.2 * GRAVITY / 0.004,
        0.2 * GRAVITY / 0.14,
        end.qvel.reshape(4, 6),
    )
    np.testing.assert_allclose(
        velocity[:, 0], [1 if least == 1 else 5 / 7, 5 / 7, 0, 1 - 0.003 * of_rolling], atol=1e-3
    )
    np.testing.assert_allclose(np.linalg.norm(velocity[1, 3:]), np.hypot(5, 50 / 7), rtol=1e-3)
    np.testing.assert_allclose(velocity[2, 5], 5 - 0.004 * of_spin, rtol=1e-3)
    np.testing.assert_allclose([slopes[3, 1], slopes[4, 2]], [-of_spin, -of_rolling], rtol=0.05)
    np.testing.assert_allclose(
        [*end.qfrc_constraint[2::6], *end.sensordata], 2 * GRAVITY, rtol=1e-3
    )
    np.testing.assert_allclose([*end.qpos[2::7], end.time / 2], 0.1, atol=6e-5)
    assert found.success.all() and np.abs(end.qacc[2::6]).max() < 0.01


def test_limits_equalities_and_friction_loss():
    slider = (
        '<body><joint name="{}" type="slide" {}/><geom size="0.1" mass="1" contype="0"/></body>'
    )
    sliders = {
        "stopped": 'range="-0.1 1"',
        "tied": "",
        "braked": 'frictionloss="5"',
        "held": 'frictionloss="15"',
        "heavy": 'armature="2"',
        "light": "",
    }
    arm = '<body><joint type="ball" range="0 .3"/><geom pos=".2 0 0" size=".1" contype="0"/></body>'
    rest = """<tendon><fixed range="-0.4 1"><joint joint="tied" coef="2"/></fixed></tendon>
        <equality><joint joint1="heavy" joint2="light" polycoef="0 -0.5 0 0 0"/></equality>"""
    model, data = load("".join(slider.format(*item) for item in sliders.items()) + arm, rest)
    end, (path, found) = jax.jit(advance, static_argnums=2)(model, data, 200)
    fall, geared = DT**2 * 200 * 201 / 2, -0.5 * GRAVITY / 1.75
    expected = [-0.1, -0.2, (5 - GRAVITY) * fall, 0, -0.5 * geared * fall, geared * fall]
    np.testing.assert_allclose(end.qpos[:4], expected[:4], atol=1e-4)
    np.testing.assert_allclose(end.qpos[4:6], expected[4:], atol=1e-3)  # an equality is a spring
    np.testing.assert_allclose(2 * np.arccos(path[:, 6].min()), 0.3, atol=1e-4)
    np.testing.assert_allclose(end.qfrc_constraint[:4], [GRAVITY, GRAVITY, 5, GRAVITY], rtol=1e-3)
    assert found.success.all() and path[:, 0].min() > -0.10006


@pytest.mark.parametrize("integrator", ["Euler", *slow("implicitfast")])
def test_without_constraints_it_is_the_step_of_mjx(integrator):
    arm = '<body><joint name="j" axis="0 1 0" damping="2"/><geom pos="0.3 0 0" size="0.1"/></body>'
    servo = '<actuator><intvelocity joint="j" kp="9" kv="1" actrange="-1 1"/></actuator>'
    model, data = load(arm, servo, f'integrator="{integrator}"')
    data = data.replace(ctrl=jnp.ones(1))
    ours = jax.jit(advance, static_argnums=2)(model, data, 50)[0]
    theirs = jax.lax.scan(lambda data, _: (mjx.step(model, data), None), data, length=50)[0]
    for field in ("qpos", "qvel", "qacc", "act", "time", "qfrc_constraint"):
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-4)


@pytest.mark.slow
def test_a_penetration_is_undone_gently_and_a_wedge_yields():
    ball = '<body pos="{} 0 {}"><freejoint/><geom size="0.1" contype="0" friction="1.5"/></body>'
    lid = '<geom type="capsule" fromto="3 -1 0.29 3 1 0.29" size="0.1"/>'
    bodies = f'<geom type="plane" size="9 9 1"/>{lid}{ball.format(0, 0.05)}{ball.format(3, 0.095)}'
    end, (path, found) = jax.jit(advance, static_argnums=2)(*load(bodies), 300)
    assert found.success.all() and path[:, 2].max() < 0.103 and np.abs(end.qvel).max() < 0.01
    np.testing.assert_allclose(end.qpos[2::7], [0.1, 0.095], atol=1e-3)


def driven(text, count, steps):
    spec = mujoco.MjModel.from_xml_string(text)
    rollout = functools.partial(runs.rollout, runs.ours, mjx.put_model(spec))
    return spec, jax.jit(jax.vmap(rollout))(*runs.draw(spec, count, steps, 0))


@pytest.mark.slow
def test_a_driven_quadruped():
    spec, track = driven(models.quadruped(), 4, 250)
    low, high = spec.jnt_range[1:].T
    assert np.maximum(low - track.qpos[..., 7:], track.qpos[..., 7:] - high).max() < 1e-4
    assert track.solved.all() and 0 < runs.depths_and_slips(spec, track)[0].max() < 0.002


@pytest.mark.slow
def test_boxes_that_land_on_one_another_beside_far_contacts():
    """The large gaps of those contacts must not end the steps before the close ones are solved."""
    spec, track = driven(models.stack(), 16, 40)
    last = runs.Track(*(leaf[:, -1] for leaf in track))
    assert track.solved.all() and runs.depths_and_slips(spec, last)[0].max() < 0.01


def test_what_is_not_supported_is_named():
    body = '<body><freejoint/><geom size="1"/></body>'
    with pytest.raises(NotImplementedError, match="RK4"):
        jaxncp.mjx.step(*load(body, option='integrator="RK4"'))
    model = mujoco.MjModel.from_xml_string("<mujoco/>")
    with pytest.raises(TypeError, match="put_model"):
        jaxncp.mjx.step(model, mujoco.MjData(model))


@pytest.mark.slow
def test_the_example():
    assert "as Coulomb's law says" in run_python("examples/mujoco_step.py")
