"""The default method on the problems that stop the paper's methods."""

import jax
import numpy as np
import pytest

from benchmarks import structured
from jaxncp import Auto, Stage, Status, StepKind, problems, solve, solve_lcp

from checks import lcp_residual, residual

COUNT = 300
solve_all = jax.jit(jax.vmap(lambda M, q: solve_lcp(M, q, tol=1e-8)))


@pytest.mark.parametrize(
    ("family", "n", "share"),
    [
        (problems.definite, 16, 1),
        (problems.skew, 16, 1),
        (problems.redundant_contacts, 16, 1),
        (problems.linear_program, 16, 1),
        (problems.friction, 16, 1),
        (problems.badly_scaled, 16, 1),
        (problems.bimatrix_game, 8, 1.0),
        (problems.planted_normal, 8, 0.7),
    ],
)
def test_linear_families(family, n, share):
    M, q = family(n, COUNT, seed=1)
    solution = solve_all(M, q)
    solved = lcp_residual(M, q, solution.x) <= 1.001e-8
    assert solved.mean() >= share
    assert solved[np.asarray(solution.success)].all() and (solution.x >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [problems.definite, problems.redundant_contacts, problems.friction]
)
def test_float32_with_the_default_tolerance(family):
    M, q = (a.astype("float32") for a in family(16, COUNT, seed=1))
    with jax.enable_x64(False):
        solution = jax.vmap(solve_lcp)(M, q)
    solved = lcp_residual(M, q, solution.x) <= 1e-3
    assert np.mean(solution.success) >= 0.99 and solved[np.asarray(solution.success)].all()


@pytest.mark.parametrize("family", [problems.cubic, problems.cournot])
def test_nonlinear_families_need_only_the_first_stage(family):
    F, x0, args = family(8, COUNT)
    solution = jax.vmap(lambda *args: solve(F, x0, args=args, tol=1e-9))(*args)
    assert residual(jax.vmap(F)(solution.x, *args), solution.x).max() <= 1.001e-9
    assert np.mean(solution.stage == Stage.NEWTON) > 0.98 and (solution.qp_solves == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", problems.published(), ids=lambda model: model.name)
def test_published_models_from_every_start(model):
    bounds = {"lower": model.lower, "upper": model.upper}
    one = jax.jit(lambda x0: solve(model.F, x0, tol=1e-8, **bounds).x)
    for x in map(one, model.starts):
        assert residual(jax.jit(model.F)(x), x, **bounds) <= 1.001e-8


@pytest.mark.slow
@pytest.mark.parametrize("make", [problems.murty, problems.fathi, problems.csizmadia])
def test_problems_on_which_newton_min_needs_n_steps(make):
    lcp = make(256)
    solution = solve_lcp(lcp.M, lcp.q, lcp.start)
    assert solution.success
    np.testing.assert_allclose(solution.x, lcp.solution, atol=1e-7)


@pytest.mark.slow
def test_the_rescue_serves_two_functions_and_upper_bounds():
    M, q = problems.redundant_contacts(9, 50)
    # With y = −x/2, the gap G = 2y has an upper bound of zero.
    one = lambda M, q: solve(
        lambda y: M @ (2 * y) - q, 0 * q, G=lambda y: 2 * y, lower=-np.inf, upper=0, tol=1e-8
    )
    solution = jax.vmap(one)(M, q)
    assert lcp_residual(M, q, -2 * solution.x).max() <= 1.001e-8
    assert (solution.stage > Stage.NEWTON).any()


@pytest.mark.slow
def test_the_result_names_the_stage_and_the_history_shows_its_steps():
    M, q = problems.linear_program(8, 40)
    method = Auto(stages=(Stage.NEWTON, Stage.SMOOTHING))
    solution = jax.vmap(lambda M, q: solve_lcp(M, q, method=method, history=True))(M, q)
    history, last = solution.history, (np.arange(40), solution.steps)
    rescued = np.asarray(solution.stage) == Stage.SMOOTHING
    assert rescued.any() and (history.kind[last][rescued] == StepKind.SMOOTHING).all()
    np.testing.assert_array_equal(history.x[last], solution.x)
    np.testing.assert_array_equal((history.kind != StepKind.NONE).sum(axis=1), solution.steps + 1)


@pytest.mark.slow
def test_the_first_stage_alone_reports_a_stall_early():
    M, q = problems.linear_program(8, 40)
    solution = jax.vmap(lambda M, q: solve_lcp(M, q, method=Auto(stages=(Stage.NEWTON,))))(M, q)
    assert (solution.status == Status.STALLED).any() and solution.steps.max() < 30


@pytest.mark.slow
def test_a_failure_returns_the_best_point_seen_and_keeps_to_the_step_limit():
    lcp = problems.unsolvable()
    for limit, status in ((None, Status.STALLED), (20, Status.MAX_STEPS)):
        solution = solve_lcp(lcp.M, lcp.q, history=True, max_steps=limit)
        assert solution.status == status and solution.steps <= (400 if limit is None else limit)
        best = np.nanmin(solution.history.residual)
        assert lcp_residual(lcp.M, lcp.q, solution.x) == pytest.approx(best)


@pytest.mark.slow
def test_a_game_from_all_zeros_with_its_limits_as_bounds():
    F, lower, upper = structured.lane_change(10)
    one = jax.jit(
        lambda *args: solve(F, np.zeros(len(lower)), args=args, lower=lower, upper=upper).x
    )
    starts = zip(*structured.lane_change_starts(20, seed=1), strict=True)
    errors = [residual(jax.jit(F)(x := one(*args), *args), x, lower, upper) for args in starts]
    assert np.sum(np.array(errors) < 1e-8) >= 19


@pytest.mark.slow
def test_a_start_on_ties():
    M, payoff = structured.put_step(1000)
    M = M.toarray()
    solution = solve_lcp(M, -payoff, payoff, lower=payoff)
    assert solution.steps <= 30 and lcp_residual(M, -payoff, solution.x, payoff) < 1e-9


@pytest.mark.slow
def test_an_eager_call_gives_what_the_jitted_one_gives():
    for family in (problems.definite, problems.skew):
        M, q = family(5, 20)
        expected = jax.jit(jax.vmap(solve_lcp))(M, q).x
        np.testing.assert_allclose(
            [solve_lcp(*lcp).x for lcp in zip(M, q, strict=True)], expected, atol=1e-8
        )
