"""`solve_bodies` against the closed forms of mechanics."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.residuals import natural_map
from jaxncp import Status, solve_bodies

from checks import slow

GRAVITY, DT = 9.8, 0.01


def corners(points):
    """J for points of a body on level ground; its freedoms are (up, x, y), then the spin."""
    return np.concatenate([np.c_[np.eye(3), np.cross(np.eye(3), point).T] for point in points])


def test_a_block_on_a_slope_in_every_direction_and_its_slopes_on_four_corners():
    J = corners([(-0.1, x, y) for x in (-1, 1) for y in (-1, 1)])
    heading, mu = (a.ravel() for a in np.meshgrid(np.linspace(0, 6, 13), [0.1, 0.5, 0.6, 1.0]))
    down = np.stack([np.cos(heading), np.sin(heading)], axis=1)
    normal, pull = GRAVITY * np.cos(0.5), GRAVITY * np.sin(0.5)

    def motion(mu, down):
        free = jnp.concatenate([jnp.array([-normal]), pull * down, jnp.zeros(3)])
        return (solve_bodies(np.array([2.0, 2, 2, 1, 1, 1]), J, free, mu, dim=3).motion,) * 2

    by_mu, found = jax.jit(jax.vmap(jax.jacfwd(motion, has_aux=True)))(mu, down)
    speed, along = np.maximum(pull - mu * normal, 0)[:, None], np.pad(down, ((0, 0), (1, 3)))
    np.testing.assert_allclose(found, speed * along, atol=1e-7)
    np.testing.assert_allclose(by_mu, -normal * (speed > 0) * along, atol=1e-6)


@pytest.mark.slow
def test_a_sphere_slides_and_then_rolls_at_five_sevenths():
    J, mass, mu = corners([(-1.0, 0, 0)]), np.diag([1, 1, 1, 0.4, 0.4, 0.4]), 0.3

    def advance(state, _):
        free = state[0].at[0].add(-GRAVITY * DT)
        step = solve_bodies(
            mass.astype("float32"), J.astype("float32"), free, mu, warm_start=state[1]
        )
        return (step.motion, step.impulse), step

    with jax.enable_x64(False):
        start = jnp.array([0, 3.0, 4, 0, 0, 0]), jnp.zeros(3)
        steps = jax.lax.scan(advance, start, length=80)[1]
    speed = np.maximum(5 - mu * GRAVITY * DT * np.arange(1, 81), 25 / 7)
    np.testing.assert_allclose(steps.motion[:, 1:3], speed[:, None] * [0.6, 0.8], rtol=1e-4)
    assert steps.success.all() and (steps.sliding[:, 0] == (speed > 25 / 7)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "least"), [("float64", -7), ("float32", -2)])
def test_a_disc_rolls_out_of_a_wall_unless_friction_locks_it(dtype, least):
    """To roll away at a speed δ takes an impulse N from the wall with `(1 − μ) N = 3 δ / 2`.

    To slide on the floor also takes μ < 1, and nothing lifts it. Above that there is no solution.
    """
    floor, wall = [[0, 1, 0], [1, 0, 1]], [[1, 0, 0], [0, 1, -1]]  # in (away, up, spin)
    mass, J, free = (np.array(a, dtype) for a in ([1, 1, 0.5], floor + wall, [0, -1, 0]))
    grid = np.meshgrid([0.5, 0.7, 0.9, 1.1, 1.5, 3], np.logspace(least, -1, 7))
    mu, speed = (a.ravel().astype(dtype) for a in grid)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    def pushed(mu, speed, compliance):
        bias = jnp.zeros(4, dtype).at[2].set(-speed)
        return solve_bodies(mass, J, free, mu, bias=bias, compliance=compliance, dim=2)

    rigid, rolls = pushed(mu, speed, mu.dtype.type(0)), mu < 1
    np.testing.assert_array_equal(rigid.success, rolls)
    np.testing.assert_allclose(rigid.impulse[rolls, 2], (1.5 * speed / (1 - mu))[rolls], rtol=0.02)
    soft = pushed(mu, speed, mu.dtype.type(0.01))
    W, b = J / mass @ J.T + 0.01 * np.eye(4), J @ free - np.outer(speed, [0, 0, 1, 0])
    law = natural_map(W, b, np.c_[mu, mu], soft.impulse)
    assert np.abs(law).max() < {"float64": 1e-8, "float32": 1e-3}[dtype]


@pytest.mark.parametrize("facets", [None, *slow(4)])
def test_a_bounce(facets):
    def after(approach, restitution):
        free = jnp.array([-approach, 5.0, 0])
        step = solve_bodies(
            np.full(3, 2.0), np.eye(3), free, 0.2, restitution=restitution, facets=facets
        )
        return step.motion, step.velocity

    approach, restitution = np.array([2.0, 2, 2, -2]), np.array([0, 0.5, 1, 0.5])
    rebound = np.where(approach > 0, restitution * approach, -approach)
    expected = np.stack([rebound, 5 - 0.2 * (rebound + approach), 0 * rebound], axis=1)
    np.testing.assert_allclose(jax.vmap(after)(approach, restitution), [expected] * 2, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("facets", [None, 4])
def test_a_pendulum_on_a_joint_comes_to_rest_against_a_limit(facets):
    rows = {"lower": [-np.inf, 0], "upper": np.inf, "facets": facets}

    def advance(state, _):  # a unit mass on a unit rod, with a wall at x = 0.6
        p, v = state
        J, gaps = jnp.stack([p, jnp.array([1.0, 0])]), jnp.array([(p @ p - 1) / 2, p[0] - 0.6])
        free = v - np.array([0, GRAVITY * DT])
        step = solve_bodies(np.ones(2), J, free, [], bias=gaps / DT, **rows)
        return (p + DT * step.motion, step.motion), step

    (p, _), steps = jax.lax.scan(advance, (jnp.array([1.0, 0]), jnp.zeros(2)), length=100)
    assert steps.success.all() and steps.impulse[10, 1] == 0
    fastest = np.linalg.norm(steps.motion, axis=1).max()
    np.testing.assert_allclose(fastest, np.sqrt(2 * GRAVITY * 0.8), rtol=0.05)
    np.testing.assert_allclose(p, [0.6, -0.8], atol=1e-8)
    np.testing.assert_allclose(steps.impulse[-1], GRAVITY * DT * np.array([-1.25, 0.75]), atol=1e-8)


@pytest.mark.slow
def test_a_traced_mass_that_is_not_definite_fails_and_adds_no_gradient():
    masses = np.stack([2 * np.eye(3), np.diag([1.0, -1, 1]), np.full((3, 3), np.nan)])

    def loss(J):
        steps = jax.vmap(lambda mass: solve_bodies(mass, J, np.array([-1.0, 2, 0]), 0.5))(masses)
        return steps.motion[:, 1].sum(), steps

    gradient, steps = jax.jit(jax.grad(loss, has_aux=True))(np.eye(3))
    assert steps.status.tolist() == [Status.SUCCESS, Status.NON_FINITE, Status.NON_FINITE]
    assert "not positive definite" in steps.message and np.isfinite(gradient).all()
    np.testing.assert_allclose(gradient[1, 1], -0.5, atol=1e-8)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"mass": np.diag([1, 0, 1])}, "mass must be positive definite"),
        ({"mass": [1, -1, 1]}, "mass must be positive definite"),
        ({"mass": np.ones(2)}, "mass must have shape"),
        ({"jacobian": np.ones((2, 9, 3))}, "jacobian must"),
        ({"gap": 0.1}, "gap needs dt"),
        ({"gap": 0.1, "dt": 0}, "dt must be positive"),
        ({"dt": 0.1}, "without gap"),
        ({"mu": [[1, 1, 1]]}, "mu must have the shape"),
        ({"mu": [[1, -1]]}, "mu must not be negative"),
        ({"jacobian": np.ones((5, 3))}, "2 or 3 rows"),
        ({"velocity": [1, 2]}, "velocity must"),
        ({"bias": [1, 2]}, "bias must"),
        ({"restitution": -1}, "restitution must"),
    ],
)
def test_misuse_names_the_argument(given, words):
    sound = {"mass": np.ones(3), "jacobian": np.eye(3), "velocity": np.ones(3), "mu": 0.5}
    with pytest.raises(ValueError, match=words):
        solve_bodies(**(sound | given))


@pytest.mark.slow
def test_a_result_as_a_warm_start_and_a_jacobian_by_contact():
    J, mass = corners([(-0.1, -1, 0), (-0.1, 1, 0)]), np.ones(6)
    cold = solve_bodies(mass, J, [-1, 2, 0, 0, 0, 0], 0.5, dim=3)
    warm = solve_bodies(mass, J.reshape(2, 3, 6), [-1, 2, 0, 0, 0, 0], 0.5, warm_start=cold)
    np.testing.assert_allclose(warm.motion, [0, 1.5, 0, 0, 0, 0], atol=1e-9)
    assert warm.steps == 0 and warm.displacement is None
