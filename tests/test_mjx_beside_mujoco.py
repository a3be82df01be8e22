"""`jaxncp.mjx.step` on small scenes, judged by MuJoCo's C engine."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from mujoco import mjx

import jaxncp
from jaxncp.mjx import bounce, supported

from checks import differences

FLOOR = '<geom name="floor" type="plane" size="20 20 1"/>'
FIELDS = ("qpos", "qvel", "sensordata")


def scene(bodies, rest=""):
    return mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody>{rest}</mujoco>")


def both(spec, steps, **inputs):
    """Our rollout and MuJoCo's in float32, for fields of the data that are set in each step."""
    with jax.enable_x64(False):
        model = mjx.put_model(spec)

        def step(data, values):
            data, found = jaxncp.mjx.step(model, data.replace(**values))
            return data, ({name: getattr(data, name) for name in FIELDS}, found.success)

        end, (path, solved) = jax.lax.scan(step, mjx.make_data(model), inputs, length=steps)
    data, rows = mujoco.MjData(spec), []
    for k in range(steps):
        for name, values in inputs.items():
            getattr(data, name)[:] = values[k]
        mujoco.mj_step(spec, data)
        rows.append([getattr(data, name).copy() for name in FIELDS])
    ours = SimpleNamespace(**jax.device_get(path), end=mjx.get_data(spec, end), solved=solved)
    columns = map(np.array, zip(*rows, strict=True))
    return ours, SimpleNamespace(**dict(zip(FIELDS, columns, strict=True)), end=data)


@pytest.mark.slow
def test_boxes_rest_and_their_sensors_and_forces_are_those_of_mujoco():
    bodies = f"""{FLOOR}<geom name="table" type="box" size=".3 .3 .1" pos="0 0 .1"/>
      <body pos="0 0 .251"><freejoint/><geom name="crate" type="box" size=".1 .1 .05" mass="2"/>
        <site name="sole" type="box" size=".12 .12 .06"/>
        <body pos=".05 0 .1"><site name="neck"/>
          <inertial pos=".02 0 0" mass="1" diaginertia=".1 .1 .1"/></body>
      </body>
      <body pos="-.2 0 .225"><freejoint/><geom type="box" size=".02 .02 .02" margin=".004"/></body>
      <body pos="2 0 .05"><freejoint/>
        <geom type="box" size=".2 .2 .05" mass="1" friction="5"/></body>"""
    sensors = """<sensor><touch site="sole"/><force site="neck"/><torque site="neck"/>
      <accelerometer site="neck"/><contact geom1="crate" geom2="table" data="found"/></sensor>"""
    spec = scene(bodies, sensors)
    push = np.zeros((300, spec.nv))
    push[50:, 12] = 3
    ours, theirs = both(spec, 300, qfrc_applied=push)
    assert np.abs(ours.qvel[100:]).max() < 1e-3 and ours.solved.all()
    np.testing.assert_allclose(ours.qpos[-1, 2::7], [0.25, 0.224, 0.05], atol=1e-4)
    readings = np.broadcast_to(theirs.sensordata[-1, :-1], (200, 10))
    np.testing.assert_allclose(ours.sensordata[100:, :-1], readings, rtol=0.02, atol=0.01)
    assert (ours.sensordata[100:, -1] >= 3).all()
    on_crate = (ours.end.contact.geom == spec.geom("crate").id).any(axis=1)
    edges = ours.end.contact.efc_address[on_crate, None] + np.arange(4)
    np.testing.assert_allclose(ours.end.efc_force[edges].sum(), 3 * 9.81, rtol=0.01)


@pytest.mark.slow
def test_a_mesh_rests_on_a_box_and_round_shapes_on_a_cylinder():
    corners = " ".join(f"{x} {y} {z}" for x in (-0.1, 0.1) for y in (-0.1, 0.1) for z in (0, 0.1))
    drum, bodies = 'type="cylinder" size=".1 .05"', ""
    pairs = [
        ('type="box" size=".1 .09 .05"', 'type="mesh" mesh="block" pos="0 0 -.05" euler="0 0 20"'),
        (drum, 'size=".05"'),
        (drum, 'type="capsule" size=".05 .1" euler="0 90 0"'),
        (drum, 'type="ellipsoid" size=".1 .08 .05"'),
    ]
    for k, (below, above) in enumerate(pairs):
        alone = f'contype="{2**k}" conaffinity="{2**k}"'
        bodies += f'<geom pos="{k} 0 -.05" {below} {alone}/><body pos="{k}.004 .003 .052">'
        bodies += f"<freejoint/><geom {above} {alone}/></body>"
    ours, theirs = both(
        scene(bodies, f'<asset><mesh name="block" vertex="{corners}"/></asset>'), 600
    )
    assert np.abs(ours.qvel[200:]).max() < 1e-3
    np.testing.assert_allclose(ours.qpos[-1], theirs.qpos[-1], atol=2e-3)


def moving_parts():
    """Bodies that never meet, so that one program serves them all. Each has a single joint."""
    slider = lambda name, at, axis, geom, joint="": (
        f'<body name="{name}" pos="{at}"><joint name="{name}" type="slide" axis="{axis}" {joint}/>'
        f'<geom size=".1" mass="1" {geom}/></body>'
    )
    apart, grounded = 'contype="0" conaffinity="0"', 'contype="0" priority="1" '
    pushed, stop = 'contype="2" conaffinity="2"', 'range="-.5 1" solreflimit="-4000 -20"'
    bodies = [
        FLOOR + f'<body mocap="true" pos="-.25 0 1"><geom size=".1" {pushed}/></body>',
        '<body name="target" mocap="true" pos="0 1 1"/>',
        slider("pushed", "0 0 1", "1 0 0", pushed),
        slider("welded", "0 1 1", "1 0 0", apart),
        slider("hung", "0 2 1", "0 0 1", apart),
        slider("cart", "0 3 .099", "1 1 0", grounded),
        slider("bouncy", "0 4 .85", "0 0 1", grounded + 'solref="-4000 -12"'),
        slider("damped", "0 5 .85", "0 0 1", grounded + 'solref=".05 .3"'),
        slider("stopped", "0 6 1", "0 0 1", apart, stop),
    ]
    equalities = """<equality><weld body1="target" body2="welded"/>
      <joint joint1="hung" solref=".1 1" solimp=".5 .5 .01"/></equality>"""
    spec, time = scene("".join(bodies), equalities), 0.002 * np.arange(450)
    places = np.tile(mujoco.MjData(spec).mocap_pos, (450, 1, 1))
    places[:, 0, 0] += time
    places[50:, 1, 0] = 0.1
    ours, theirs = both(spec, 450, mocap_pos=places, qfrc_applied=np.tile(np.eye(7)[3], (450, 1)))
    assert ours.solved.all()
    of = lambda run, k: SimpleNamespace(place=run.qpos[:, k], speed=run.qvel[:, k])
    return {spec.joint(k).name: (of(ours, k), of(theirs, k)) for k in range(7)}


@pytest.mark.slow
def test_mocap_bodies_equalities_and_bounces():
    parts = moving_parts()
    for name in ("pushed", "welded", "hung"):
        ours, theirs = parts[name]
        np.testing.assert_allclose(*(np.abs(a.speed).max() for a in (ours, theirs)), rtol=0.2)
        np.testing.assert_allclose(ours.place[-1], theirs.place[-1], rtol=0.15)
    np.testing.assert_allclose(*(a.place for a in parts["welded"]), atol=1e-4)
    assert parts["hung"][0].place[-1] < -0.02
    np.testing.assert_allclose(parts["cart"][0].speed[-1], 0.9, rtol=1e-4)  # 1 N on 1 kg for 0.9 s
    for name, drop in {"bouncy": 0.75, "damped": 0.75, "stopped": 0.5}.items():
        heights = [a.place[np.argmax(a.speed > 0) :].max() + drop for a in parts[name]]
        np.testing.assert_allclose(*heights, rtol=0.15)
        assert parts[name][0].place.min() > -drop - 1e-4


@pytest.mark.parametrize(
    "solref", [(-4000, -12), (-1000, 0), (-1000, -20), (0.05, 0.2), (0.04, 0.5)]
)
def test_the_restitution_gives_the_height_of_mujoco(solref):
    ball = '<body pos="0 0 .85"><freejoint/><geom size=".1" priority="1" solref="{} {}"/></body>'
    spec = scene(FLOOR + ball.format(*solref), '<option timestep="0.0005"/>')
    data, heights = mujoco.MjData(spec), []
    while data.time < 0.9:
        mujoco.mj_step(spec, data)
        heights.append(data.qpos[2] - 0.1)
    model = mjx.put_model(spec)
    e = bounce.restitution(*bounce.spring(model, jnp.array(solref, float)), 3.836, 9.81)
    np.testing.assert_allclose(0.75 * e**2, max(heights[np.argmin(heights) :]), rtol=0.1)
    assert bounce.may_bounce(model) and not bounce.may_bounce(mjx.put_model(scene(FLOOR)))


GRIPPER = """<body pos="0 0 .03"><joint name="lift" type="slide" damping="20"/>
    <inertial pos="0 0 0" mass="1" diaginertia=".01 .01 .01"/>
    <body pos="-.032 0 0"><joint name="left" type="slide" axis="1 0 0" damping="5"/>
      <geom type="box" size=".01 .01 .01" mass=".1" contype="0"/></body>
    <body pos=".032 0 0"><joint name="right" type="slide" axis="-1 0 0" damping="5"/>
      <geom type="box" size=".01 .01 .01" mass=".1" contype="0"/></body></body>
  <body pos=".001 .002 .03" euler="0 0 3"><freejoint/>
    <geom type="box" size=".02 .02 .03"/></body>"""

DRIVES = """<equality><joint joint1="left" joint2="right"/></equality>
  <actuator><position joint="lift" kp="300"/><motor joint="left"/></actuator>"""


@pytest.mark.slow
def test_a_grasp_holds():
    controls = np.tile([0.04, 6.0], (500, 1))
    controls[100:, 0] = 0.2
    ours, theirs = both(scene(FLOOR + GRIPPER, DRIVES), 500, ctrl=controls)
    np.testing.assert_allclose(ours.qpos[-1, 5], theirs.qpos[-1, 5], atol=0.005)
    held = ours.qpos[100:, 5] - ours.qpos[100:, 0]
    assert ours.qpos[-1, 5] > 0.15 and np.ptp(held) < 1e-4 and ours.solved.all()


@pytest.mark.slow
def test_gradients_through_a_grasp_and_a_bounce():
    """The pads are balls here, and the cube slips between them. The ball bounces twice."""
    ball = (
        '<body pos="1 0 .1"><freejoint/><geom size=".05" priority="1" solref="-4000 -12"/></body>'
    )
    pads = GRIPPER.replace('type="box" size=".01 .01 .01"', 'size=".01"')
    model = mjx.put_model(
        scene(pads + ball + '<geom type="plane" size="2 2 1" pos="0 0 -.01"/>', DRIVES)
    )

    def ends(values):
        lift, squeeze, height, damping = values
        changed = model.replace(geom_solref=model.geom_solref.at[-1, 1].set(-damping))
        start = mjx.make_data(model).replace(ctrl=jnp.array([lift, squeeze]))
        start = start.replace(qpos=start.qpos.at[12].set(height))
        advance = lambda data, _: (jaxncp.mjx.step(changed, data)[0], None)
        return jax.lax.scan(advance, start, length=150)[0].qpos[np.array([5, 12])]

    at = np.array([0.1, 6.0, 0.1, 12.0])
    value_and_slopes = jax.jit(lambda at: (ends(at), jax.jacrev(ends)(at)))
    exact = differences(lambda at: value_and_slopes(at)[0], at)
    np.testing.assert_allclose(value_and_slopes(at)[1], exact, rtol=1e-3, atol=1e-5)
    assert abs(exact[0, 0]) > 0.1 and np.abs(exact[1, 2:]).min() > 1e-4


@pytest.mark.slow
def test_the_gradient_of_a_slide_on_four_corners():
    """Their gaps decay to noise. The distance is `v² / (2 g μ) − v dt / 2`."""
    tile = '<body pos="0 0 .01"><freejoint/><geom type="box" size=".05 .05 .01"/></body>'
    model = mjx.put_model(scene(FLOOR + tile, '<option timestep=".004"/>'))
    start = mjx.make_data(model).replace(qvel=jnp.array([0.9, 1.2, 0, 0, 0, 0]))

    def distance(mu):
        rough = model.replace(geom_friction=model.geom_friction.at[:, 0].set(mu))
        end = jax.lax.fori_loop(0, 150, lambda _, data: jaxncp.mjx.step(rough, data)[0], start)
        return jnp.linalg.norm(end.qpos[:2])

    slope = jax.jit(lambda mu: jax.jvp(distance, (mu,), (1.0,))[1])
    for mu in (0.3, 0.4, 0.41, 0.44, 0.8):
        np.testing.assert_allclose(slope(mu), -(1.5**2) / (2 * 9.81 * mu**2), rtol=0.03)


@pytest.mark.slow
def test_without_a_warm_start_the_step_depends_on_the_state_alone():
    box = '<body pos="0 0 .0999"><freejoint/><geom type="box" size=".1 .1 .1"/></body>'
    model = mjx.put_model(scene(FLOOR + box, '<option><flag warmstart="disable"/></option>'))
    step, fresh = jax.jit(jaxncp.mjx.step), mjx.make_data(model)
    used = step(model, fresh.replace(qvel=jnp.arange(6.0) - 3))[0]
    used = used.replace(qpos=fresh.qpos, qvel=fresh.qvel)
    np.testing.assert_array_equal(*(step(model, data)[1].impulse for data in (fresh, used)))
    # A traced model cannot be refused, so its step fails.
    polynomial = model.replace(dof_dampingpoly=model.dof_dampingpoly + 1)
    assert np.isnan(step(polynomial, fresh)[0].qvel).all()


@pytest.mark.parametrize(
    ("joint", "geom", "rest", "name"),
    [
        ("", "", '<option><flag sleep="enable"/></option>', "sleep"),
        ('stiffness="1 2"', "", "", "polynomial stiffness"),
        ('damping="1 2"', "", "", "polynomial damping"),
        ("", 'fluidshape="ellipsoid"', '<option density="1"/>', "fluidshape"),
        ("", 'surfacevel="1 0 0 0 0 0"', "", "surfacevel"),
        (
            "",
            "",
            '<option actuatorgroupdisable="0"/><actuator><motor joint="j"/></actuator>',
            "group",
        ),
        ("", "", '<actuator><motor joint="j" delay=".01" nsample="9"/></actuator>', "delay"),
        (
            "",
            "",
            '<actuator><general joint="j" dyntype="filter" actearly="true"/></actuator>',
            "actearly",
        ),
    ],
)
def test_what_mjx_would_ignore_is_refused_by_name(joint, geom, rest, name):
    model = mjx.put_model(
        scene(f'<body><joint name="j" {joint}/><geom size="1" {geom}/></body>', rest)
    )
    with pytest.raises(NotImplementedError, match=name):
        supported.check(model, mjx.make_data(model))
