"""`solve_contact` with a pyramid, against Coulomb's law and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.residuals import contact_residual
from jaxncp import Hybrid, Status, solve_contact

from checks import both_jacobians, differences, random_contacts, slow

pyramid = functools.partial(solve_contact, facets=4)
GRAVITY = 9.8


def on_slope(angle, mu, dim=2):
    """A unit mass at rest on a slope, for one second."""
    b = -GRAVITY * jnp.array([jnp.cos(angle), jnp.sin(angle), 0])[:dim]
    return pyramid(jnp.eye(dim), b, mu)


@functools.partial(jax.jit, static_argnums=2)
def slopes(angle, mu, dim):
    return both_jacobians(lambda mu: on_slope(angle, mu, dim).velocity)(mu[None])[1:]


@pytest.mark.parametrize("dim", [3, *slow(2)])
@pytest.mark.parametrize("mu", [0.0, 0.3, 0.54, 0.55, 2.0])
def test_a_block_on_a_slope(mu, dim):
    angle = 0.5  # its tangent is 0.546
    step, slides = on_slope(angle, mu, dim), mu < np.tan(angle)
    normal, pull = GRAVITY * np.cos(angle), GRAVITY * np.sin(angle)
    friction = min(mu * normal, pull)
    assert step.success
    np.testing.assert_allclose(step.impulse, [normal, friction, 0][:dim], atol=1e-8)
    np.testing.assert_allclose(step.velocity, [0, friction - pull, 0][:dim], atol=1e-8)
    assert (step.sliding[0], step.sticking[0], step.separating[0]) == (slides, not slides, False)
    for by_mu in slopes(angle, mu, dim):
        np.testing.assert_allclose(by_mu[:, 0], [0, normal * slides, 0][:dim], atol=1e-7)


def test_a_contact_that_opens():
    step = pyramid(np.eye(3), [1, 2, 3], 0.5)
    assert step.separating[0] and not step.sliding[0] and not step.sticking[0]
    np.testing.assert_allclose(step.impulse, 0, atol=1e-9)


@pytest.mark.slow
def test_the_first_edge_lies_along_the_first_tangent():
    along, against = (solve_contact(np.eye(3), [-1, v, 0], 0.5, facets=3) for v in (-9, 9))
    np.testing.assert_allclose(along.impulse, [1, 0.5, 0], atol=1e-9)
    np.testing.assert_allclose(against.impulse, [1, -0.25, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "facets"), [(3, 4), (2, 4), (3, 7)])
def test_redundant_contacts_obey_the_law_and_restart_from_their_solution(dim, facets):
    W, b, mu = random_contacts(dim, 4, 100, 6)
    each = jax.vmap(
        lambda W, b, mu, r: solve_contact(W, b, mu, facets=facets, warm_start=r, tol=1e-9)
    )
    cold = each(W, b, mu, 0 * b)
    errors = [contact_residual(*p, facets) for p in zip(W, b, mu, cold.impulse, strict=True)]
    assert cold.success.all() and max(errors) < 1e-7
    assert (cold.sticking.astype(int) + cold.sliding + cold.separating == 1).all()
    assert cold.sticking.any() and cold.sliding.any() and cold.separating.any()
    warm = each(W, b, mu, cold.impulse)
    assert warm.success.all() and warm.steps.mean() < cold.steps.mean() / 3


def test_the_judge_of_the_law_rejects_wrong_impulses():
    judge = lambda impulse: contact_residual(np.eye(3), np.array([-1, -9, 0]), [0.5], impulse, 4)
    assert judge([1, 0.5, 0]) < 1e-15
    assert min(map(judge, [[1, 0.4, 0], [1, 0.6, 0], [1, 0.4, 0.1], [2, 1, 0], [0, 0, 0]])) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 2])
def test_derivatives_against_differences(dim):
    W, b, mu = random_contacts(dim, 2, 60, 12)
    dW, db, dmu = random_contacts(dim, 2, 1, 7)

    def impulses(t):
        moved = W + t[0] * dW, b + t[1] * db, mu + t[2] * dmu
        return jax.vmap(lambda *data: pyramid(*data, tol=1e-12).impulse)(*moved)

    fn = both_jacobians(lambda t: impulses(t).ravel())
    expected = differences(lambda t: fn(t)[0], np.zeros(3))
    np.testing.assert_allclose(fn(np.zeros(3))[1:], [expected] * 2, atol=1e-5)


@pytest.mark.slow
def test_an_absent_contact_does_nothing_whatever_its_data():
    (W,), (b,), (mu,) = random_contacts(3, 2, 1, 9)
    b[0] = -3
    alone = pyramid(W[:3, :3], b[:3], mu[:1])
    W[3:], W[:, 3:], b[3:], mu[1] = np.nan, np.nan, np.nan, np.nan
    masked = lambda *data: pyramid(*data, mask=[True, False])
    step = masked(W, b, mu)
    np.testing.assert_allclose(step.impulse, [*alone.impulse, 0, 0, 0], atol=1e-8)
    assert step.success and step.separating.tolist() == [False, True]
    gradients = jax.grad(lambda *data: masked(*data).velocity[:3].sum(), (0, 1, 2))(W, b, mu)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.slow
def test_a_failed_member_has_no_gradient():
    b = np.array([[-1, 2], [np.nan, 0]])
    loss = lambda W: jax.vmap(lambda b: pyramid(W, b, 0.5).velocity)(b).sum()
    alone = jax.grad(lambda W: pyramid(W, b[0], 0.5).velocity.sum())(np.eye(2))
    np.testing.assert_allclose(jax.grad(loss)(np.eye(2)), alone)


@pytest.mark.slow
def test_options_float32_and_no_contacts():
    W, b = np.eye(2, dtype="float32"), np.array([-1, 2], "float32")
    assert pyramid(W, b, 0.5).impulse.dtype == "float32"
    assert pyramid(W, b, 0.5, method=Hybrid(), max_steps=0).status == Status.MAX_STEPS
    assert "impulse=" in repr(pyramid(W, b, 0.5))
    gap = lambda gap, kappa: pyramid(W, jnp.array([gap, 0]), 0.5, smoothing=kappa).impulse[0]
    slope = jax.jit(jax.grad(gap))
    assert slope(0.1, 0.0) == 0 and slope(0.1, 0.01) < -0.01
    assert pyramid(np.zeros((0, 0)), [], []).success


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (6, {}, "dim=2 or dim=3"),
        (5, {}, "W must have 2 or 3 rows"),
        (4, {"mu": [1, 1, 1]}, "mu"),
        (3, {"mu": -1}, "mu must not be negative"),
        (3, {"facets": 2}, "facets must"),
        (3, {"dim": 5}, "dim must"),
        (4, {"mask": [True] * 4}, "mask must"),
        (4, {"warm_start": [0, 0]}, "warm_start must"),
    ],
)
def test_misuse_names_the_argument(rows, options, words):
    with pytest.raises(ValueError, match=words):
        pyramid(np.eye(rows), np.ones(rows), **({"mu": 0.5} | options))


@jax.jit
@jax.vmap
def in_units(b, mu, mass, speed):
    """One contact of unit mobility: its result, and the slopes of its velocity in b and in μ."""

    def velocity(b, mu):
        step = pyramid(jnp.eye(len(b), dtype=b.dtype) / mass, speed * b, mu)
        return step.velocity / speed, (step.velocity / speed, step)

    return jax.jacfwd(velocity, (0, 1), has_aux=True)(b, mu)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("b", "mu", "flag", "velocity", "by_b", "by_mu"),
    [
        ([1, 0, 0], 0.5, "separating", [1, 0, 0], np.eye(3), [0, 0, 0]),
        ([1, 1, 1], 0.5, "separating", [1, 1, 1], np.eye(3), [0, 0, 0]),
        ([-1, 0, 0], 0, "sticking", [0, 0, 0], np.diag([0, 1, 1]), [0, 0, 0]),
        ([-1, 1, 1], 0, "sliding", [0, 1, 1], np.diag([0, 1, 1]), [0, -0.5, -0.5]),
        ([-1, 0, 0], 0.5, "sticking", [0, 0, 0], np.zeros((3, 3)), [0, 0, 0]),
        ([-1, 0.2, -0.1], 0.5, "sticking", [0, 0, 0], np.zeros((3, 3)), [0, 0, 0]),
        ([-1, 2, 0], 0.5, "sliding", [0, 1.5, 0], [[0, 0, 0], [0.5, 1, 0], [0, 0, 1]], [0, -1, 0]),
        ([1, 0], 0.5, "separating", [1, 0], np.eye(2), [0, 0]),
        ([-1, 0], 0, "sticking", [0, 0], np.diag([0, 1]), [0, 0]),
        ([-1, 1], 0.1, "sliding", [0, 0.9], [[0, 0], [0.1, 1]], [0, -1]),
        ([-1, 1], 0.3, "sliding", [0, 0.7], [[0, 0], [0.3, 1]], [0, -1]),
    ],
)
def test_the_law_and_its_slopes_over_fourteen_decades_in_float32(
    b, mu, flag, velocity, by_b, by_mu
):
    mass, speed = (10.0 ** grid.ravel() for grid in np.mgrid[-7:8, -7:8])
    data = np.tile(b, (len(mass), 1)), np.full(len(mass), mu), mass, speed
    with jax.enable_x64(False):
        slopes, (found, step) = in_units(*(np.asarray(a, "float32") for a in data))
    assert step.success.all() and getattr(step, flag).all()
    for value, expected in zip((found, *slopes), (velocity, by_b, by_mu), strict=True):
        np.testing.assert_allclose(np.asarray(value) - expected, 0, atol=2e-4)


def test_a_heavy_body_on_a_light_one_whose_contacts_disagree_a_little():
    J = np.kron([[1.0, 0], [1, 0], [-1, 1]], np.eye(2))  # two contacts below, and one between
    W = J @ np.diag([1, 1, 1e-3, 1e-3]) @ J.T
    step = pyramid(W, J @ [-0.01, 0, -0.01, 0] + [0, 2e-9, 0, 0, 0, 0], 0.5, dim=2)
    assert step.success and np.abs(step.velocity).max() < 1e-8
