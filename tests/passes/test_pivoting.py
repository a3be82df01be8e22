"""`Lemke`, the stage of `Auto` that uses it, and its proofs of infeasibility."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.workloads import infeasible_monotone
from jaxncp import Auto, Lemke, Stage, Status, StepKind, problems, solve, solve_lcp

from checks import differences, enumerate_lcp, lcp_residual, slow

N, COUNT = 8, 500
ACCEPTED = {"float64": 1e-9, "float32": 1e-3}

lemke = functools.partial(solve_lcp, method=Lemke())
each = jax.jit(jax.vmap(lemke))
each_in_box = jax.jit(jax.vmap(lambda M, q, lower, upper: lemke(M, q, lower=lower, upper=upper)))
each_by_default = jax.jit(jax.vmap(solve_lcp))


def boxes(rng):
    """Free, fixed, one-sided and two-sided rows."""
    low = rng.standard_normal((COUNT, N))
    lower = np.where(rng.random(low.shape) < 0.4, -np.inf, low)
    return lower, low + rng.choice([0, 0.3, 2, np.inf, np.inf], low.shape)


@pytest.mark.parametrize("dtype", ACCEPTED)
@pytest.mark.parametrize(
    "family", ["definite", "skew", "redundant_contacts", "linear_program", "friction"]
)
def test_the_families_that_it_is_known_to_solve(family, dtype):
    M, q = (a.astype(dtype) for a in getattr(problems, family)(N, COUNT))
    found = each(M, q)
    size = np.maximum(np.abs(found.x).max(axis=1), 1)
    assert found.success.all() and (lcp_residual(M, q, found.x) < ACCEPTED[dtype] * size).all()
    assert found.x.dtype == dtype and (found.stage == Stage.PIVOTING).all()
    assert not np.any(found.certificate)


@pytest.mark.parametrize("dtype", ACCEPTED)
def test_rows_and_unknowns_in_any_units(dtype):
    (M, q), rng = problems.definite(N, COUNT), np.random.default_rng(0)
    rows, columns = 10 ** rng.uniform(-3, 3, (2, COUNT, N))
    found = each((rows[..., None] * M * columns[:, None]).astype(dtype), (rows * q).astype(dtype))
    assert found.success.all() and lcp_residual(M, q, columns * found.x).max() < ACCEPTED[dtype]


@pytest.mark.parametrize("family", ["definite", "skew", "redundant_contacts", "linear_program"])
def test_any_bounds(family):
    (M, _), rng = getattr(problems, family)(N, COUNT), np.random.default_rng(1)
    lower, upper = boxes(rng)
    z = 2 * rng.standard_normal(lower.shape)
    x = np.clip(z, lower, upper)
    q = x - z - np.einsum("bij,bj->bi", M, x)
    found = each_in_box(M, q, lower, upper)
    assert found.success.all() and lcp_residual(M, q, found.x, lower, upper).max() < 1e-9


def test_ties_do_not_make_it_cycle():
    """Small integers, and Kostreva's example, on which ties broken by index cycle."""
    rng = np.random.default_rng(0)
    J, B = rng.integers(-1, 2, (COUNT, N, 3)), rng.integers(-1, 2, (COUNT, N, N))
    M = (J @ J.swapaxes(1, 2) + B - B.swapaxes(1, 2)).astype(float)
    z = rng.integers(-1, 2, (COUNT, N))
    q = np.maximum(-z, 0) - np.einsum("bij,bj->bi", M, np.maximum(z, 0))
    for k, order in enumerate(map(list, itertools.permutations(range(3)))):
        M[k], q[k] = np.eye(N), -1
        M[k, :3, :3] = np.array([[1, 2, 0], [0, 1, 2], [2, 0, 1]])[order][:, order]
    found = each(M, q)
    assert found.success.all() and lcp_residual(M, q, found.x).max() < 1e-9


@pytest.mark.parametrize(("dtype", "slack"), [("float64", 1e-12), ("float32", 1e-5)])
def test_an_infeasible_monotone_problem_gets_a_proof(dtype, slack):
    proved = []
    for seed in range(4):
        M, q = (a.astype(dtype) for a in infeasible_monotone(N, COUNT, seed))
        found = each(M, q)
        y, said = np.asarray(found.certificate, float), found.status == Status.INFEASIBLE
        assert not found.success.any() and np.isfinite(found.x).all() and not y[~said].any()
        assert (y >= 0).all() and ((q * y).sum(axis=1)[said] < 0).all()
        assert (np.einsum("bij,bi->bj", M, y) <= slack * np.einsum("bij,bi->bj", abs(M), y)).all()
        proved.append(said)
    assert np.mean(proved) >= 0.995


@pytest.mark.parametrize("n", [N, *slow(32)])
def test_two_rows_that_contradict_each_other_get_a_proof_in_float32(n):
    """The other rows magnify the rounding of a ray that only these two decide."""
    rng, count = np.random.default_rng(0), 4 * COUNT
    J, q = rng.standard_normal((count, n, n // 2)), rng.standard_normal((count, n))
    J[:, 1], q[:, 1] = -J[:, 0], -q[:, 0] - rng.uniform(0.1, 1, count)
    M, q = (J @ J.swapaxes(1, 2)).astype("float32"), q.astype("float32")
    parts = map(each, np.split(M, 4), np.split(q, 4))
    y = np.concatenate([np.asarray(part.certificate, float) for part in parts])
    assert (y >= 0).all() and ((q * y).sum(axis=1) < 0).mean() >= 0.995
    assert (np.einsum("bij,bi->bj", M, y) <= 1e-5 * np.einsum("bij,bi->bj", abs(M), y)).all()


def singular_but_solvable(n, decades, nullity, seed):
    """M is semidefinite and q is in its range."""
    rng, rank = np.random.default_rng(seed), n - nullity
    U = np.linalg.qr(rng.standard_normal((COUNT, n, n)))[0][..., :rank]
    M = U * 10 ** rng.uniform(-decades, 0, (COUNT, 1, rank)) @ U.swapaxes(1, 2)
    return M, np.einsum("bij,bj->bi", U, rng.standard_normal((COUNT, rank)))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(3, "float32"), (N, "float32"), (N, "float64")])
def test_a_solution_is_denied_only_if_it_is_too_distant_for_the_precision(n, dtype):
    decades = {"float32": (2, 3, 4), "float64": (8,)}[dtype]
    for spread, seed in itertools.product(decades, range(60)):
        M, q = singular_but_solvable(n, spread, 1 + seed % 2, seed)
        denied = np.any(each(M.astype(dtype), q.astype(dtype)).certificate, axis=1)
        assert denied.sum() <= (2 if spread == 4 else 0)
        for M_k, q_k in zip(M[denied], q[denied], strict=True):
            terms = [(np.abs(M_k) @ x).max() for x in enumerate_lcp(M_k, q_k)]
            assert min(terms, default=np.inf) > 1e4 * np.abs(q_k).max()


def test_with_bounds_it_is_infeasible_exactly_when_a_linear_program_says_so():
    (M, _), rng = problems.redundant_contacts(N, COUNT), np.random.default_rng(2)
    (lower, upper), q = boxes(rng), rng.standard_normal((COUNT, N))
    found = each_in_box(M, q, lower, upper)
    for k in range(150):
        above, below = upper[k] == np.inf, lower[k] == -np.inf
        signs = np.r_[-M[k][above], M[k][below]], np.r_[q[k][above], -q[k][below]]
        feasible = linprog(np.zeros(N), *signs, bounds=np.c_[lower[k], upper[k]]).success
        assert found.status[k] == (Status.SUCCESS if feasible else Status.INFEASIBLE)
    assert 0.1 < found.success.mean() < 0.9


@pytest.mark.parametrize(("dtype", "least"), [("float64", -12), ("float32", -5)])
def test_a_nearly_singular_problem_is_never_called_infeasible(dtype, least):
    M, q = infeasible_monotone(N, COUNT)
    ridge = np.logspace(least, least + 4, COUNT) * np.abs(M).max(axis=(1, 2))
    found = each((M + ridge[:, None, None] * np.eye(N)).astype(dtype), q.astype(dtype))
    assert not (found.status == Status.INFEASIBLE).any()


@pytest.mark.slow
def test_a_ray_that_proves_nothing_is_left_to_the_other_stages():
    M, q = problems.planted_normal(N, COUNT)
    alone, found = each(M, q), each_by_default(M, q, 0 * q)
    assert set(np.unique(alone.status)) <= {Status.SUCCESS, Status.STALLED}
    assert alone.success.mean() < 0.9 < (lcp_residual(M, q, found.x) < 1e-8).mean()


@pytest.mark.slow
def test_its_history_and_its_limit():
    (M,), (q,) = problems.definite(N, 1)
    found = lemke(M, q, history=True, max_steps=20)
    assert found.history.kind[:3].tolist() == [StepKind.START, StepKind.PIVOTS, StepKind.NONE]
    np.testing.assert_array_equal(found.history.x[:2], [0 * q, found.x])
    assert lemke(M, q, max_steps=1).status == Status.MAX_STEPS


@pytest.mark.slow
def test_one_problem_at_a_time_and_its_derivative():
    M, q = problems.definite(20, 3)
    x = jax.jit(lambda t: jax.vmap(lemke)(M + t[0] * np.eye(20), q + t[1]).x)
    assert lcp_residual(M, q, x(np.zeros(2))).max() < 1e-12
    np.testing.assert_allclose(jax.jacrev(x)(np.zeros(2)), differences(x, [0, 0]), atol=1e-6)


@pytest.mark.parametrize("method", [Lemke(), Auto(stages=(Stage.PIVOTING,))])
def test_a_function_is_refused(method):
    with pytest.raises(TypeError, match="solve_lcp"):
        solve(jnp.exp, 1.0, method=method)
