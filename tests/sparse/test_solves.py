"""Sparse problems through every entry point, judged by known answers and by their own residual."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

from benchmarks import structured
from benchmarks.robustness.programs import Program
from benchmarks.sparse import peers
from jaxncp import (
    Auto,
    Hybrid,
    NewtonMin,
    Polyhedral,
    Stage,
    Status,
    batched,
    diagnose,
    problems,
    solve,
    solve_lcp,
    solve_qp,
)

from checks import differences, lcp_residual, residual

N = 131  # past the size that is made dense, and the length of nothing else
M = (structured.second_difference(N) + sparse.eye_array(N)).tocoo()
Q = np.random.default_rng(0).standard_normal(N)
LIGHT = {"method": NewtonMin()}


def chain(x, p):
    return 3 * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0)) + 0.1 * x**3 + p


def is_square(text):
    """Whether a program holds an array with two axes of the problem's size."""
    return re.search(rf"\b{N},(\d+,)*{N}\b", text) is not None


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_fine_string_from_a_cold_start(dtype):
    """Newton-min alone would take a step for each point that leaves the obstacle."""
    M, q, lower, exact = (a.astype(dtype) for a in structured.string(3000))
    solution = solve_lcp(M, q, lower=lower, history=True)
    assert solution.success and solution.steps < 30 and solution.x.dtype == dtype
    np.testing.assert_allclose(solution.x, exact, atol=3e-5 if dtype == "float32" else 1e-6)
    assert solution.history.x.size <= 2**22 and len(solution.history.residual) == 5001
    np.testing.assert_array_equal(solution.history.x[solution.steps], solution.x)


def test_the_obstacle_on_a_grid_too_wide_for_a_band():
    M, q, lower, exact = structured.obstacle(70)
    x = solve_lcp(M, q, lower=lower).x
    np.testing.assert_allclose(x, peers.obstacle(M, q, lower), atol=1e-9)
    assert np.abs(x - exact).max() < 1.11e-3


def test_the_american_put_with_vega_and_rho():
    price = lambda market: structured.put_values(500, *market)[0][180]
    both = jax.jit(jax.value_and_grad(price))
    value, greeks = both(market := np.array([0.06, 0.2]))
    assert value == pytest.approx(peers.put(500)[180], abs=1e-9) == pytest.approx(4.48667, abs=0.01)
    np.testing.assert_allclose(greeks, differences(lambda m: both(m)[0], market), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("indices", ["known", "traced"])
def test_derivatives_in_the_values_of_a_matrix_of_jax(indices):
    places = jnp.asarray(np.c_[M.row, M.col])

    def loss(values, places, dense=False):
        matrix = BCOO((values, places), shape=M.shape)
        return (solve_lcp(matrix.todense() if dense else matrix, Q, **LIGHT).x ** 2).sum()

    gradient = jax.jit(jax.grad(loss))
    if indices == "known":
        gradient = jax.jit(lambda values, _: jax.grad(loss)(values, places))
    text = str(jax.make_jaxpr(gradient)(M.data, places))
    assert not is_square(text) and ("callback" in text) == (indices == "traced")
    expected = jax.jit(jax.grad(loss), static_argnums=2)(M.data, places, True)
    np.testing.assert_allclose(gradient(M.data, places), expected, atol=1e-10)


@pytest.mark.slow
def test_every_format_gives_the_same_answer():
    twice = sparse.coo_array((np.r_[M.data, M.data] / 2, np.tile([M.row, M.col], 2)))
    padded = BCOO.fromdense(M.toarray(), nse=M.nnz + 5)
    formats = [M.tocsc(), sparse.lil_matrix(M), M.astype(int), twice, padded]
    for matrix in [*formats, BCSR.from_scipy_sparse(M.tocsr())]:
        assert lcp_residual(M.toarray(), Q, solve_lcp(matrix, Q, **LIGHT).x) < 1e-12


@pytest.mark.slow
def test_a_band_batches_and_exports():
    batch = np.stack([Q, -Q, np.nan * Q])
    run = batched(solve_lcp, in_axes=(None, 0))
    text = str(jax.make_jaxpr(lambda q: run(M, q))(batch))
    assert not is_square(text) and "callback" not in text
    each = jax.jit(jax.vmap(lambda q: solve_lcp(M, q, **LIGHT).x))
    x = jax.export.export(each, platforms=("cpu", "cuda"))(batch).call(batch)
    assert (lcp_residual(M.toarray(), batch, x)[:2] < 1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["reverse", "forward"])
def test_derivatives_of_two_orders_with_a_g_and_a_failed_member(mode):
    def loss(scale, p, sparsity):
        G = lambda x, p: x + 0.1 * jnp.roll(x, 1)
        options = {"G": G, "args": (scale * p,), "sparsity": sparsity, "jacobian": mode}
        solution = solve(chain, jnp.zeros(N), **options, **LIGHT)
        return jnp.where(solution.success, solution.x, 0).sum()

    def both(sparsity):
        total = lambda scale: jax.vmap(lambda p: loss(scale, p, sparsity))(batch).sum()
        return jax.jit(lambda scale: jax.jvp(jax.grad(total), (scale,), (1.0,)))

    batch = np.stack([Q, -Q, 1e300 * Q])
    traced = both("auto").trace(2.0)
    assert not is_square(str(traced.jaxpr))
    np.testing.assert_allclose(traced.lower().compile()(2.0), both(None)(2.0), rtol=1e-8)


@pytest.mark.slow
def test_a_long_row_takes_few_products_and_smoothing_stays_sparse():
    def F(z, p):  # the nearest point of the simplex
        return jnp.append(z[:-1] - p + z[-1], 1 - z[:-1].sum())

    def first(p, sparsity):
        options = {"lower": np.r_[np.zeros(N - 1), -np.inf], "smoothing": 1e-3}
        return solve(F, jnp.ones(N), args=(p,), sparsity=sparsity, **options, **LIGHT).x[0]

    traced = jax.jit(jax.grad(first), static_argnums=1).trace(Q[1:], "auto")
    assert not is_square(str(traced.jaxpr))
    expected = jax.jit(jax.grad(first), static_argnums=1)(Q[1:], None)
    np.testing.assert_allclose(traced.lower().compile()(Q[1:]), expected, atol=1e-9)


@pytest.mark.slow
def test_a_singular_jacobian_has_the_derivative_of_least_norm():
    pairs = sparse.block_diag([sparse.coo_array(np.ones((2, 2)))] * 60, "csr")
    x = lambda q: solve_lcp(pairs, jnp.repeat(q, 2), 0.5, max_steps=0, **LIGHT).x
    slopes = jax.jit(jax.jacfwd(x))(-np.ones(60))
    np.testing.assert_allclose(slopes, -0.5 * np.repeat(np.eye(60), 2, axis=0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_pattern_that_omits_any_entry_is_no_success(dtype):
    def attempt(i, j, weight, unit):
        units = jnp.ones(N, dtype).at[j].set(unit)
        F = lambda x: chain(x / units, Q.astype(dtype) - 9).at[i].add(weight * x[j] / unit)
        return solve(F, units, sparsity=M, max_steps=8, **LIGHT).status

    rng = np.random.default_rng(0)
    i, j = rng.integers(N, size=(2, 200))
    weight, unit = (10 ** rng.uniform(*span, 200).astype(dtype) for span in ((-3, 0), (-6, 6)))
    status = jax.jit(jax.vmap(attempt))(i, j, weight * (np.arange(200) > 9), unit)
    omitted = (np.abs(i - j) > 1) & (np.arange(200) > 9)
    np.testing.assert_array_equal(status == Status.WRONG_SPARSITY, omitted)


@pytest.mark.slow
def test_a_pattern_that_holds_is_not_refused_where_x_all_but_underflows():
    roots = (10.0 ** np.arange(-37, 0, 0.5)).astype("float32")
    F = lambda x: 1e9 * (x * 1e-9) - roots * (x < 0)
    assert solve(F, roots, sparsity="auto", tol=1, **LIGHT).success


@pytest.mark.slow
def test_an_omitted_entry_that_is_zero_still_has_its_derivative():
    def root(p, sparsity):
        F = lambda x: x - 1 + p * x[::-1] ** 2
        return solve(F, jnp.zeros(4), sparsity=sparsity, **LIGHT).x[0]

    # x = 1 − p + 2 p² − …
    assert jax.jit(jax.hessian(lambda p: root(p, np.eye(4, dtype=bool))))(0.0) == pytest.approx(4)


@pytest.mark.slow
def test_the_polyhedral_direction_is_that_of_the_dense_method():
    """Every row starts on a negative kink."""
    start = -np.linspace(1, 2, N)
    q, method = start - M @ start, Polyhedral()
    found = solve_lcp(M, q, start, method=method, history=True, max_steps=30)
    dense = solve_lcp(M.toarray(), q, start, method=method, history=True, max_steps=30)
    assert found.qp_solves > 0 and lcp_residual(M.toarray(), q, found.x) < 1e-12
    np.testing.assert_allclose(found.history.x[1], dense.history.x[1], atol=1e-8)


@pytest.mark.slow
def test_hybrid_steps_over_a_singular_system_or_finds_the_polyhedron_empty():
    F = lambda x, q: x.reshape(-1, 2).sum(axis=1).repeat(2) + q
    run = lambda q: solve(
        F, jnp.ones(4), args=(q,), lower=-np.inf, sparsity="auto", method=Hybrid()
    )
    np.testing.assert_allclose(run(np.array([-4.0, -4, 0, 0])).x, [2, 2, 0, 0], atol=1e-8)
    assert run(np.array([-4.0, -3, 0, 0])).status == Status.EMPTY_POLYHEDRON


@pytest.mark.slow
def test_the_rescue_runs_on_a_small_sparse_problem():
    model = problems.josephy()
    for start in model.starts:
        x = solve(model.F, start, sparsity="auto").x
        assert residual(model.F(x), x) < 1e-8


@pytest.mark.slow
def test_degenerate_programs_and_one_without_a_solution():
    rng = np.random.default_rng(0)
    A, G = (sparse.random_array((m, 80), density=0.05, rng=rng).tocsr() for m in (20, 30))
    A, P = sparse.vstack([A, A[:3]]), sparse.diags_array(1.0 * (np.arange(80) < 10))
    for trial in range(5):
        x, z = rng.uniform(size=80) * (rng.uniform(size=80) < 0.4), rng.integers(2, size=30)
        q = -(P @ x + A.T @ rng.standard_normal(23) + G.T @ z) + (x == 0) * rng.integers(2, size=80)
        b, h = (
            A @ x + (trial == 4) * (np.arange(23) == 22),
            G @ x + (z == 0) * rng.integers(2, size=30),
        )
        found = solve_qp(P, q, A, b, G, h, lower=0)
        program = Program(P, q, A, b, G, h, np.zeros(80), np.full(80, np.inf))
        assert found.success == (trial < 4)
        if trial < 4:
            assert program.error(found.x, found.y, found.z) < 1e-8
            assert found.objective == pytest.approx(x @ P @ x / 2 + q @ x, abs=1e-7)


@pytest.mark.slow
def test_a_program_is_differentiable_in_its_sparse_and_its_dense_matrices():
    def objective(values, row):
        P = BCOO((values, np.c_[M.row, M.col]), shape=M.shape)
        found = solve_qp(P, Q, row[None], np.ones(1), method=Auto(stages=(Stage.NEWTON,)))
        return found.objective, found

    (by_values, by_row), found = jax.grad(objective, (0, 1), has_aux=True)(M.data, np.ones(N))
    np.testing.assert_allclose(by_values, found.x[M.row] * found.x[M.col] / 2, atol=1e-10)
    np.testing.assert_allclose(by_row, found.y * found.x, atol=1e-10)


@pytest.mark.slow
def test_diagnose_agrees_with_the_dense_report_and_goes_past_its_limit():
    x = solve_lcp(M, Q, **LIGHT).x
    dense, found = (diagnose(lambda x, M: M @ x + Q, x, args=(M,), sparsity=s) for s in (None, M))
    assert found.unique_derivative and (found.free, found.at_lower) == (dense.free, dense.at_lower)
    assert found.condition == pytest.approx(dense.condition, rel=0.1)
    assert (
        diagnose(lambda x: x - jnp.roll(x, 1), np.ones(30_000), sparsity="auto").nm_regular is False
    )
    lcp = problems.unsolvable()
    assert diagnose(lcp.F, lcp.start, sparsity="auto").qualified is True
    with pytest.raises(ValueError, match="leaves out"):
        diagnose(lambda x: x[::-1], np.ones(3), sparsity=np.eye(3))
