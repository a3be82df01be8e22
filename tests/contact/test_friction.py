"""A coefficient for each row, high friction, and grips that last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.contact import skids
from jaxncp import solve_bodies, solve_contact

from checks import both_jacobians, differences

pytestmark = pytest.mark.slow

GRAVITY, DT, RADIUS = 9.81, 0.002, 0.1
INERTIA = 0.4 * RADIUS**2
BALL = np.eye(6)  # the freedoms and the rows are (up, x, y), and then the turns about those
BALL[:3, 3:] = np.cross(np.eye(3), [-RADIUS, 0, 0]).T


def roll(velocity, mu, steps):
    mass, dim = np.r_[1, 1, 1, [INERTIA] * 3], len(mu) + 1

    def advance(state, _):
        free = state[0].at[0].add(-GRAVITY * DT)
        step = solve_bodies(mass, BALL[:dim], free, mu[None], warm_start=state[1])
        return (step.motion, step.impulse), (step.motion, step.success)

    return jax.lax.scan(advance, (velocity, jnp.zeros(dim)), length=steps)[1]


@pytest.mark.usefixtures("float32")
def test_a_ball_rolls_to_rest_in_the_same_distance_in_every_direction():
    grid = np.meshgrid(np.linspace(0, 6, 15), [1e-4, 1e-3, 5e-3])
    heading, rolling = (a.ravel() for a in grid)
    slowing, way = rolling * GRAVITY / (1.4 * RADIUS), np.c_[np.cos(heading), np.sin(heading)]
    linear, zero = slowing[:, None] * way, 0 * heading  # it stops after a second
    start = np.c_[zero, linear, zero, np.array([-1, 1]) * linear[:, ::-1] / RADIUS]

    def distance(start, rolling):
        motion, solved = roll(start, jnp.array([1, 1, 0.005, rolling, rolling]), 600)
        return DT * jnp.linalg.norm(motion[:, 1:3].sum(axis=0)), (motion, solved)

    run = jax.jit(jax.vmap(jax.value_and_grad(distance, 1, has_aux=True)))
    (found, (motion, solved)), slope = run(start, rolling)
    assert solved.all() and np.abs(motion[:, -1]).max() < 1e-4
    np.testing.assert_allclose(found, slowing / 2, rtol=0.01)
    np.testing.assert_allclose(slope, -slowing / 2 / rolling, rtol=0.06)


@pytest.mark.usefixtures("float32")
def test_a_spinning_ball_stops_on_time():
    spin, mu = np.array([5.0, -10, 20]), np.array([[0.8, 0.8, c] for c in (0.005, 0.01, 0.03)])
    motion, solved = jax.jit(jax.vmap(lambda *a: roll(*a, 300)))(np.outer(spin, np.eye(6)[3]), mu)
    time = DT * (np.abs(motion[..., 3]) > 1e-4).sum(axis=1)
    np.testing.assert_allclose(time, np.abs(spin) * INERTIA / (mu[:, 2] * GRAVITY), atol=DT)
    assert solved.all()


def elliptic_problems(dim, contacts, count):
    rng = np.random.default_rng(dim)
    J = rng.standard_normal((count, contacts * dim, contacts * dim + 2))
    mu = 10 ** rng.uniform(-3, 0, (count, contacts, dim - 1))
    return J @ J.mT, rng.standard_normal(J.shape[:2]), mu * (rng.random(mu.shape) > 0.1)


@pytest.mark.parametrize(("dim", "dtype"), [(6, "float32"), (3, "float32"), (4, "float64")])
def test_elliptic_friction_dissipates_the_most_that_it_can(dim, dtype):
    W, b, mu = (a.astype(dtype) for a in elliptic_problems(dim, 3, 2000))
    step = jax.jit(jax.vmap(lambda *data: solve_contact(*data)))(W, b, mu)
    r = np.asarray(step.impulse, float)
    u = (np.einsum("bij,bj->bi", W, r) + b).reshape(-1, 3, dim)
    r, tol = r.reshape(u.shape), {"float32": 1e-4, "float64": 1e-8}[dtype]
    assert step.success.all() and np.abs(np.minimum(r[..., 0], u[..., 0])).max() < tol
    assert not r[..., 1:][mu == 0].any()
    assert (np.linalg.norm(r[..., 1:] / np.where(mu, mu, 1), axis=2) <= r[..., 0] + tol).all()
    most = r[..., 0] * np.linalg.norm(mu * u[..., 1:], axis=2)
    np.testing.assert_allclose(-(r * u)[..., 1:].sum(axis=2), most, atol=tol)
    np.testing.assert_allclose(step.velocity, u.reshape(b.shape), atol=tol)


def test_the_derivative_in_every_coefficient():
    W, b, mu = elliptic_problems(4, 2, 40)
    impulse = lambda W, b, mu: solve_contact(W, b, mu.reshape(2, 3)).impulse
    both = jax.jit(jax.vmap(lambda W, b, mu: both_jacobians(lambda mu: impulse(W, b, mu))(mu)))
    mu = 30 * mu.reshape(-1, 6) ** 0.3 / 40
    mu[:, [0, 1, 3, 4]] = np.maximum(mu[:, [0, 1, 3, 4]], 0.3)
    mu[::3, 2] = 0  # where the derivative is that from above
    _, forward, reverse = both(W, b, mu)
    expected = differences(lambda move: both(W, b, mu + 1e-7 + move)[0], np.zeros(6), 1e-7)
    np.testing.assert_allclose([forward, reverse], [expected] * 2, atol=1e-4)


@pytest.mark.parametrize("facets", [None, 4])
def test_anisotropic_friction_along_its_axes(facets):
    b = np.array([[-1, 3, 0], [-1, 0, 3], [-1, 0.1, 0.1]])
    step = jax.vmap(lambda b: solve_contact(np.eye(3), b, [[0.2, 0.9]], facets=facets))(b)
    expected = [[1, -0.2, 0], [1, 0, -0.9], [1, -0.1, -0.1]]
    np.testing.assert_allclose(step.impulse, expected, atol=1e-9)
    assert step.sliding[:, 0].tolist() == [True, True, False]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("family", skids.FAMILIES)
def test_high_friction(family, dtype):
    data = [a.astype(dtype) for a in skids.FAMILIES[family](2000, 1)]
    step = jax.jit(jax.vmap(lambda *data: solve_contact(*data)))(*data)
    right = skids.law_error(*data, step.impulse) < {"float32": 1e-4, "float64": 1e-7}[dtype]
    assert right[step.success].all()
    assert step.success.mean() >= (1 if family.startswith("one") else 0.998)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_contact_that_friction_presses_into_the_floor(dtype):
    W = np.array([[2.5, -1.5], [-1.5, 2.5]], dtype)
    step = solve_contact(W, [-0.1, 2], 10)
    np.testing.assert_allclose(step.impulse, np.array([1, -10]) / 175, rtol=1e-5)
    assert step.success


@pytest.mark.usefixtures("float32")
def test_a_pinched_rod_stays_in_the_grip():
    """The rod is free. Two pads slide along y, and each touches it at both ends."""
    inertia = 0.1 / 12 * np.array([8e-4, 0.0104, 0.0104])
    mass, sides = np.r_[[0.1] * 3, inertia, 0.2, 0.2], np.array([1.0, 1, -1, -1])
    points = np.c_[0.05 * np.array([-1, 1, -1, 1]), -0.01 * sides, np.zeros(4)]
    frames = np.array([[[0, side, 0], [1, 0, 0], [0, 0, 1]] for side in sides])
    pads = -frames[:, :, 1:2] * np.repeat(np.eye(2), 2, axis=0)[:, None]

    def grip(force, gravity, start):
        def advance(state, _):
            pose, velocity, impulse = state
            arms = points + jnp.cross(pose[3:6], points)
            J = jnp.concatenate([frames, jnp.cross(arms[:, None], frames), pads], axis=2)
            gap = sides * (pose[1] + arms[:, 1] - points[:, 1] - jnp.repeat(pose[6:], 2))
            bias = jnp.zeros((4, 3)).at[:, 0].set(jnp.where(gap > 0, gap, 0.2 * gap) / DT)
            pull = jnp.r_[gravity, jnp.zeros(3), force / 0.2, -force / 0.2]
            step = solve_bodies(mass, J, velocity + DT * pull, 0.5, bias=bias, warm_start=impulse)
            return (pose + DT * step.motion, step.motion, step.impulse), (pose, step.impulse)

        return jax.lax.scan(advance, (start, jnp.zeros(8), jnp.zeros(12)), length=4000)[1]

    rng = np.random.default_rng(0)
    force, angle = rng.uniform(20, 200, 40), rng.uniform(-0.5, 0.5, 40)
    gravity = GRAVITY * np.c_[np.sin(angle), 0 * angle, -np.cos(angle)]
    start = np.outer(rng.uniform(-0.5, 0.5, 40), [0, 1, 0, 0, 0, 0, 1, 1])
    pose, impulse = jax.jit(jax.vmap(grip))(force, gravity, start)
    assert np.abs(pose[:, -1, :6] - start[:, :6]).max() < 1e-3
    shares = impulse[:, 500:, ::3] / (DT * force[:, None, None])
    assert shares.min() > 0.2 and np.ptp(shares, axis=1).max() < 0.2


def test_an_absent_contact_has_a_velocity_and_no_residual():
    W, b = np.kron([[2, -1], [-1, 2]], np.eye(2)), [-1, 0, -1, 0]
    step = solve_contact(W, b, 0.5, mask=[True, False], tol=1e-9)
    np.testing.assert_allclose(step.velocity, [0, 0, -1.5, 0], atol=1e-9)
    assert step.success
