"""Pivots that begin in the basis of a warm start."""

import jax
import numpy as np
import pytest

from benchmarks.workloads import infeasible_monotone
from jaxncp import Stage, Status, problems, solve_lcp

from checks import lcp_residual, slow

N, COUNT = 8, 500
ACCEPTED = {"float64": 1e-9, "float32": 1e-3}

each = jax.jit(jax.vmap(solve_lcp))


def planted(n, count, rng, diagonal=1):
    """A normal M, which allows many solutions, and one of them that is well conditioned."""
    M = rng.standard_normal((4 * count, n, n)) * np.where(np.eye(n), diagonal, 1)
    inside = rng.random((len(M), n)) < 0.5
    block = np.where(inside[:, None] & inside[..., None], M, np.eye(n))
    chosen = np.argsort(np.linalg.cond(block))[:count]
    M, inside, (x, f) = M[chosen], inside[chosen], 1 + rng.random((2, count, n))
    return M, f * ~inside - np.einsum("bij,bj->bi", M, x * inside), x * inside


@pytest.mark.parametrize(("n", "dtype"), [(N, "float32"), (N, "float64"), *slow((20, "float32"))])
def test_the_solution_near_the_start_is_the_one_found(n, dtype):
    rng = np.random.default_rng(0)
    M, q, x = planted(n, COUNT if n == N else 50, rng)
    start = x + 0.1 / n * rng.uniform(-1, 1, x.shape)
    warm, cold = (each(*(a.astype(dtype) for a in (M, q, x0))) for x0 in (start, 0 * x))
    np.testing.assert_allclose(warm.x, x, atol=ACCEPTED[dtype])
    assert ((warm.stage == Stage.PIVOTING) & (warm.steps == 1))[x.any(axis=1)].mean() > 0.98
    assert (np.abs(cold.x - x).max(axis=1) > 0.1).mean() > 0.3


@pytest.mark.parametrize("dtype", ACCEPTED)
@pytest.mark.parametrize("diagonal", [0, 1e-6, 1e-3, 1e-2])
def test_so_it_is_without_a_diagonal_to_pivot_on(diagonal, dtype):
    rng = np.random.default_rng(0)
    M, q, x = planted(N, COUNT, rng, diagonal)
    start = x + 0.01 * rng.uniform(-1, 1, x.shape)
    found = each(*(a.astype(dtype) for a in (M, q, start)))
    np.testing.assert_allclose(found.x, x, atol=ACCEPTED[dtype])


@pytest.mark.parametrize("dtype", ACCEPTED)
@pytest.mark.parametrize("family", ["definite", "redundant_contacts", "friction", "linear_program"])
def test_any_start_will_do(family, dtype):
    M, q = (a.astype(dtype) for a in getattr(problems, family)(N, COUNT))
    rng = np.random.default_rng(0)
    x = np.asarray(each(M, q, 0 * q).x)
    scattered = 10 ** rng.uniform(-10, 10, (COUNT, 1)) * rng.standard_normal(x.shape)
    for start in (1.01 * x, x[::-1], scattered):
        found = each(M, q, start.astype(dtype))
        assert lcp_residual(M, q, found.x).max() < ACCEPTED[dtype]


def test_a_start_that_solves_is_not_moved_to_a_corner():
    rng = np.random.default_rng(0)
    J, x = rng.standard_normal((COUNT, N, 3)), 1 + rng.random((COUNT, N))
    M = J @ J.mT
    found = each(M, -np.einsum("bij,bj->bi", M, x), x)
    np.testing.assert_array_equal(found.x, x)
    assert found.success.all()


def test_a_warm_start_ends_in_a_proof_too():
    M, q = infeasible_monotone(N, COUNT)
    found = each(M, q, np.ones_like(q))
    assert (found.status == Status.INFEASIBLE).mean() > 0.99 and np.median(found.steps) < 15
    assert "certificate" in found.message


def test_between_two_bounds_a_warm_start_takes_newton_steps():
    (M,), (q,) = problems.definite(N, 1)
    x = solve_lcp(M, q, upper=1e3).x
    found = solve_lcp(M, q + 1e-3, x, upper=1e3)
    assert found.stage == Stage.NEWTON and lcp_residual(M, q + 1e-3, found.x) < 1e-9
