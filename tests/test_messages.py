"""A failure names its rows, and advises only what applies."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxncp
from jaxncp import Lemke, NewtonMin, Stage, Status, diagnose, solve, solve_lcp, solve_qp


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit])
def test_the_row_that_cannot_hold(wrap):
    F = lambda x: {"a": x["a"] - 1, "b": -1 - x["b"] ** 2}
    message = wrap(functools.partial(solve, F))({"a": np.float32(0), "b": np.float32(0)}).message
    assert "x['b'] = 0, where F = -1." in message and "'a'" not in message
    assert "float64" in message and "Lemke" not in message and "Auto" not in message


@pytest.mark.slow
def test_advice_follows_the_method_the_precision_and_the_tolerance():
    lcp = jaxncp.problems.unsolvable()
    default, pivots = (
        solve_lcp(lcp.M, lcp.q, **options).message for options in ({}, {"method": Lemke()})
    )
    assert "Auto" in pivots and "Auto" not in default and "x0" not in pivots
    assert "float64" not in default + pivots and "tol" not in default + pivots


@pytest.mark.slow
def test_labels_and_constraints_are_named():
    q = pd.Series({"wheat": 1.0, "rye": -2.0})
    message = solve_lcp(np.zeros((2, 2)), q).message
    assert "x['rye'] = 0, where F = -2" in message and "wheat" not in message
    G = pd.DataFrame([[1.0, 0], [0, 1], [-1, 0]], ["most", "other", "least"], q.index)
    message = solve_qp(np.eye(2), q, G=G, h=[1, 9, -2]).message
    assert "h['most']" in message and "h['least']" in message and "other" not in message


@pytest.mark.slow
def test_games_and_contacts_name_their_rows():
    limits = lambda x: {"fine": x - 9, "hopeless": x * x + 1}
    game = jaxncp.solve_game(lambda x: x * x, 0.0, inequalities=limits, method=NewtonMin())
    assert "inequalities['hopeless'] is off by 1" in game.message
    step = jaxncp.solve_contact(np.diag([1.0, 1, 0, 0]), [1, 0, -3, 0], 0.5, facets=None)
    assert "impulse[2] is off by" in step.message and "impulse[0]" not in step.message


def test_the_codes_of_a_result_are_members():
    solution = solve_lcp(np.eye(1), [-1.0])
    assert Status(solution.status) is Status.SUCCESS and Stage(solution.stage) is Stage.PIVOTING
    with pytest.raises(ValueError):
        Status(jnp.zeros(2, int))


@pytest.mark.slow
def test_diagnose_names_an_empty_row_and_an_unused_unknown():
    report = diagnose(
        lambda x: {"a": x["a"] - 1, "b": 0 * x["b"] - 1, "c": x["b"]}, dict.fromkeys("abc", 1.0)
    )
    assert report.empty_rows == ("x['b']",) and report.unused == ("x['c']",)
    assert "Rows that hold no unknown: x['b']" in repr(report)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [None, "auto"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_diagnose_finds_a_missing_numeraire_and_checks_walras_law(dtype, sparsity):
    shares, goods = np.array([0.2, 0.3, 0.5], dtype), np.array([1, 20, 300], dtype)

    def F(x, waste=0):
        wanted = shares * (x["price"] @ goods) / x["price"]
        return {"price": goods - wanted - waste, "utility": x["utility"] - wanted[0]}

    x = {"price": shares / goods * 7, "utility": goods[0]}
    assert diagnose(F, x, sparsity=sparsity).undetermined == tuple(
        f"x['price'][{k}]" for k in range(3)
    )
    first = lambda end: {"price": np.r_[x["price"][0], end, end].astype(dtype), "utility": end}
    fixed = {"lower": first(0), "upper": first(np.inf), "sparsity": sparsity}
    report = diagnose(F, x, args=(np.array([0.25, 0, 0], dtype),), **fixed)
    assert report.undetermined == () and report.is_solution
    assert report.fixed_rows == (("x['price'][0]", pytest.approx(-0.25, rel=1e-5)),)
