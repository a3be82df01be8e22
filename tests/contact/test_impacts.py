"""Impacts within a step, against the closed forms. All are in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxncp import Status, solve_bodies

pytestmark = pytest.mark.slow

GRAVITY = 9.81
pytestmark = pytest.mark.usefixtures("float32")


def simulate(mass, pull, contacts, position, velocity, mu, e, dt, steps):
    """The positions, velocities and gaps after each step. `contacts` gives J and the gaps."""

    def advance(state, _):
        position, velocity, impulse = state
        J, gap = contacts(position)
        timing = {"gap": gap, "dt": dt, "before": velocity, "warm_start": impulse}
        step = solve_bodies(mass, J, velocity + dt * pull, mu, restitution=e, **timing)
        position += step.displacement
        seen = position, step.motion, contacts(position)[1], step.success
        return (position, step.motion, step.impulse), seen

    start = position, velocity, jnp.zeros(contacts(position)[0].shape[:2]).ravel()
    return jax.lax.scan(advance, start, length=steps)[1]


def drop(height, speed, e, dt, steps, sideways=0.0, mu=0.0):
    floor = lambda position: (jnp.eye(2)[None], position[:1])
    start = jnp.array([height, 0.0]), jnp.array([speed, sideways])
    return simulate(jnp.ones(2), jnp.array([-GRAVITY, 0]), floor, *start, mu, e, dt, steps)


def test_a_ball_rebounds_to_e_squared_at_any_phase_and_comes_to_rest():
    grid = np.meshgrid(np.r_[np.linspace(1, 1.01, 9), 0.1, 0.3, 2], [0.3, 0.5, 0.8])
    height, e = (a.ravel() for a in grid)

    def final(height, e):
        position, velocity, gap, solved = drop(height, 0.0, e, 0.002, 3500)
        return position[-1, 0], (position[:, 0], velocity[:, 0], solved)

    slopes, (z, v, solved) = jax.jit(jax.vmap(jax.grad(final, (0, 1), has_aux=True)))(height, e)
    rebounded = np.cumsum(v > 0, axis=1) > 0
    np.testing.assert_allclose(np.where(rebounded, z, 0).max(axis=1), e**2 * height, rtol=0.005)
    assert solved.all() and z.min() > -1e-7 and np.isfinite(slopes).all()
    assert np.abs(z[:, -100:]).max() < 1e-7 and np.abs(v[:, -100:]).max() < 1e-6


def after_two_bounces(height, speed, e, time):
    first = jnp.sqrt(speed**2 + 2 * GRAVITY * height)
    left = time - (speed + first) / GRAVITY - 2 * e * first / GRAVITY
    return e * e * first * left - GRAVITY / 2 * left**2


def test_the_gradient_through_two_bounces_converges():
    rng = np.random.default_rng(0)
    at = rng.uniform([0.9, -0.2, 0.72], [1.1, 0.2, 0.78], (16, 3)).astype("float32")
    exact = jax.vmap(jax.grad(lambda p: after_two_bounces(*p, 1.3)))(at)
    errors = []
    for dt in (0.004, 0.00025):
        last = lambda p, dt=dt: drop(*p, dt, round(1.3 / dt))[0][-1, 0]
        errors.append(np.abs(jax.jit(jax.vmap(jax.grad(last)))(at) - exact).max())
    assert errors[1] < 0.004 * np.abs(exact).max() and errors[1] < errors[0] / 4


def test_an_oblique_bounce_slides_or_grips():
    sideways, e, mu, hit = np.array([0.5, 1, 3, 6]), 0.6, 0.3, np.sqrt(2 * GRAVITY * 0.5)
    throw = lambda sideways: drop(0.5, 0.0, e, 0.001, 500, sideways, mu)
    position, velocity, _, solved = jax.jit(jax.vmap(throw))(sideways)
    after, time = np.maximum(sideways - mu * (1 + e) * hit, 0), hit / GRAVITY
    np.testing.assert_allclose(velocity[:, -1, 1], after, atol=0.005)
    np.testing.assert_allclose(
        position[:, -1, 1], sideways * time + after * (0.5 - time), rtol=3e-3
    )
    assert solved.all()


def test_two_balls_collide():
    between = lambda x: (jnp.array([[[-1.0, 1], [0, 0]]]), x[1:] - x[:1] - 0.2)
    mass, speeds, e, starts = np.array([1.0, 3]), np.array([2.0, -1]), 0.7, np.linspace(1, 1.03, 7)

    def final(start):
        position, velocity, gap, _ = simulate(
            mass, 0, between, jnp.array([0, start]), jnp.asarray(speeds), 0.0, e, 0.01, 50
        )
        return position[-1], (position[-1], velocity[-1], gap)

    slope, (x, v, gap) = jax.jit(jax.vmap(jax.jacfwd(final, has_aux=True)))(starts)
    change, time = (1 + e) * 3 * np.array([-3, 1]) / 4, (starts[:, None] - 0.2) / 3
    np.testing.assert_allclose(v, [speeds + change] * 7, atol=1e-5)
    expected = np.outer(starts, [0, 1]) + 0.5 * speeds + (0.5 - time) * change
    np.testing.assert_allclose(x, expected, atol=1e-5)
    np.testing.assert_allclose(slope, [[0, 1] - change / 3] * 7, atol=1e-4)
    assert gap.min() > -1e-6


def test_a_box_lands_on_an_edge_and_settles_flat():
    corners = 0.1 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])  # (up, along)

    def floor(pose):
        cos, sin = jnp.cos(pose[2]), jnp.sin(pose[2])
        up, along = (
            cos * corners[:, 0] + sin * corners[:, 1],
            cos * corners[:, 1] - sin * corners[:, 0],
        )
        rows = [[1 + 0 * up, 0 * up, along], [0 * up, 1 + 0 * up, -up]]
        return jnp.array(rows).transpose(2, 0, 1), pose[0] + up

    mass, pull = np.array([1, 1, 0.04 / 6]), np.array([-GRAVITY, 0, 0])
    tilt, e = (a.ravel() for a in np.meshgrid(np.linspace(0, 0.7, 8), [0, 0.3, 0.6]))
    land = lambda tilt, e: simulate(
        mass, pull, floor, jnp.array([0.5, 0, tilt]), jnp.zeros(3), 0.6, e, 0.002, 2000
    )
    pose, velocity, gap, solved = jax.jit(jax.vmap(land))(tilt, e)
    assert solved.all() and gap.min() > -1e-4  # a corner moves on an arc, and J is a tangent
    energy = (mass * velocity**2).sum(axis=2) / 2 + GRAVITY * pose[..., 0]
    assert energy.max() < 0.5 * GRAVITY * 1.001 and np.abs(velocity[:, -50:]).max() < 1e-4
    np.testing.assert_allclose(pose[:, -1, 0], 0.1, atol=1e-5)


def test_a_ball_comes_to_rest_on_a_box_that_stays_on_the_floor():
    J = jnp.array([[[1.0, 0], [0, 0]], [[-1, 1], [0, 0]]])
    stacked = lambda z: (J, jnp.array([z[0], z[1] - z[0]]))
    fall = lambda height: simulate(
        np.array([5.0, 1]),
        -GRAVITY,
        stacked,
        jnp.array([0, height]),
        jnp.zeros(2),
        0,
        0.8,
        0.002,
        2500,
    )
    z, v, gap, solved = jax.jit(jax.vmap(fall))(np.linspace(0.5, 0.51, 6))
    assert solved.all() and gap.min() > -1e-6 and np.abs(z[..., 0]).max() < 1e-6
    assert np.abs(v[:, -100:]).max() < 1e-5


def test_gaps_that_are_infinite_masked_negative_or_not_numbers():
    ball = functools.partial(solve_bodies, np.ones(2), np.eye(2), np.array([-1.0, 0]), 0.5, dt=0.1)
    gaps, masks = np.array([np.inf, np.nan, -0.5, np.nan]), np.array([1, 0, 1, 1])
    steps = jax.vmap(lambda gap, mask: ball(gap=gap, mask=mask))(gaps, masks)
    np.testing.assert_allclose(steps.displacement[:3, 0], [-0.1, -0.1, 0.1], atol=1e-6)
    np.testing.assert_allclose(steps.motion[:3, 0], [-1, -1, 0], atol=1e-6)
    assert steps.status.tolist() == [0, 0, 0, Status.NON_FINITE]
