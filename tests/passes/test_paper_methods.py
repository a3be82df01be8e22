"""`NewtonMin`, `Polyhedral` and `Hybrid` do what the paper says."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxncp import Auto, Hybrid, NewtonMin, Polyhedral, Status, StepKind, problems, solve, solve_lcp

from checks import enumerate_lcp, lcp_residual, residual, slow

GLOBAL = [
    Polyhedral(),
    Hybrid(),
    Auto(),
    *slow(
        Polyhedral(kink_tol=0),
        Polyhedral(kink_tol=np.inf),
        Polyhedral(kink_tol=1.0, inexact=True),
        Hybrid(kink_tol=np.inf, memory=10, ties="F"),
    ),
]


def run(lcp, method, **options):
    return solve_lcp(lcp.M, lcp.q, lcp.start, method=method, history=True, **options)


def test_newton_min_steps_uphill_in_counter_example_2_3():
    history = run(problems.uphill(), NewtonMin(ties="F")).history
    np.testing.assert_allclose(history.x[1], [-3, 2])
    assert history.merit[1] > history.merit[0]


@pytest.mark.parametrize("qp", ["active-set", "osqp"])
def test_hybrid_rejects_that_direction(qp):
    solution = run(problems.uphill(), Hybrid(ties="F", qp=qp))
    np.testing.assert_allclose(solution.history.x[1], [0, 2], atol=1e-6)
    assert solution.history.kind[1] == StepKind.POLYHEDRAL
    assert solution.success and solution.qp_solves >= 1


def test_an_upper_bound_mirrors_a_lower_one():
    lcp, method = problems.uphill(), Hybrid(ties="F")
    mirrored = solve_lcp(
        lcp.M, -lcp.q, -lcp.start, lower=-np.inf, upper=0, method=method, history=True
    )
    np.testing.assert_allclose(mirrored.history.x, -run(lcp, method).history.x, atol=1e-14)


def test_counter_example_3_3_has_the_direction_2_2_and_fails():
    lcp = problems.unsolvable()
    solution = run(lcp, Polyhedral(kink_tol=np.inf))
    step = solution.history.x[1] - lcp.start
    np.testing.assert_allclose(step / solution.history.step_size[1], [2, 2])
    assert not solution.success and np.isfinite(solution.x).all()


@pytest.mark.parametrize("n", [3, *slow(4, 9)])
def test_newton_min_cycles_where_hybrid_does_not(n):
    lcp = problems.ben_gharbia_gilbert(n)
    cycling = run(lcp, NewtonMin(), max_steps=50)
    assert cycling.status == Status.MAX_STEPS and cycling.steps == 50
    np.testing.assert_allclose(cycling.history.x[1 + n], cycling.history.x[1], atol=1e-12)
    assert lcp_residual(lcp.M, lcp.q, run(lcp, Hybrid()).x) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("method", GLOBAL, ids=repr)
def test_solutions_are_those_of_enumeration(method):
    M, q = problems.definite(6, 40)
    M[::2], q[::2] = np.round(4 * M[::2]) / 4 + np.eye(6), np.round(q[::2])  # many ties
    solution = jax.vmap(lambda M, q: solve_lcp(M, q, -jnp.ones(6), method=method))(M, q)
    assert solution.success.all() and (solution.x >= 0).all()
    expected = [enumerate_lcp(*lcp)[0] for lcp in zip(M, q, strict=True)]
    np.testing.assert_allclose(solution.x, expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Hybrid(), Auto(), Polyhedral(kink_tol=0.5)], ids=repr)
def test_two_functions_with_every_kind_of_bound(method):
    M, q = problems.definite(5, 40)
    lower, upper = np.array([0, -np.inf, -np.inf, -0.3, 1]), np.array([np.inf, 0, np.inf, 0.3, 1])
    F = lambda x, M, q: M @ x + q + 0.1 * x**3
    G = lambda x, M, q: 2 * x + jnp.sin(x) + q[0]
    one = lambda *args: solve(F, q[0], G=G, args=args, lower=lower, upper=upper, method=method)
    solution = jax.vmap(one)(M, q)
    f, g = (jax.vmap(fn)(solution.x, M, q) for fn in (F, G))
    assert solution.success.all() and residual(f, g, lower, upper).max() < 1e-8
    np.testing.assert_allclose((solution.F, solution.G), (f, g), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", [NewtonMin(), Polyhedral(), Hybrid(), Auto()], ids=repr)
def test_convergence_is_quadratic_at_a_regular_solution(method):
    F = lambda x: jnp.array([jnp.exp(x[0]) + x[1] - 5, x[1] ** 3 - x[0] - 1, x.sum() + 1])
    G = (lambda x: x) if method == Auto() else None  # which leaves out its sweeps
    solution = solve(F, jnp.array([1.0, 1.1, 0.0]), G=G, method=method, tol=1e-14, history=True)
    errors = np.asarray(solution.history.residual[: solution.steps + 1])
    near = (errors[:-1] < 0.3) & (errors[1:] > 1e-14)
    assert near.sum() >= 2 and (errors[1:][near] < errors[:-1][near] ** 2).all()


@pytest.mark.slow
def test_the_line_search_obeys_2_24_with_and_without_memory():
    for memory in (1, 5):
        solution = run(problems.murty(16), Hybrid(memory=memory))
        merit, alpha = (np.asarray(a[: solution.steps + 1]) for a in solution.history[2:4])
        for k in range(1, len(merit)):
            reference = merit[max(k - memory, 0) : k].max()
            assert merit[k] <= (1 - 2 * 1e-4 * alpha[k] * (1 - 0.9)) * reference
        assert solution.success and (np.diff(merit) > 0).any() == (memory > 1)


@pytest.mark.slow
def test_the_history_ends_in_nan_and_is_absent_unless_asked_for():
    lcp = problems.murty(16)
    solution = run(lcp, Hybrid())
    np.testing.assert_array_equal(solution.history.x[solution.steps], solution.x)
    assert np.isnan(solution.history.residual[solution.steps + 1 :]).all()
    assert (solution.history.kind[solution.steps + 1 :] == StepKind.NONE).all()
    assert solve_lcp(lcp.M, lcp.q, method=NewtonMin()).history is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("F", "x0", "method", "status"),
    [
        (lambda x: 0 * x - 1, 1.0, NewtonMin(), Status.SINGULAR),
        (lambda x: 0 * x - 1, 1.0, Hybrid(), Status.EMPTY_POLYHEDRON),
        (lambda x: -1 - jnp.abs(x - 1), 1.0, Hybrid(), Status.LINE_SEARCH_FAILED),
        (lambda x: jnp.log(x) - 9, -1.0, Hybrid(), Status.NON_FINITE),
        (lambda x: jnp.log(x) + 2, 5.0, NewtonMin(), Status.NON_FINITE),
        (lambda x: jnp.sqrt(x) - 1, 0.0, Hybrid(), Status.NON_FINITE),
    ],
)
def test_each_way_to_fail_has_its_status(F, x0, method, status):
    solution = solve(F, x0, method=method)
    assert solution.status == status and not solution.success and np.isfinite(solution.x)


def test_a_missing_jaxopt_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxopt", None)
    with pytest.raises(ImportError, match='extra "osqp"'):
        solve_lcp([[1]], [1], method=Hybrid(qp="osqp"))


@pytest.mark.slow
@pytest.mark.parametrize("method", [Polyhedral(), NewtonMin(), Hybrid(memory=2)], ids=repr)
def test_a_size_that_goes_through_lapack(method):
    (M,), (q,) = problems.definite(60, 1)
    assert lcp_residual(M, q, solve_lcp(M, q, -np.ones(60), method=method).x) < 1e-9
