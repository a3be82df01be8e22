"""pandas objects are matched by their labels, in every entry point."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxncp
from jaxncp import batched, solve, solve_bodies, solve_contact, solve_game, solve_lcp, solve_qp

NAMES = ["a", "b", "c"]
M = pd.DataFrame([[2.0, 1, 0], [0, 2, 1], [1, 0, 2]], NAMES, NAMES)
Q, UPPER = pd.Series([-4.0, 1, -4], NAMES), pd.Series([1.0, 2, 3], NAMES)
X = [1, 0, 1.5]
turned = lambda value: value.iloc[[2, 0, 1]]


def test_a_linear_problem():
    for matrix in (M, M[["b", "c", "a"]], M.set_axis(["p", "q", "r"], axis=1)):
        found = solve_lcp(matrix, turned(Q), turned(UPPER).to_frame(), upper=UPPER[::-1])
        np.testing.assert_allclose(found.x, X)


def test_position_decides_only_where_there_are_no_labels():
    plain, numbered = pd.DataFrame(M.to_numpy()), pd.Series(Q.to_numpy())
    for matrix, q in ((plain, Q), (M, numbered), (plain, turned(numbered)), (M.to_numpy(), Q)):
        np.testing.assert_allclose(
            solve_lcp(matrix, q, upper=turned(UPPER) if q is Q else [1, 2, 3]).x, X
        )


def test_functions_with_labelled_starts_bounds_and_arguments():
    F = lambda x, M, q: {"x": jnp.asarray(M) @ x["x"] + q}
    given = {"args": (turned(M), Q[::-1]), "upper": {"x": turned(UPPER)}}
    np.testing.assert_allclose(solve(F, {"x": 0 * Q}, **given).x["x"], X)
    report = jaxncp.diagnose(F, {"x": pd.Series(X, NAMES)}, **given)
    assert report.is_solution and report.at_upper == ("x['x']['a']",)
    table = solve(lambda x: x - 9, 0 * M, upper=turned(M)[NAMES[::-1]], method=jaxncp.NewtonMin())
    np.testing.assert_allclose(table.x, M)
    np.testing.assert_allclose(solve_game(lambda x: -x.sum(), 0 * Q, upper=turned(UPPER)).x, UPPER)


def test_a_program():
    G, h = (
        pd.DataFrame([[1, 0, 2], [0, 1, 0]], ["fuel", "time"], NAMES),
        pd.Series([2, -1], ["fuel", "time"]),
    )
    plain = solve_qp(
        *(a.to_numpy() for a in (M, Q, UPPER)), 1, G.to_numpy(), [2, -1], penalty=[0.1, 9]
    )
    penalty = pd.Series({"time": 9, "fuel": 0.1})
    found = solve_qp(M, turned(Q), turned(UPPER), 1, G[NAMES[::-1]], h[::-1], penalty=penalty)
    np.testing.assert_allclose(np.r_[found.x, found.z], np.r_[plain.x, plain.z])


def test_contact():
    identity, b = pd.DataFrame(np.eye(3), NAMES, NAMES), pd.Series([-1.0, 3, 4], NAMES)
    step = solve_contact(identity, turned(b), 0.5, facets=None)
    bodies = solve_bodies(1 + 0 * b, identity[NAMES[::-1]], turned(b), 0.5)
    np.testing.assert_allclose([step.impulse, bodies.impulse], [[1, -0.3, -0.4]] * 2)


def test_a_batch():
    offsets, each = pd.DataFrame([turned(Q)] * 4), batched(solve_lcp, in_axes=(None, 0))
    np.testing.assert_allclose(each(M, offsets).x, [[2, 0, 1]] * 4, atol=1e-12)
    with pytest.raises(ValueError, match="only q has 'd'"):
        each(M, offsets.rename(columns={"c": "d"}))


OTHER = Q.rename({"c": "d"})


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve_lcp(M, OTHER),
        lambda: solve_lcp(M, Q, lower=OTHER),
        lambda: solve_lcp(M.rename(columns={"c": "d"}), Q),
        lambda: solve(lambda x: x, Q, lower=OTHER),
        lambda: solve_game(jnp.sum, Q, lower=OTHER),
        lambda: solve_qp(M, Q, G=M, h=OTHER),
        lambda: solve_contact(M, OTHER, 0.5),
        lambda: solve_bodies(UPPER, np.eye(3), OTHER, 0.5),
    ],
)
def test_labels_that_differ_are_named(call):
    with pytest.raises(ValueError, match=r"only \w+ has 'd', and only \w+ has 'c'"):
        call()


def test_a_repeated_label_is_named():
    with pytest.raises(ValueError, match="'a' is repeated"):
        solve_lcp(np.eye(3), Q.set_axis([*"aab"]), lower=Q.set_axis([*"aba"]))
