"""The example problems are what they claim to be, checked without the solver."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxncp import problems

MODELS = problems.published()
LCP_FAMILIES = [
    problems.definite,
    problems.skew,
    problems.redundant_contacts,
    problems.linear_program,
    problems.friction,
    problems.badly_scaled,
    problems.bimatrix_game,
    problems.planted_normal,
]


def name_of(problem):
    return problem.name


def solutions_by_enumeration(M, q):
    found = []
    for mask in map(np.array, itertools.product([False, True], repeat=len(q))):
        x = np.zeros(len(q))
        x[mask] = np.linalg.lstsq(M[np.ix_(mask, mask)], -q[mask], rcond=None)[0]
        if np.abs(np.minimum(x, M @ x + q)).max() < 1e-9:
            found.append(x)
    return found


def test_there_are_eleven_models_and_33_starts():
    assert len({model.name for model in MODELS}) == 11
    assert sum(len(model.starts) for model in MODELS) == 33
    assert [model.lower.size for model in MODELS] == [4, 4, 1, 10, 44, 4, 15, 15, 11, 101, 49]


@pytest.mark.parametrize("model", [m for m in MODELS if len(m.solutions)], ids=name_of)
def test_known_solutions_solve_their_model(model):
    for x in model.solutions:
        f = np.asarray(model.F(x))
        assert np.abs(x - np.clip(x - f, model.lower, model.upper)).max() < 2e-7


@pytest.mark.parametrize("model", MODELS, ids=name_of)
def test_models_have_the_right_finite_jacobian_at_every_start(model):
    F, jacobian = jax.jit(model.F), jax.jit(jax.jacfwd(model.F))
    step = 1e-6 * np.random.default_rng(0).standard_normal(model.lower.size)
    for x in model.starts:
        difference = (F(x + step) - F(x - step)) / 2
        assert np.isfinite(difference).all()
        np.testing.assert_allclose(jacobian(x) @ step, difference, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("model", MODELS, ids=name_of)
@pytest.mark.parametrize(
    ("given", "returned"),
    [(np.float32, np.float32), (np.float64, np.float64), (np.int64, np.float64)],
)
def test_models_keep_the_dtype_and_shape_of_x(model, given, returned):
    f = jax.eval_shape(model.F, model.starts[0].astype(given))
    assert (f.dtype, f.shape) == (returned, model.lower.shape)


def test_hansmcp_is_smooth_where_unwanted_goods_are_free():
    model = problems.hansmcp()
    x = np.where(model.lower > 0, 1.0, 0.0)
    assert np.isfinite(jax.jit(jax.jacrev(model.F))(x)).all()


def test_ehl_kost_matches_its_definition_term_by_term():
    model = problems.ehl_kost()
    x = model.starts[0] + np.random.default_rng(0).uniform(0, 0.1, 101)
    h = 0.05

    def p(i):
        return x[i] if 1 <= i <= 100 else 0.0

    def weight(i):
        return 0.5 if i in (0, 100) else 1.0

    def film(t):
        terms = (
            weight(i) * (i - t) * h * math.log(abs(i - t) * h) * (p(i + 1) - p(i - 1))
            for i in range(101)
        )
        return (t * h - 3) ** 2 + x[0] + 1 + sum(terms) / math.pi

    def flow(i):
        return film(i + 0.5) ** 3 * (p(i + 1) - p(i)) * math.exp(-2.832 * (p(i + 1) + p(i)) / 2)

    load = 1 - 2 * h / math.pi * sum(weight(i) * p(i) for i in range(101))
    reynolds = [
        6.057 / h * (film(i + 0.5) - film(i - 0.5)) - (flow(i) - flow(i - 1)) / h**2
        for i in range(1, 101)
    ]
    np.testing.assert_allclose(jax.jit(model.F)(x), [load, *reynolds], rtol=1e-9)


def test_obstacle_is_the_five_point_laplacian_between_its_bounds():
    model = problems.obstacle(4)
    line = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    laplacian = np.kron(line, np.eye(4)) + np.kron(np.eye(4), line)
    x = np.random.default_rng(0).standard_normal(16)
    np.testing.assert_allclose(model.F(x), laplacian @ x - 1 / 25, atol=1e-14)
    assert (model.lower <= model.starts).all()
    assert (model.starts < model.upper).all()


@pytest.mark.parametrize(
    "lcp",
    [
        problems.murty(6),
        problems.fathi(6),
        problems.ben_gharbia_gilbert(5),
        problems.ben_gharbia_gilbert(6),
        problems.csizmadia(6),
        problems.uphill(),
        problems.uphill(mu=-2.0),
    ],
    ids=name_of,
)
def test_linear_problems_have_only_their_stated_solution(lcp):
    found = solutions_by_enumeration(lcp.M, lcp.q)
    assert found
    for x in found:
        np.testing.assert_allclose(x, lcp.solution, atol=1e-9)


def test_unsolvable_has_no_solution():
    lcp = problems.unsolvable()
    assert lcp.solution is None
    assert not solutions_by_enumeration(lcp.M, lcp.q)


@pytest.mark.parametrize("n", [3, 4, 5, 6])
def test_plain_newton_min_cycles_on_ben_gharbia_gilbert(n):
    lcp = problems.ben_gharbia_gilbert(n)
    x = lcp.start
    for _ in range(n):
        on_f = lcp.M @ x + lcp.q < x
        x = np.linalg.solve(np.where(on_f[:, None], lcp.M, np.eye(n)), -lcp.q * on_f)
    np.testing.assert_allclose(x, lcp.start, atol=1e-12)


@pytest.mark.parametrize("family", LCP_FAMILIES)
def test_families_are_batched_and_seeded(family):
    M, q = family(8, 3)
    assert (M.shape, q.shape) == ((3, 8, 8), (3, 8))
    np.testing.assert_array_equal(M, family(8, 3, seed=0)[0])
    assert not np.array_equal(M, family(8, 3, seed=1)[0])
    assert not np.array_equal(M[0], M[1])


@pytest.mark.parametrize("family", [f for f in LCP_FAMILIES if f is not problems.badly_scaled])
def test_members_of_families_have_a_solution(family):
    for M, q in zip(*family(8, 5), strict=True):
        assert solutions_by_enumeration(M, q)


def test_definite_is_definite_and_not_symmetric():
    M, _ = problems.definite(8, 20)
    assert np.linalg.eigvalsh((M + M.mT) / 2).min() > 0.1 - 1e-12
    assert not np.allclose(M, M.mT)


def test_skew_has_a_small_symmetric_part():
    M, _ = problems.skew(8, 20)
    assert np.abs((M + M.mT) / 2 - 0.01 * np.eye(8)).max() < 1e-14


def test_redundant_contacts_are_semidefinite_of_a_third_of_the_rank():
    M, _ = problems.redundant_contacts(15, 20)
    np.testing.assert_allclose(M, M.mT)
    assert np.linalg.eigvalsh(M).min() > -1e-12
    assert (np.linalg.matrix_rank(M) == 5).all()


def test_linear_programs_have_an_optimum():
    for M, q in zip(*problems.linear_program(7, 5), strict=True):
        np.testing.assert_array_equal(M, -M.T)
        assert not M[:3, :3].any()
        assert not M[3:, 3:].any()
        assert linprog(q[:3], A_ub=-M[3:, :3], b_ub=q[3:]).success


def test_solutions_of_friction_obey_coulombs_law():
    sliding = 0
    for M, q in zip(*problems.friction(8, 10), strict=True):
        x = solutions_by_enumeration(M, q)[0]
        normal, along, against, speed = x.reshape(4, 2)
        mu = np.diag(M[6:, :2])
        slip = (M @ x + q)[2:4] - speed
        assert ((mu > 0.1) & (mu < 1)).all()
        assert (np.abs(along - against) <= mu * normal + 1e-9).all()
        np.testing.assert_allclose((along - against) * slip, -mu * normal * np.abs(slip), atol=1e-8)
        assert np.linalg.matrix_rank(M[:4, :4]) == 3
        sliding += np.sum(normal * np.abs(slip) > 1e-6)
    assert sliding > 0


def test_badly_scaled_is_definite_in_other_units():
    (M, q), (plain_M, plain_q) = problems.badly_scaled(8, 20), problems.definite(8, 20)
    columns = M / plain_M / (q / plain_q)[:, :, None]
    np.testing.assert_allclose(columns / columns[:, :1], 1)
    assert 1e-3 < columns.min() < 1e-2
    assert 1e2 < columns.max() < 1e3


def test_solutions_of_bimatrix_games_are_equilibria():
    for M, q in zip(*problems.bimatrix_game(7, 5), strict=True):
        first, second = (s / s.sum() for s in np.split(solutions_by_enumeration(M, q)[0], [3]))
        for own, losses in [(first, M[:3, 3:] @ second), (second, M[3:, :3] @ first)]:
            assert own @ losses == pytest.approx(losses.min())


def test_cubic_matches_its_formula():
    F, x0, (M, q) = problems.cubic(5, 3)
    x = np.linspace(0, 2, 5)
    np.testing.assert_allclose(F(x, M[1], q[1]), M[1] @ x + q[1] + 0.2 * x**3)
    np.testing.assert_array_equal(x0, np.zeros(5))


def test_cournot_is_the_gradient_of_each_firms_own_loss():
    F, x0, (cost, slope) = problems.cournot(5, 3)

    def losses(x):
        return cost[1] * x + slope[1] * x**2 / 2 + x**3 / 30 - 30 * x / (1 + x.sum()) ** 0.5

    x = np.linspace(0, 2, 5)
    np.testing.assert_allclose(F(x, cost[1], slope[1]), np.diag(jax.jacfwd(losses)(x)))
    np.testing.assert_array_equal(x0, np.ones(5))


@pytest.mark.parametrize("family", [problems.cubic, problems.cournot])
def test_nonlinear_families_keep_float32(family):
    F, x0, args = family(4, 3)
    f = jax.eval_shape(jax.vmap(lambda *member: F(x0.astype(np.float32), *member)), *args)
    assert (f.dtype, f.shape) == (np.float32, (3, 4))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: problems.friction(6, 1), "n must be a multiple of 4"),
        (lambda: problems.ben_gharbia_gilbert(2), "n must be at least 3"),
        (lambda: problems.obstacle(0), "m must be at least 1"),
    ],
)
def test_impossible_sizes_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
