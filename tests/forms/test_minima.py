"""`solve_game` descends, and tells a minimum from any other stationary point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import markets, minima
from benchmarks.hock_schittkowski import PROGRAMS
from jaxncp import NewtonMin, Status, solve_game

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["float32", "float64"])
def both_precisions(request, in_float32):
    with jax.enable_x64(request.param == "float64"):
        yield


def test_costs_of_one_unknown():
    """They share one program, which the index chooses from."""
    costs = [
        lambda x: (x * x - 1) ** 2,
        lambda x: -(x - 1) * jax.nn.sigmoid(6 - 4 * x),
        lambda x: -jnp.exp(-((x - 50) ** 2)),
        lambda x: x**3 + x**4 / 4,
        lambda x: jnp.maximum(x - 1, 0) ** 2,
        lambda x: jnp.exp(-x),
        lambda x: -jax.nn.sigmoid(x),
        lambda x: x**3,
        lambda x: 1e6 + (x * x - 1) ** 2,
    ]
    nowhere = np.nan, np.nan
    cases = [  # the cost, the start, and the range of |x| at a minimum
        *[(0, 0.4, 1, 1), (0, 0, 1, 1), (8, 0.4, 1, 1), (8, 0, 1, 1)],
        *[(1, 2, 1.5, 1.5), (1, 30, 1.5, 1.5), (2, 48, 50, 50), (2, 0, 50, 50)],
        *[(3, 0, 3, 3), (3, 1, 3, 3), (4, 3, 0, 1), (4, 0.5, 0.5, 0.5)],
        *[(5, 0, *nowhere), (5, 200, *nowhere), (6, 0, *nowhere), (7, 1, *nowhere)],
    ]
    k, start, least, most = np.array(cases).T
    one = lambda k, x0: solve_game(lambda x: jax.lax.switch(k, costs, x), x0)
    found = jax.jit(jax.vmap(one))(k.astype(int), start)
    solvable = ~np.isnan(least)
    assert found.success.tolist() == found.is_minimum.tolist() == solvable.tolist()
    size = np.abs(found.x)[solvable]
    np.testing.assert_allclose(size, np.clip(size, least[solvable], most[solvable]), atol=1e-3)


@pytest.mark.parametrize("name", ["waves", "wells", "waves in a box"])
def test_random_starts_end_at_a_minimum_that_is_no_higher(name):
    assert minima.descents(name, 2000, seed=1).mean() >= 0.995


def test_saddles_plateaus_valleys_and_corners():
    costs = [
        lambda x: -jnp.exp(-x @ x),
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        lambda x: (x @ x - 1) ** 2,
        lambda x: (x[0] + 2 * x[1] - 3) ** 2,
        lambda x: x[0] * x[1],
        lambda x: (x @ x) ** 2 - 8 * x[0] * x[1],
    ]
    cases = [  # the cost, the start, the lower bound, and the least cost
        *[(0, (1, 0), -np.inf, -1), (0, (30, 0), -np.inf, -1), (1, (0, 0), -np.inf, 0)],
        *[(1, (3, 0), 0, 0), (2, (0, 0), -np.inf, 0), (2, (3, 0), -np.inf, 0)],
        *[(3, (7, 5), -np.inf, 0), (4, (0, 0), 0, 0), (5, (0, 0), 0, -4)],
    ]
    k, start, lower, least = (np.array(column) for column in zip(*cases, strict=True))
    one = lambda k, x0, lower: solve_game(lambda x: jax.lax.switch(k, costs, x), x0, lower=lower)
    found = jax.jit(jax.vmap(one))(k, start.astype(float), lower)
    assert found.success.all()
    np.testing.assert_allclose(found.costs, least, atol=1e-5)


def test_an_inflection_is_no_minimum_and_a_flat_minimum_is_one(both_precisions):
    """The iteration ends beside such a point, where the curvature is small but positive."""
    costs = [
        lambda x, c: (x - c) ** 3 + (x - c) ** 4 / 4,
        lambda x, c: (x - c) ** 5 / 5 + (x - c) ** 6 / 18,
        lambda x, c: x - jnp.sin(x - c) + jnp.maximum(c - 2 - x, 0) ** 3 * (1 - np.cos(3)) / 3,
        lambda x, c: (x - c) ** 4,
        lambda x, c: x**4 - 4 * c * x**3 + 6 * c**2 * x**2 - 4 * c**3 * x + c**4,
        lambda x, c: -jnp.cos(x - c),
    ]
    rng, k = np.random.default_rng(0), np.arange(600) % len(costs)
    c = np.where(k == 5, 3000, 1) * rng.uniform(-3, 3, len(k)) * (np.arange(len(k)) >= 60)
    start = c + rng.uniform(0.2, 1, len(k))
    one = lambda k, c, x0: solve_game(lambda x: jax.lax.switch(k, costs, x, c), x0)
    found = jax.jit(jax.vmap(one))(k, c, start)
    assert np.all(found.success) and np.all(found.is_minimum)
    np.testing.assert_allclose(np.asarray(found.x) - c, np.where(k < 3, -3, 0), atol=0.1)


def test_an_inflection_along_a_curved_constraint_is_no_minimum(both_precisions):
    """On the parabola, the cost is `t³ + t⁴/4` for `t = x₀ − c`."""
    above = lambda x: x[1] - x[0] ** 2
    cost = lambda x, c: (x[0] - c) ** 3 + (x[0] - c) ** 4 / 4 + above(x)
    one = lambda c, x0: solve_game(cost, x0, args=(c,), inequalities=lambda x, c: -above(x))
    c = np.linspace(0.5, 2, 32)
    found = jax.jit(jax.vmap(one))(c, np.c_[c + 0.5, (c + 0.5) ** 2])
    assert np.all(found.success)
    np.testing.assert_allclose(np.asarray(found.x)[:, 0], c - 3, atol=1e-2)


@pytest.mark.parametrize("number", [36, 33, 40, 106])
def test_programs_of_hock_and_schittkowski(number, both_precisions):
    found = minima.solve_program(PROGRAMS[number])
    assert found.success and float(found.costs) == pytest.approx(PROGRAMS[number].optimum, rel=1e-4)


def test_the_least_eigenvalue_from_every_eigenvector():
    """Each start is stationary on the sphere, and the last matrix makes all of it a minimum."""
    lowest = lambda d, x0: solve_game(lambda x: d @ x**2, x0, equalities=lambda x: x @ x - 1)
    diagonals = np.array([[3.0, 1, 2]] * 3 + [[-1, -1, -1]])
    found = jax.jit(jax.vmap(lowest))(diagonals, np.vstack([np.eye(3), [0.3, 2, 1]]))
    assert found.success.all()
    np.testing.assert_allclose(found.costs, [1, 1, 1, -1], atol=1e-4)


def test_a_fit_to_a_tiny_bell_curve():
    t = np.linspace(-3, 5, 40)
    bell = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))
    truth = np.array([1e-8, 1.0, 0.8])
    fit = lambda p0: solve_game(lambda p: ((bell(p) - bell(truth)) ** 2).sum(), p0)
    starts = np.random.default_rng(0).uniform([3e-9, 0, 0.5], [3e-8, 2, 2], (100, 3))
    found = jax.jit(jax.vmap(fit))(starts)
    assert np.isclose(np.abs(found.x), truth, rtol=1e-3, atol=0).all(axis=1).sum() >= 98


def test_a_sparse_cost_leaves_its_maximum_or_saddle(both_precisions):
    """With a stiff chain, each single unknown curves upwards at zero."""
    chain = lambda x, stiffness: ((x * x - 1) ** 2).sum() + stiffness * (jnp.diff(x) ** 2).sum()
    one = jax.jit(lambda k: solve_game(chain, jnp.zeros(300), args=(k,), sparsity="auto"))
    for stiffness in (0.01, 2.0, 30.0, 1000.0):
        found = one(stiffness)
        assert found.success and found.is_minimum is None
        assert np.abs(jax.grad(chain)(found.x, stiffness)).max() < 1e-3 * max(stiffness, 1)
        assert np.linalg.eigvalsh(jax.hessian(chain)(found.x, stiffness)).min() > -1e-3


@pytest.mark.parametrize("firms", [3, 2, 5])
def test_logit_prices_from_any_start(firms):
    data, prices, starts = markets.draw_firms(firms, 1000, seed=0)
    found = jax.jit(jax.vmap(markets.compete))(data, starts)
    np.testing.assert_allclose(np.transpose(found.x), prices, rtol=1e-3)
    assert found.success.all() and np.all(found.is_minimum)


def test_a_failure_says_which_player_is_at_no_minimum():
    costs = {"top": lambda x: -(x["top"] ** 2), "low": lambda x: ((x["low"] - x["top"]) ** 2).sum()}
    found = solve_game(costs, {"top": 0.5, "low": np.ones(2)}, method=NewtonMin())
    assert found.status == Status.NOT_A_MINIMUM and found.x["top"] == 0
    assert found.is_minimum == {"top": False, "low": True}
    assert "costs['top'] is at no minimum" in found.message and "low" not in found.message
