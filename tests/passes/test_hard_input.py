"""Awkward problems, among them the cases that broke other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxncp import Auto, Hybrid, NewtonMin, Polyhedral, Status, problems, solve, solve_lcp

from checks import lcp_residual

pytestmark = pytest.mark.slow

METHODS = [NewtonMin(), Polyhedral(), Hybrid(), Auto()]
INF = np.inf
seeds = st.integers(0, 2**32 - 1)
solve_all = jax.jit(jax.vmap(lambda M, q, lower=0.0: solve_lcp(M, q, lower=lower, upper=1e30)))
with_tolerance = jax.jit(jax.vmap(lambda M, q, tol: solve_lcp(M, q, tol=tol), (0, 0, None)))


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_tie_in_q(method):
    M = [[2.57023, -0.580137], [-0.580137, 2.59027]]
    x = solve_lcp(M, [-0.938699] * 2, method=method).x
    np.testing.assert_allclose(x, [0.4708184489, 0.4678424267], atol=1e-9)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_one_unknown_and_none(method):
    assert solve_lcp([[1]], [-9.8], method=method).x == pytest.approx([9.8])
    for empty in (solve_lcp([], [], method=method), solve(jnp.sin, jnp.zeros(0), method=method)):
        assert empty.success and empty.x.shape == (0,) and empty.residual == 0


def test_no_unknowns_can_be_batched_and_differentiated():
    total = lambda M, q: jax.vmap(solve_lcp)(M, q).x.sum()
    assert jax.grad(total, 1)(np.zeros((300, 0, 0)), np.zeros((300, 0))).shape == (300, 0)


def test_lists_of_integers():
    M = [[0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]]
    np.testing.assert_allclose(solve_lcp(M, [2, 2, -2, -6]).x, [2.8, 0, 0.8, 1.2], atol=1e-8)


def test_every_bound_infinite():
    M = np.array([[65.0, -22, -16], [-22, 14, 7], [-16, 7, 5]])
    x = lambda q, lower: solve_lcp(M, q, lower=lower, upper=INF).x
    data = np.array([-13.0, 15, 7]), np.full(3, -INF)
    np.testing.assert_allclose(x(*data), np.array([-11, -20, -31]) / 17)
    by_q, by_lower = jax.jacrev(x, (0, 1))(*data)
    np.testing.assert_allclose(by_q, -np.linalg.inv(M))
    np.testing.assert_array_equal(by_lower, 0)


SCALAR = [  # F, starts, bounds, solution
    (lambda x: jnp.log(x) + 2, [5, 0, -3, 1e6, 1e-30], (0, INF), np.exp(-2)),
    (lambda x: jnp.log(x) + 2, [5, 0, -3], (-INF, INF), np.exp(-2)),
    (lambda x: jnp.sqrt(x) - 0.01, [0, 9, -1], (0, INF), 1e-4),
    (lambda x: jnp.sqrt(x) + 1, [0, 9, -1], (0, INF), 0),
    (lambda x: x**0.2 - 2, [0, 1e4], (0, INF), 32),
    (lambda x: 2 - x**-0.5, [0, 50], (0, INF), 0.25),
    (lambda x: jnp.log(x / (1 - x)) - 3, [0, 1, 7, 0.5], (0, 1), 1 / (1 + np.exp(-3))),
    (lambda x: 0.5 - jnp.sqrt(1 - x), [1, 4, -9], (-INF, 1), 0.75),
    (lambda x: x**3 - 8, [0], (0, INF), 2),
    (lambda x: x**2 - 4, [0], (0, INF), 2),
    (lambda x: jnp.arctan(x - 3), [100, -100], (-INF, INF), 3),
    (lambda x: jnp.exp(x) - 2, [-50, 60], (-INF, INF), np.log(2)),
    (lambda x: x - 7, [0, 2, 9], (2, 2), 2),
]
ROOTLESS = [
    lambda x: -jnp.exp(-x),
    lambda x: -1 / (1 + x),
    lambda x: -1 - x**2,
    lambda x: 0 * x - 1e-12,
]


@jax.jit
def solve_scalar(which, x0, lower, upper):
    """One program for all of them, which compiles once."""
    F = lambda x: jax.lax.switch(which, [row[0] for row in SCALAR] + ROOTLESS, x)
    return solve(F, x0, lower=lower, upper=upper)


@pytest.mark.parametrize("which", range(len(SCALAR)))
def test_domains_steep_and_flat_slopes_and_starts_anywhere(which):
    _, starts, bounds, expected = SCALAR[which]
    for x0 in starts:
        solution = solve_scalar(which, *map(float, (x0, *bounds)))
        assert solution.success and solution.x == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("which", range(len(ROOTLESS)))
def test_an_f_that_has_no_root_however_small_it_gets_is_no_success(which):
    solution = solve_scalar(len(SCALAR) + which, 1.0, 0.0, INF)
    assert not solution.success and np.isfinite(solution.x)


def test_a_jacobian_that_is_singular_at_the_root():
    solution = solve(lambda x: (x - 1) ** 3, jnp.array([5.0, 0.0]))
    assert solution.success and np.abs(solution.x - 1).max() ** 3 < 1e-9


@pytest.mark.parametrize("family", [problems.definite, problems.skew, problems.badly_scaled])
def test_the_scale_of_f_changes_nothing(family):
    M, q = family(8, 50)
    plain = solve_all(M, q)
    for a in 10.0 ** np.arange(-10, 11, 2):
        scaled = solve_all(a * M, a * q)
        assert scaled.success.all()
        np.testing.assert_allclose(scaled.x, plain.x, rtol=1e-6, atol=1e-9)


def test_rounding_does_not_choose_among_the_solutions_of_redundant_contacts():
    M, q = problems.redundant_contacts(8, 50)
    for a in (1e-10, 1e10):
        np.testing.assert_allclose(solve_all(a * M, a * q).x, solve_all(M, q).x, atol=1e-4)


def test_the_scale_of_a_nonlinear_f_changes_nothing_in_float32():
    F, x0, (cost, slope) = problems.cournot(6, 1)
    one = lambda a: solve(lambda x: a * F(x, cost[0], slope[0]), x0.astype("float32"))
    solution = jax.vmap(one)(10 ** jnp.arange(-10, 11, dtype="float32"))
    assert solution.success.all() and solution.x.dtype == "float32"
    assert np.ptp(solution.x, axis=0).max() < 1e-4


def test_bad_members_end_in_their_own_status_and_leave_the_others_alone():
    M, q = problems.definite(6, 50)
    clean, lower = solve_all(M, q, np.zeros((50, 6))), np.zeros((50, 6))
    q[1, 2], M[2, 0, 0], q[3, 0], lower[4, 1], lower[5, 0] = np.nan, INF, -INF, np.nan, 1e31
    M[6], q[6] = -np.eye(6), -1
    spoiled = solve_all(M, q, lower)
    assert spoiled.status[1:7].tolist() == [Status.NON_FINITE] * 4 + [
        Status.CROSSED_BOUNDS,
        Status.STALLED,
    ]
    assert np.isfinite(spoiled.x).all() and (spoiled.steps[1:6] == 0).all()
    np.testing.assert_array_equal(spoiled.x[7:], clean.x[7:])


@settings(max_examples=15)
@given(seeds, st.sampled_from([problems.friction, problems.planted_normal, problems.skew]))
def test_success_means_a_small_residual_however_a_problem_is_mangled(seed, family):
    rng = np.random.default_rng(seed)
    M, q = family(8, 50, seed)
    order = rng.permutation(8)
    rows, columns = 10 ** rng.uniform(-2, 2, (2, 50, 8)) * 10.0 ** rng.integers(-8, 9, (2, 1, 1))
    M, q = rows[..., None] * M[:, order][..., order] * columns[:, None], rows * q[:, order]
    M[rng.uniform(size=M.shape) < 0.003] = rng.choice([np.nan, INF, 0, 1e200])
    q[(rng.uniform(size=q.shape) < 0.05) & (q != 0)] *= rng.choice([np.nan, -INF, 0, -1, -1e3])

    tol = 1e-8 * np.abs(rows).max()
    given_tol = with_tolerance(M, q, tol)
    claimed = np.asarray(given_tol.success)
    x = np.asarray(given_tol.x)[claimed]
    rounding = 1e-14 * (np.abs(M[claimed]) @ x[..., None]).max(axis=(1, 2), initial=0)
    assert (lcp_residual(M[claimed], q[claimed], x) <= tol + rounding).all()
    np.testing.assert_array_equal(claimed, given_tol.residual <= tol)

    default = solve_all(M, q)
    claimed = np.asarray(default.success)
    M, q, x = M[claimed], q[claimed], np.asarray(default.x)[claimed]
    f, size = (M @ x[..., None])[..., 0] + q, np.abs(q).max(axis=1, keepdims=True)
    assert (x >= 0).all() and (f >= -1e-8 * size).all()
    assert ((f <= 1e-8 * size) | (x <= 1e-8 * np.maximum(x.max(axis=1, keepdims=True), 1))).all()
    assert np.isfinite(default.x).all() and np.isfinite(given_tol.x).all()


def test_a_warm_start_at_the_solution_takes_no_step():
    M, q = problems.friction(8, 50)
    x = solve_all(M, q).x
    again = jax.vmap(solve_lcp)(M, q, x)
    assert again.success.all() and np.median(again.steps) == 0
