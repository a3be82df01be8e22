"""Second-order cones in `solve_qp` and `solve_game`, judged by Clarabel and by formulas."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from benchmarks.cones import judge, programs
from jaxncp import Hybrid, Lemke, batched, diagnose, solve_game, solve_qp, solve_vi

CONE = np.eye(3), np.zeros(3)
POINTS = np.array([[5.0, 3, -1], [1, 3, -4], [-6, 3, 4]])  # inside, beside and behind the cone


def projection(z):
    size = jnp.linalg.norm(z[1:])
    height = jnp.maximum(z[0] + size, 0) / 2
    return jnp.where(size <= z[0], z, height * jnp.append(1, z[1:] / size))


def nearest(z, **options):
    return solve_qp(jnp.eye(3), -z, cones=CONE, **options)


def test_the_nearest_point_of_a_cone_and_its_multiplier(float32):
    for z in [*POINTS, np.zeros(3), np.array([5.0, 3, 4]), np.array([-5.0, 3, 4])]:
        found, x = nearest(z), np.nan_to_num(projection(z))
        np.testing.assert_allclose([found.x, found.w], [x, x - z], atol=1e-5)
        assert found.success
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).w, found.w)


@pytest.mark.slow
def test_a_ball_whose_answer_is_on_an_axis_where_a_bound_may_touch_it(float32):
    """Then no slope couples the other axes to that one, and the multipliers are not unique."""
    rng = np.random.default_rng(0)
    centre, radius = rng.integers(-2, 3, (300, 3)), rng.integers(1, 4, (300, 1))
    way = np.eye(3)[rng.integers(3, size=300)] * rng.choice([-1, 1], (300, 1))
    reach = np.where(np.arange(300)[:, None] % 2, radius, np.inf)

    def farthest(way, centre, radius, reach):
        ball = np.eye(4, 3, -1), jnp.append(radius, -centre)
        return solve_qp(None, -way, cones=ball, lower=centre - reach, upper=centre + reach)

    found = jax.jit(jax.vmap(farthest))(way, centre, radius, reach)
    np.testing.assert_allclose(found.x, centre + radius * way, atol=5e-3)
    assert found.success.all()


@pytest.mark.slow
def test_a_slack_cone_whose_only_unknown_is_zero_at_the_answer(float32):
    """Its rows then have no terms, and the rounding of their constants must not count."""
    F = lambda x: x * jnp.array([1, 1, 1, 0]) - jnp.array([0, 0, 1, 0])

    def cones(x):
        slack = jnp.array([3, 2 + x[0], 0])
        tilted = jnp.array([3 - 2 * x[1], -2 * x[0], 3 + 2 * x[2] - x[3]])
        return [jnp.stack([slack, tilted]), jnp.append(2, x)]

    found = solve_vi(F, jnp.zeros(4), cones=cones)
    np.testing.assert_allclose(found.x, [0, -0.05094, 0.93465, 1.7674], atol=1e-4)  # by Clarabel
    assert found.success


@pytest.mark.slow
def test_a_cone_does_not_excuse_an_ill_conditioned_cost(float32):
    """Hilbert's matrix, within balls that are slack, just touch, and bind."""
    P = np.float32(1 / (1 + np.arange(8) + np.arange(8)[:, None])).astype(float)
    q, radii = np.float32(-P.sum(axis=1)).astype(float), np.linspace(2.6, 3.2, 200)
    inside = lambda radius: solve_qp(P, q, cones=(np.eye(9, 8, -1), jnp.eye(9)[0] * radius))
    found = jax.jit(jax.vmap(inside))(radii)
    shifted = lambda power: np.linalg.solve(P + 10.0**power * np.eye(8), -q)
    for x, radius in zip(found.x[found.success], radii[found.success], strict=True):
        right = shifted(brentq(lambda p, r=radius: np.linalg.norm(shifted(p)) - r, -20, 3))
        np.testing.assert_allclose(x, right, atol=0.05)
    assert found.success[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype"),
    [("feet", "float32"), ("portfolio", "float32"), ("group lasso", "float64")],
)
def test_random_programs_in_units_over_six_decades(family, dtype):
    rng = np.random.default_rng(1)
    drawn = [programs.FAMILIES[family](rng, 8) for _ in range(200)]
    scaled, units, _ = zip(*(program.in_units(rng, 6) for program in drawn), strict=True)
    with jax.enable_x64(dtype == "float64"):
        found = batched(programs.Program.solve)(programs.stacked(scaled, dtype))
    pairs = zip(drawn, np.asarray(found.x, float) * units, strict=True)
    errors = np.array([judge.error(p, x, judge.by_clarabel(p).obj_val) for p, x in pairs])
    assert errors[np.asarray(found.success)].max() < judge.ACCEPTED[dtype]
    assert np.sum(found.success) >= 199


@pytest.mark.slow
def test_derivatives_of_the_second_order_at_each_place():
    loss = lambda onto: lambda z: jnp.sin(onto(z)) @ jnp.arange(1.0, 4)
    both = lambda onto: jax.jit(jax.vmap(jax.jacfwd(jax.value_and_grad(loss(onto)))))(POINTS)
    for ours, right in zip(both(lambda z: nearest(z).x), both(projection), strict=True):
        np.testing.assert_allclose(ours, right, atol=1e-9)


@pytest.mark.slow
def test_a_gradient_in_all_the_data_ignores_an_infeasible_member():
    rng = np.random.default_rng(0)
    data = programs.stacked([programs.mixed(rng, 8) for _ in range(20)], "float64")
    data.cones[0][1][0, 0, 0] = -100
    way = jax.tree.map(lambda a: rng.normal(size=a.shape), data)

    def loss(program):
        found = program.solve()
        return jnp.sin(found.x).sum() + found.objective + jnp.cos(found.w[1]).sum(), found.success

    both = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
    at = lambda step: both(jax.tree.map(lambda a, b: a + step * b, data, way))
    ((_, success), gradient), ((up, _), _), ((down, _), _) = at(0), at(1e-7), at(-1e-7)
    products = jax.tree.map(lambda g, d: (g * d).reshape(20, -1).sum(axis=1), gradient, way)
    slope = sum(jax.tree.leaves(products))
    np.testing.assert_allclose(slope[1:], (up - down)[1:] / 2e-7, rtol=1e-4)
    assert success.tolist() == [False] + [True] * 19 and slope[0] == 0


@pytest.mark.slow
def test_smoothed_derivatives_are_those_of_the_barrier():
    """The central point has `x − z = κ x⁻¹`, so its eigenvalues solve a quadratic equation."""

    def central(z):
        size = jnp.linalg.norm(z[1:])
        low, high = ((a + jnp.sqrt(a * a + 0.4)) / 2 for a in (z[0] - size, z[0] + size))
        return jnp.append(low + high, (high - low) * z[1:] / size) / 2

    ours = jax.jit(jax.vmap(jax.jacrev(lambda z: nearest(z, smoothing=0.1).x)))(POINTS)
    np.testing.assert_allclose(ours, jax.vmap(jax.jacfwd(central))(POINTS), atol=1e-8)


@pytest.mark.slow
def test_a_warm_start_and_balls_that_only_just_miss(float32):
    def common_point(apart, warm_start=None):
        C = jnp.stack([jnp.eye(3, 2, -1)] * 2)
        d = jnp.array([[1, 0, 0], [1, -apart, 0]])
        return solve_qp(None, jnp.array([0.0, 1]), cones=(C, d), warm_start=warm_start)

    apart = np.r_[np.linspace(0.5, 1.9, 8), 2.01, 2.1, 3, 100]
    cold = jax.jit(jax.vmap(common_point))(apart)
    warm = jax.jit(jax.vmap(common_point))(apart + 0.001, cold)
    assert cold.success.tolist() == warm.success.tolist() == (apart < 2).tolist()
    np.testing.assert_allclose(cold.x[:8, 1], -np.sqrt(1 - apart[:8] ** 2 / 4), atol=1e-5)
    np.testing.assert_allclose(warm.x[:8, 0], (apart[:8] + 0.001) / 2, atol=1e-5)
    assert warm.steps[:8].max() <= 3
    assert "cones[" in jax.tree.map(lambda a: a[-1], cold).message


@pytest.mark.slow
@pytest.mark.parametrize("form", ["qp", "game"])
def test_an_indefinite_cost_on_a_ball_ends_at_a_local_minimum(form, float32):
    """The first starts at a maximum, and the next ones have no linear term to lead away."""
    rng = np.random.default_rng(0)
    B, q = rng.normal(size=(200, 4, 4)), rng.normal(size=(200, 4)) / 3
    P = B + B.mT
    P[0], q[:20] = -np.diag([1.0, 2, 3, 4]), 0
    one = lambda P, q: solve_qp(P, q, cones=(np.eye(5, 4, -1), np.eye(5)[0]))
    if form == "game":
        ball = lambda x: jnp.append(1, x)
        one = lambda P, q: solve_game(lambda x: x @ P @ x / 2 + q @ x, 0 * q, cones=ball)
    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(one))(P, q))
    assert found.success.mean() >= (0.99 if form == "game" else 0.8)  # only a game descends
    for k in np.flatnonzero(found.success):
        x, weight = found.x[k], found.w[k, 0]
        np.testing.assert_allclose(P[k] @ x + q[k], -weight * x, atol=1e-4)
        along = np.eye(4) - (weight > 0) * np.outer(x, x)
        assert np.linalg.eigvalsh(along @ (P[k] + weight * np.eye(4)) @ along).min() > -1e-2


@pytest.mark.slow
def test_a_game_solves_sums_of_distances_like_the_program(float32):
    rng = np.random.default_rng(2)
    drawn = [programs.distances(rng, 8) for _ in range(200)]
    scaled, units, _ = zip(*(program.in_units(rng, 6) for program in drawn), strict=True)
    cones = lambda x, p: p.cones[0][0] @ x + p.cones[0][1]
    one = lambda p: solve_game(lambda x, p: p.q @ x, 0 * p.q, args=(p,), cones=cones)
    found = jax.jit(jax.vmap(one))(programs.stacked(scaled, "float32"))
    pairs = zip(drawn, np.asarray(found.x, float) * units, strict=True)
    errors = np.array([judge.error(p, x, judge.by_clarabel(p).obj_val) for p, x in pairs])
    assert errors[np.asarray(found.success)].max() < 1e-3 and np.sum(found.success) >= 199


@pytest.mark.slow
def test_two_players_share_cones_of_several_sizes():
    """Both want a point outside a shared disc, and one has a norm to pay for that ends at zero."""
    costs = {
        "a": lambda x: (x["a"] - 3) ** 2 / 2,
        "b": lambda x: (x["b"][0] - 4) ** 2 / 2 + x["b"][1] + ((x["b"][2:] - 0.1) ** 2).sum(),
    }
    cones = lambda x: {
        "disc": jnp.stack([1, x["a"], x["b"][0]]),
        "norm": x["b"][1:],
        "ray": x["a"][None],
    }
    found = solve_game(costs, {"a": 0.0, "b": jnp.ones(5)}, cones=cones, sparsity="auto")
    np.testing.assert_allclose(np.r_[found.x["a"], found.x["b"]], [0.6, 0.8, 0, 0, 0, 0], atol=1e-9)
    np.testing.assert_allclose(found.w["disc"], [4, -2.4, -3.2], atol=1e-9)
    assert found.success


@pytest.mark.slow
def test_diagnose_tells_where_each_cone_is():
    z = np.vstack([POINTS, [5, 3, 4]])
    F, cones = lambda x: x - z, lambda x: x
    found = solve_vi(F, jnp.zeros((4, 3)), cones=cones)
    report = diagnose(F, found, cones=cones)
    assert [place for _, place in report.cones[:3]] == ["inside", "on the surface", "at the apex"]
    assert report.is_solution and report.degenerate == ("cones[3]",)
    assert not report.unique_derivative and "Cones at the apex: cones[2]" in repr(report)
    assert not diagnose(F, found, cones=lambda x: x - jnp.eye(3)[0]).is_solution
    with pytest.raises(TypeError, match="whole result"):
        diagnose(F, found.x, cones=cones)


def test_cones_as_lists_and_tables(float32):
    q, names = -POINTS[1], list("tuv")
    table = pd.DataFrame(np.eye(3), names, names)[["v", "t", "u"]]
    for cones in ((np.eye(3).tolist(), [0, 0, 0]), [np.eye(3), 0], (table, np.zeros(3))):
        found = solve_qp(np.eye(3), pd.Series(q, names), cones=cones)
        np.testing.assert_allclose(found.x, [3, 1.8, -2.4], atol=1e-5)


@pytest.mark.parametrize(
    ("cones", "words"),
    [
        (np.eye(3), r"cones must be a pair \(C, d\), in which C has the shape \(dim, 3\)"),
        ((np.eye(4), np.zeros(4)), r"\(count, dim, 3\) for several; got shape \(4, 4\)"),
        ((np.ones(3), 0.0), r"C of cones must have the shape \(dim, 3\)"),
        ((np.ones((2, 4, 3)), np.zeros((4, 2))), r"d of cones must have the shape \(2, 4\)"),
        ([CONE, (np.eye(3), np.zeros(2))], r"d of cones\[1\] must have the shape \(3,\)"),
        ([CONE, (np.eye(3),)], r"cones\[1\] must be a pair"),
    ],
)
def test_a_malformed_cone_is_told_its_shape(cones, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve_qp(np.eye(3), np.zeros(3), cones=cones)


def test_a_malformed_function_and_a_method_for_polyhedra_are_refused():
    with pytest.raises(ValueError, match=r"cones\(x\)\[0\] must be numbers of shape \(dim,\)"):
        solve_vi(jnp.sin, jnp.ones(2), cones=lambda x: (1.0, x))
    with pytest.raises(TypeError, match="cones must be a function"):
        solve_game(jnp.sum, jnp.ones(3), cones=CONE)
    for method in (Hybrid(), Lemke()):
        with pytest.raises(TypeError, match="must be Auto with cones"):
            nearest(POINTS[0], method=method)
