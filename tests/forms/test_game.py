"""`solve_game`, on published equilibria and by closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import structured
from jaxncp import NewtonMin, solve_game


def test_the_river_basin_game_of_krawczyk_and_uryasev():
    fixed, rising = [0.1, 0.12, 0.15], [0.01, 0.05, 0.01]
    pollution = np.array([[6.5, 5, 5.5], [4.583, 6.25, 3.75]]) * [0.5, 0.25, 0.75]
    cost = lambda k, x: (fixed[k] + rising[k] * x[k] - 3 + 0.01 * sum(x)) * x[k]
    with jax.enable_x64(False):
        found = solve_game(
            tuple(functools.partial(cost, k) for k in range(3)),
            (0.0, 0.0, 0.0),
            inequalities=lambda x: pollution @ jnp.stack(x) - 100,
            lower=0,
        )
    np.testing.assert_allclose(found.x, [21.145, 16.028, 2.726], atol=2e-3)
    np.testing.assert_allclose(found.z, [0.574, 0], atol=1e-3)


def harker(limit, **options):
    costs = {
        "b": lambda x, _: x["b"] ** 2 + 5 / 4 * x["a"] * x["b"] - 24.25 * x["b"],
        "a": lambda x, _: x["a"] ** 2 + 8 / 3 * x["a"] * x["b"] - 34 * x["a"],
    }
    shared = lambda x, limit: {"sum": x["a"] + x["b"] - limit}
    bounds = {"lower": 0, "upper": {"a": 10, "b": 10}}
    return solve_game(
        costs, {"a": 0, "b": 0}, args=(limit,), inequalities=shared, **bounds, **options
    )


@pytest.mark.slow
def test_the_game_of_harker_cold_and_warm():
    found = harker(15.0)
    assert [found.x["a"], found.x["b"], found.z["sum"]] == pytest.approx([5, 9, 0])
    assert found.costs == pytest.approx({"a": -25, "b": -81}) and found.y.shape == (0,)
    assert harker(15.0, warm_start=found).steps == 0 and "SUCCESS" in repr(found)


@pytest.mark.slow
def test_program_71_of_hock_and_schittkowski():
    found = solve_game(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        equalities=lambda x: x @ x - 40,
        inequalities=lambda x: 25 - x.prod(),
        lower=1,
        upper=[5, 5, 5, 5],
    )
    np.testing.assert_allclose(found.x, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-6)
    assert [found.costs, found.y, found.z] == pytest.approx(
        [17.014017, 0.161469, 0.552294], abs=1e-5
    )


@pytest.mark.slow
def test_derivatives_in_a_batch_with_a_member_that_fails():
    """Two firms share a capacity c, so each makes c/2 at the price a − c, and z = a − 3c/2."""

    def outcome(a, c):
        cost = lambda k, x: -x[k][0] * (a * c / c - x[0][0] - x[1][0])
        found = solve_game(
            [functools.partial(cost, k) for k in range(2)],
            [np.ones(1), np.ones(1)],
            inequalities=lambda x: x[0] + x[1] - c,
            lower=[0, 0],
            method=NewtonMin(ties="F"),
        )
        return jnp.where(found.success, jnp.array([found.costs[0], found.z[0]]), 0)

    total = lambda a, c: jax.vmap(outcome, (None, 0))(a, c).sum(axis=0)
    by_a, by_c = jax.jit(jax.jacrev(total, (0, 1)))(9.0, np.array([2.0, np.nan, 4.0]))
    np.testing.assert_allclose(by_a, [-3, 2])
    np.testing.assert_allclose(by_c, [[-2.5, 0, -0.5], [-1.5, 0, -1.5]])


@pytest.mark.slow
def test_the_lane_change_from_all_zeros():
    starts = structured.lane_change_starts(100, seed=1)
    found = jax.jit(jax.vmap(functools.partial(structured.lane_game, 10, sparsity="auto")))(*starts)
    assert (structured.lane_game_residual(10, found, *starts) < 1e-8).sum() >= 97


COSTS = {"a": lambda x: x["a"] ** 2, "b": lambda x: x["b"] ** 2}
START = {"a": 0.0, "b": 0.0}


@pytest.mark.parametrize(
    ("costs", "x0", "options", "message"),
    [
        (3, 0.0, {}, "costs must be a function"),
        (COSTS | {"b": 3}, START, {}, r"costs\['b'\] must be a function"),
        (COSTS, {"a": 0.0}, {}, "x0 has nothing for player 'b'"),
        (COSTS, START | {"c": 0.0}, {}, "x0 has a player 'c'"),
        (COSTS, (0.0, 0.0), {}, "x0 must be a dict"),
        (COSTS, START | {"b": np.ones(2)}, {}, r"costs\['b'\] must return a scalar"),
        (
            COSTS | {"a": lambda x: np.exp(x["a"])},
            START,
            {},
            r"costs\['a'\] must be written in JAX",
        ),
        (
            COSTS,
            START,
            {"inequalities": lambda x: {"gap": x["a"] < 1}},
            r"inequalities\(x\)\['gap'",
        ),
        (COSTS, START, {"equalities": [abs]}, "equalities must be a function"),
        (COSTS, START, {"lower": {"a": 0}}, "lower has nothing for player 'b'"),
        (COSTS, START, {"upper": {"a": 0, "b": np.ones(2)}}, r"upper\['b'\] must broadcast"),
        (COSTS, START, {"warm_start": START}, "warm_start must be an earlier result"),
        (COSTS, START, {"G": abs}, "unexpected keyword argument 'G'"),
    ],
)
def test_errors_name_the_player_or_the_constraint(costs, x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve_game(costs, x0, **options)
