"""The exact cone against De Saxcé's natural map, finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.residuals import natural_map
from jaxncp import Hybrid, Status, StepKind, solve_contact

from checks import both_jacobians, differences, random_contacts, residual, slow

each = jax.jit(jax.vmap(lambda W, b, mu, mask, r: solve_contact(W, b, mu, mask=mask, warm_start=r)))


@pytest.mark.parametrize(
    ("dim", "contacts", "dtype", "accepted"),
    [(3, 4, "float32", 1e-3), *slow((2, 4, "float64", 1e-8), (3, 8, "float64", 1e-8))],
)
def test_redundant_contacts_obey_the_law(dim, contacts, dtype, accepted):
    W, b, mu = random_contacts(dim, contacts, 300, 6)
    rng = np.random.default_rng(1)
    mask, mu = rng.random(mu.shape) < 0.8, mu * (rng.random(mu.shape) < 0.9)
    W[::2] += 1e-3 * (np.tril(W[::2]) - np.triu(W[::2]))
    keep = np.repeat(mask, dim, axis=1)
    spoiled = np.where(keep[:, None] & keep[..., None], W, np.nan), np.where(keep, b, np.nan), mu
    data = [a.astype(dtype) for a in spoiled]
    cold = each(*data, mask, np.zeros(b.shape, dtype))
    errors = np.abs(np.where(keep, natural_map(W, b, mu, cold.impulse), cold.impulse)).max(axis=1)
    assert cold.success.all() and (errors < accepted * np.abs(b).max(axis=1)).all()
    np.testing.assert_allclose(cold.residual, errors, atol=1e3 * np.finfo(dtype).eps)
    assert (cold.sticking.astype(int) + cold.sliding + cold.separating == 1).all()
    assert cold.sticking.any() and cold.sliding.any() and cold.separating[~mask].all()
    assert each(*data, mask, cold.impulse).steps.mean() < cold.steps.mean() / 3


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "contacts"), [("float32", 4), ("float64", 8)])
def test_a_body_that_is_pushed_out_of_two_sides_never_succeeds(dtype, contacts):
    W, b, mu = random_contacts(3, contacts, 300, 6)
    few = slice(None, None, 1 if contacts == 4 else 6)  # since each takes hundreds of steps
    W[few, 3], b[few, 3] = -W[few, 0], -b[few, 0] - np.logspace(-2, 1, 300)[few]
    W[few, :, 3] = -W[few, :, 0]
    W, b, mu = (a.astype(dtype) for a in (W, b, mu))
    found = each(W, b, mu, mu > 0, 0 * b + np.logspace(-3, 6, 300, dtype=dtype)[:, None])
    assert not found.success[few].any() and np.isfinite(found.impulse).all()
    cold = each(W, b, mu, mu > 0, 0 * b)
    free_speeds = np.abs(b).max(axis=1) / W.diagonal(axis1=1, axis2=2).min(axis=1)
    assert np.median((np.abs(cold.impulse).max(axis=1) / free_speeds)[few]) < 10


@pytest.mark.parametrize(
    ("dtype", "accepted", "unevenness"),
    [("float32", 1e-3, (-8, -4)), ("float64", 1e-8, (-15, -11))],
)
def test_a_disc_that_spins_on_a_floor_which_is_uneven_by_rounding(dtype, accepted, unevenness):
    """Some of its contacts carry a slight impulse, and slip fast."""
    rng, count, contacts = np.random.default_rng(0), 300, {"float32": 4, "float64": 8}[dtype]
    angles = 2 * np.pi * np.arange(contacts) / contacts
    arms = np.stack([-np.full(contacts, 0.4), np.cos(angles), np.sin(angles)], axis=1)
    J = np.concatenate([np.block([np.eye(3), np.cross(arm, np.eye(3))]) for arm in arms])
    motion = rng.standard_normal((count, 6)) * 10 ** rng.uniform(0, 3, (count, 1))
    b = (motion * [0, 1, 1, 1, 0, 0] - np.eye(6)[0]) @ J.T
    b[:, ::3] += 10 ** rng.uniform(*unevenness, (count, 1)) * rng.random((count, contacts))
    W, mu = np.tile(J @ J.T, (count, 1, 1)), np.tile(rng.uniform(0.1, 1, (count, 1)), contacts)
    W, b, mu = (a.astype(dtype) for a in (W, b, mu))
    found = each(W, b, mu, mu > 0, 0 * b)
    assert found.success.all() and np.abs(natural_map(W, b, mu, found.impulse)).max() < accepted


@pytest.mark.slow
def test_friction_so_high_that_steps_can_cycle():
    """All contacts can separate, so each problem has a solution."""
    W, b, mu = (a.astype("float32") for a in random_contacts(3, 4, 30_000, 12))
    parts = zip(*(np.split(a, 100) for a in (W, b, 8 * mu)), strict=True)
    impulse = np.concatenate([each(W, b, mu, mu > 0, 0 * b).impulse for W, b, mu in parts])
    errors = np.abs(natural_map(W, b, 8 * mu, impulse)).max(axis=1)
    assert np.sum(~(errors < 1e-3 * np.abs(b).max(axis=1))) <= 3


@jax.jit
@jax.vmap
def in_units(b, mu, mass, speed):
    def velocity(b, mu):
        step = solve_contact(jnp.eye(3, dtype=b.dtype) / mass, speed * b, mu)
        return step.velocity / speed, (step.velocity / speed, step)

    return jax.jacfwd(velocity, (0, 1), has_aux=True)(b, mu)


def particle(b, mu):
    """The velocity of a unit mass, in closed form."""
    push, slip = max(-b[0], 0), np.hypot(*b[1:])
    return np.array([b[0] + push, *(b[1:] * max(1 - mu * push / slip, 0) if push * mu else b[1:])])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("b", "mu", "flag"),
    [
        ([1, 0, 0], 0.5, "separating"),
        ([1, 1, 1], 0.5, "separating"),
        ([-1, 0, 0], 0, "sticking"),
        ([-1, 1, 1], 0, "sliding"),
        ([-1, 1e-30, 0], 0.5, "sticking"),
        ([-1, 0.3, 0.3], 0.5, "sticking"),
        ([-1, 2, 0], 0.5, "sliding"),
        ([-1, 2, 0.7], 0.5, "sliding"),
    ],
)
def test_the_law_and_its_slopes_over_fourteen_decades_in_float32(b, mu, flag):
    mass, speed = (10.0 ** grid.ravel() for grid in np.mgrid[-7:8, -7:8])
    data = np.tile(b, (len(mass), 1)), np.full(len(mass), mu), mass, speed
    with jax.enable_x64(False):
        slopes, (found, step) = in_units(*(np.asarray(a, "float32") for a in data))
    assert step.success.all() and getattr(step, flag).all()
    b = np.array(b, float)
    by_mu = (particle(b, mu + 1e-6) - particle(b, mu)) / 1e-6 if flag == "sliding" else 0
    expected = particle(b, mu), differences(lambda b: particle(b, mu), b), by_mu
    for value, right in zip((found, *slopes), expected, strict=True):
        np.testing.assert_allclose(np.asarray(value) - right, 0, atol=2e-4)


def with_further_rows(count):
    """Two contacts, then a joint, a limit and a motor."""
    W, b, mu = random_contacts(3, 3, count, 12)
    return W, b, mu[:, :2], np.array([-np.inf, 0, -0.1]), np.array([np.inf, np.inf, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize("facets", [None, 4])
def test_further_rows_compliance_and_derivatives_in_all_the_data(facets):
    W, b, mu, lower, upper = with_further_rows(40)

    def step(t):
        options = {"lower": lower + t[3], "upper": upper + t[4], "compliance": 0.1 + t[5]}
        solve = functools.partial(solve_contact, facets=facets, **options)
        found = jax.vmap(solve)(W + t[0] * W[::-1], b + t[1] * b[::-1], mu + t[2])
        return jnp.concatenate([found.impulse, found.velocity]).ravel()

    fn = both_jacobians(step)
    (r, u), soft = np.reshape(fn(np.zeros(6))[0], (2, *b.shape)), W + 0.1 * np.eye(9)
    np.testing.assert_allclose(u, np.einsum("bij,bj->bi", soft, r) + b, atol=1e-12)
    assert residual(u[:, 6:], r[:, 6:], lower, upper).max() < 1e-8
    assert residual(u[:, :6:3], r[:, :6:3]).max() < 1e-8
    if facets is None:
        assert np.abs(natural_map(0 * W[:, :6, :6], u[:, :6], mu, r[:, :6])).max() < 1e-8
    expected = differences(lambda t: fn(t)[0], np.zeros(6), 1e-5)
    assert np.abs(expected).max(axis=0).min() > 0.1
    np.testing.assert_allclose(fn(np.zeros(6))[1:], [expected] * 2, atol=2e-4)


@pytest.mark.slow
def test_second_derivatives_and_a_failed_member():
    b = np.array([[-1, 2, 0.7], [-1, 0, 0], [1, 0, 0], [np.nan, 0, 0]])
    speeds = lambda t: jax.vmap(lambda b: solve_contact(np.eye(3), b + t, 0.5).velocity[1])(b).sum()
    exact = lambda t: sum(particle(row + t + 1e-30, 0.5)[1] for row in b[:3])
    expected = differences(lambda t: differences(exact, t, 1e-4), np.zeros(3), 1e-4)
    np.testing.assert_allclose(jax.jit(jax.hessian(speeds))(np.zeros(3)), expected, atol=1e-6)


@pytest.mark.slow
def test_smoothing_gives_a_gradient_before_contact_and_before_slip():
    slopes = jax.jit(
        jax.jacrev(lambda b, mu, k: solve_contact(np.eye(3), b, mu, smoothing=k).velocity, (0, 1))
    )
    apart, stuck = np.array([0.1, 0, 0]), np.array([-1, 0.45, 0])
    assert slopes(apart, 0.5, 0.0)[0][0, 0] == 1 and abs(slopes(stuck, 0.5, 0.0)[1][1]) < 1e-12
    # The smoothed normal row has u (u − b) = κ.
    expected = (1 + 0.1 / np.sqrt(0.1**2 + 0.04)) / 2
    np.testing.assert_allclose(slopes(apart, 0.5, 0.01)[0][0, 0], expected, atol=1e-7)
    np.testing.assert_allclose(slopes(0 * apart, 0.5, 0.01)[0][0, 0], 0.5, atol=1e-7)
    assert slopes(stuck, 0.5, 0.01)[1][1] < -0.1


@pytest.mark.slow
def test_history_limits_and_a_number_for_tol():
    W, b, mu = (a[0] for a in random_contacts(3, 2, 1, 9))
    b[0] = -3
    step = solve_contact(W, b, mu, history=True, tol=1e-6, max_steps=30)
    assert np.abs(natural_map(W, b, mu, step.impulse)).max() <= 1e-6
    assert step.history.kind[:2].tolist() == [StepKind.START, StepKind.SMOOTHING]
    np.testing.assert_array_equal(step.history.x[step.steps], step.impulse)
    assert solve_contact(np.zeros((0, 0)), [], []).success


def test_traced_data_that_make_no_sense_fail():
    W, b, mu = random_contacts(3, 8, 300, 6)
    W[0, 0, 1], b[1, 2], mu[2, 3] = np.inf, np.nan, -0.1
    found = each(W, b, mu, mu < 9, 0 * W[:, 5])
    assert (found.status[:3] == Status.NON_FINITE).all() and found.success[3:].all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": Hybrid()}, "method must be Auto"),
        ({"lower": 0.0}, "must be a vector"),
        ({"lower": [0] * 9}, "9 further rows"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, "lower must"),
        ({"lower": [0] * 5}, "further rows"),
        ({"lower": [1] * 3, "upper": 0}, "crossed"),
        ({"compliance": -1}, "compliance must not be negative"),
        ({"compliance": [1, 1]}, "compliance must"),
    ],
)
def test_misuse_names_the_argument(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve_contact(np.eye(6), np.ones(6), 0.5, dim=3, **options)


def test_the_default_is_the_exact_cone_and_an_earlier_result_is_a_warm_start():
    W, b = np.eye(3) + 0.1, np.array([-1.0, 3, 4])
    step = solve_contact(np.eye(3), b, 0.5, warm_start=np.zeros(3))
    np.testing.assert_allclose(step.impulse, [1, -0.3, -0.4], atol=1e-9)
    b = np.array([0, 3, 4]) - W @ step.impulse  # which has the same solution
    cold, warm = (solve_contact(W, b, 0.5, warm_start=start) for start in (np.zeros(3), step))
    np.testing.assert_allclose([cold.impulse, warm.impulse], [[1, -0.3, -0.4]] * 2, atol=1e-8)
    assert warm.steps == 0 < cold.steps
