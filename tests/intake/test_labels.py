"""Objects of pandas, xarray and polars are matched by their labels, in every entry point."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxncp
from jaxncp import (
    NewtonMin,
    batched,
    solve,
    solve_bodies,
    solve_contact,
    solve_game,
    solve_lcp,
    solve_qp,
)
from jaxncp.intake.inputs import densify
from jaxncp.intake.labels import Labels, match_trees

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


@pytest.mark.slow
def test_functions_with_labelled_starts_bounds_and_arguments():
    F = lambda x, M, q: {"x": jnp.asarray(M) @ x["x"] + q}
    given = {"args": (turned(M), Q[::-1]), "upper": {"x": turned(UPPER)}}
    np.testing.assert_allclose(solve(F, {"x": 0 * Q}, **given).x["x"], X)
    report = jaxncp.diagnose(F, {"x": pd.Series(X, NAMES)}, **given)
    assert report.is_solution and report.at_upper == ("x['x']['a']",)
    table = solve(lambda x: x - 9, 0 * M, upper=turned(M)[NAMES[::-1]], method=jaxncp.NewtonMin())
    np.testing.assert_allclose(table.x, M)
    np.testing.assert_allclose(solve_game(lambda x: -x.sum(), 0 * Q, upper=turned(UPPER)).x, UPPER)


@pytest.mark.slow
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


@pytest.mark.slow
def test_contact():
    identity, b = pd.DataFrame(np.eye(3), NAMES, NAMES), pd.Series([-1.0, 3, 4], NAMES)
    step = solve_contact(identity, turned(b), 0.5, facets=None)
    bodies = solve_bodies(1 + 0 * b, identity[NAMES[::-1]], turned(b), 0.5)
    np.testing.assert_allclose([step.impulse, bodies.impulse], [[1, -0.3, -0.4]] * 2)


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_batch_is_matched_with_what_a_partial_holds():
    offsets = pd.DataFrame([turned(Q)] * 4)
    each = batched(partial(solve_lcp, M, upper=UPPER[::-1]))
    np.testing.assert_allclose(each(offsets).x, [X] * 4, atol=1e-12)
    with pytest.raises(ValueError, match="only q has 'd'"):
        each(offsets.rename(columns={"c": "d"}))


@pytest.mark.slow
def test_members_keep_their_order_when_they_are_named_like_the_unknowns():
    starts = pd.DataFrame(np.zeros((3, 3)), NAMES[::-1], NAMES)
    limits = pd.DataFrame(np.arange(9.0).reshape(3, 3), NAMES, NAMES[::-1])
    each = batched(partial(solve, lambda x: x - 9, method=NewtonMin()))
    np.testing.assert_allclose(each(starts, upper=limits).x, [[8, 7, 6], [5, 4, 3], [2, 1, 0]])


@pytest.mark.parametrize(
    "call",
    [
        lambda q: solve_lcp(M, q),
        lambda q: solve(lambda x: x, q, upper=UPPER),
        lambda q: solve(lambda x, c: x + c, q, args=(Q,)),
        lambda q: solve_qp(M, q),
        lambda q: solve_game(jnp.sum, q, upper=UPPER),
        lambda q: solve_contact(M, q, 0.5),
        lambda q: solve_bodies(UPPER, np.eye(3), q, 0.5),
    ],
)
def test_labels_behind_a_function_of_ones_own_cannot_be_matched(call):
    with pytest.raises(ValueError, match="labels 'c', 'a', 'b', but.* as 'a', 'b', 'c'"):
        batched(call)(pd.DataFrame([turned(Q)] * 4))


def test_that_is_noticed_without_tracing_again():
    traces = []
    each = batched(lambda q: traces.append(Labels().vector("upper", UPPER, "x")) or 2 * q)
    np.testing.assert_array_equal(each(pd.DataFrame([Q] * 4)), [2 * Q] * 4)
    each(pd.DataFrame([OTHER] * 4))
    with pytest.raises(ValueError, match="upper has them as"):
        each(pd.DataFrame([turned(Q)] * 4))
    assert len(traces) == 1


def as_bound(x0, bound):
    return np.broadcast_to(densify(match_trees(x0, (), upper=bound)[2][0]), x0.shape)


def as_argument(x0, value):
    return densify(match_trees(x0, (value,))[1][0])


ROUTES = pd.Series(range(4), pd.MultiIndex.from_product([[*"ab"]] * 2, names=["from", "to"]))


@pytest.mark.parametrize("matched", [as_bound, as_argument])
def test_named_levels_in_another_order(matched):
    for other in (ROUTES.swaplevel(), ROUTES.swaplevel().sort_index(), ROUTES[::-1]):
        np.testing.assert_array_equal(matched(ROUTES, other), range(4))
    unnamed = ROUTES.swaplevel().rename_axis([None, None])
    np.testing.assert_array_equal(matched(ROUTES, unnamed), [0, 2, 1, 3])


def test_levels_that_agree_only_in_part():
    with pytest.raises(ValueError, match="levels of upper are named"):
        as_bound(ROUTES, ROUTES.rename_axis(["to", "origin"]))


def test_a_matrix_whose_columns_have_their_levels_in_another_order():
    routes = pd.MultiIndex.from_product([[*"ab"], [*"xy"]], names=["from", "to"])
    matrix = pd.DataFrame(np.diag(range(4)), routes, routes).swaplevel(axis=1).iloc[:, ::-1]
    np.testing.assert_array_equal(Labels().matrix("M", matrix, "x", "x"), np.diag(range(4)))


@pytest.mark.parametrize("matched", [as_bound, as_argument])
@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1.5, np.nan, 3]),
        pd.Index([0, None, 2], dtype="Int64"),
        pd.to_datetime(["2020-01-01", None, "2021-01-01"]),
        pd.MultiIndex.from_tuples([(1.0, "a"), (np.nan, "a"), (np.nan, "b")]),
    ],
)
def test_a_missing_label_is_a_label(matched, index):
    values = pd.Series(range(3), index)
    np.testing.assert_array_equal(matched(values, turned(values)), range(3))


def test_the_coordinates_of_xarray():
    matrix, q, upper = xr.DataArray(M), xr.DataArray(turned(Q)), xr.DataArray(UPPER[::-1])
    np.testing.assert_allclose(solve_lcp(matrix[:, ::-1], q, xr.DataArray(0), upper=upper).x, X)
    np.testing.assert_array_equal(as_argument(Q, q), Q)
    with pytest.raises(ValueError, match="only q has 'd'"):
        solve_lcp(matrix, xr.DataArray(OTHER))


def test_the_dimensions_of_a_bound_are_matched_by_name():
    flows = xr.DataArray([[0, 1], [2, 3]], {"from": ["a", "b"], "to": ["a", "b"]})
    np.testing.assert_array_equal(as_bound(flows, flows.T[::-1]), flows)
    np.testing.assert_array_equal(as_bound(flows, flows[::-1, 0]), [[0, 0], [2, 2]])
    with pytest.raises(ValueError, match="upper has the dimensions"):
        as_bound(flows, flows.rename(to="day"))


def test_a_jacobian_with_three_labelled_axes():
    axes = {"contact": ["floor"], "direction": ["n", "s", "t"], "freedom": NAMES}
    jacobian, b = xr.DataArray(np.eye(3)[None], axes), pd.Series([-1.0, 3, 4], NAMES)
    bias = pd.DataFrame({"t": 0, "s": 0, "n": -1}, ["floor"])
    step = solve_bodies(1 + 0 * b, jacobian[..., ::-1], turned(b), 0.5, bias=bias)
    np.testing.assert_allclose(step.impulse, [2, -0.6, -0.8])


def test_the_columns_of_polars():
    frame = pl.DataFrame({"c": [3], "a": [1], "b": [2]})
    np.testing.assert_array_equal(as_argument(Q, frame), [[1, 2, 3]])
    np.testing.assert_allclose(solve_lcp(pl.DataFrame(M.to_numpy()), Q, upper=UPPER).x, X)
