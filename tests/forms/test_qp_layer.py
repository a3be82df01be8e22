"""Elastic rows, and control problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from benchmarks.control.__main__ import as_rows, with_bounds
from benchmarks.robustness.programs import Program
from benchmarks.workloads import control_programs, convex_programs
from jaxncp import Status, solve_qp

from checks import both_jacobians, differences, residual

pytestmark = pytest.mark.slow


@jax.jit
@jax.vmap
def elastic(P, q, G, h, penalty, warm_start=None):
    return solve_qp(P, q, G=G, h=h, penalty=penalty, warm_start=warm_start)


def conflicting(n, count):
    rng = np.random.default_rng(0)
    P, q, G, h = convex_programs(n, count)
    penalty = 10 ** rng.uniform(-2, 2, h.shape) * (rng.random(h.shape) > 0.05)
    penalty[:, 0], G[:, 1], G[:, 2] = np.inf, -G[:, 3], G[:, 3]
    return [P, q, G, h - 2 * rng.random((count, 1)), penalty]


def error(P, q, G, h, penalty, found):
    x, z = np.asarray(found.x, float), np.asarray(found.z, float)
    gradient = np.einsum("bij,bj->bi", P, x) + q + np.einsum("bi,bij->bj", z, G)
    rows = residual(h - np.einsum("bij,bj->bi", G, x), z, 0, penalty)
    return np.maximum(np.abs(gradient).max(axis=1), rows) / (1 + z.max(axis=1))


@pytest.mark.parametrize(("n", "dtype"), [(4, "float32"), (4, "float64"), (16, "float32")])
@pytest.mark.parametrize("kind", ["definite", "singular"])
def test_elastic_rows_are_never_infeasible(kind, n, dtype):
    P, q, G, h, penalty = data = conflicting(n, 1000)
    if kind == "singular":
        P[:, 0] = P[:, :, 0] = q[:, 0] = 0
    found = elastic(*(a.astype(dtype) for a in data))
    assert found.success.all() and (found.z == penalty.astype(dtype))[penalty > 0].mean() > 0.1
    assert error(*data, found).max() < {"float32": 1e-4, "float64": 1e-10}[dtype]
    x = np.asarray(found.x, float)
    broken = np.maximum(np.einsum("bij,bj->bi", G, x) - h, 0)
    value = np.einsum("bi,bij,bj->b", x, P, x) / 2 + (q * x).sum(axis=1)
    value += (penalty[:, 1:] * broken[:, 1:]).sum(axis=1)
    np.testing.assert_allclose(found.objective, value, rtol=1e-3, atol=0.01)


def test_elastic_rows_from_a_warm_start():
    data = conflicting(8, 500)
    first = elastic(*data)
    data[1] = data[1] + 0.02
    warm, cold = elastic(*data, first), elastic(*data)
    assert error(*data, warm).max() < 1e-10 and warm.steps.mean() < cold.steps.mean() / 4


def test_the_derivatives_of_elastic_rows():
    data = [a[:30] for a in conflicting(3, 30)]
    data[2] = convex_programs(3, 30)[2]
    moves = [*convex_programs(3, 30, seed=1), np.where(data[4] > 0, 0.1, 0)]

    def outputs(t):
        found = elastic(*(a + s * d for a, s, d in zip(data, t, moves, strict=True)))
        return jnp.concatenate([found.x, found.z, found.objective[:, None]], 1).ravel()

    fn = both_jacobians(outputs)
    expected = differences(lambda t: fn(t)[0], np.zeros(5), 1e-7)
    assert np.abs(expected).max(axis=0).min() > 0.1
    np.testing.assert_allclose(fn(np.zeros(5))[1:], [expected] * 2, atol=1e-4, rtol=1e-4)


def test_smoothing_feels_a_penalty_before_it_is_reached():
    x = lambda p: solve_qp(np.eye(1), [-2.0], G=[1.0], h=p[0], penalty=p[1], smoothing=0.1).x[0]
    # On the central path x = 2 − z and h − x = κ / z − κ / (penalty − z). Here that gives z = 1.
    np.testing.assert_allclose(jax.grad(x)(np.array([1.0, 2])), [1 / 1.2, -0.1 / 1.2], atol=1e-9)


def test_elastic_rows_of_a_sparse_program_and_misuse():
    identity, wanted = scipy.sparse.eye_array(100), np.linspace(-1, 3, 100)
    found = solve_qp(identity, -wanted, G=identity, h=np.zeros(100), penalty=1)
    np.testing.assert_allclose(found.x, wanted - np.clip(wanted, 0, 1), atol=1e-9)
    for penalty, words in ((-1, "must not be negative"), ([1, 2], "must have shape")):
        with pytest.raises(ValueError, match=f"penalty {words}"):
            solve_qp(np.eye(1), [0], G=[[1]], h=[0], penalty=penalty)


@pytest.mark.parametrize(("form", "dtype"), [("bounds", "float32"), ("rows", "float64")])
def test_predictive_control_in_a_closed_loop(form, dtype):
    P, q, A, b, lower, upper = (a.astype(dtype) for a in control_programs(12))
    solve, box = (
        (with_bounds, (lower, upper)) if form == "bounds" else (solve_qp, as_rows(lower, upper))
    )
    box = [a.astype(dtype) for a in box]
    each = jax.jit(jax.vmap(lambda start, *data: solve(*data, warm_start=start)))
    found, steps = each(None, P, q, A, b, *box), []
    for _ in range(8):
        b[:, :4] = -np.einsum("bij,bj->bi", A[:, 4:8, :4], found.x[:, :4])
        cold, found = (each(start, P, q, A, b, *box) for start in (None, found))
        steps.append([cold.steps.sum(), found.steps.sum()])
        limits = (
            (A[:, :0], b[:, :0], *box)
            if form == "bounds"
            else (*box, lower - np.inf, upper + np.inf)
        )
        for result in (cold, found):
            rows = zip(
                P, q, A, b, *limits, *map(np.asarray, (result.x, result.y, result.z)), strict=True
            )
            errors = [Program(*row[:8]).error(*row[8:]) for row in rows]
            assert result.success.all() and max(errors) < {"float32": 1e-4, "float64": 1e-10}[dtype]
    assert np.sum(steps, axis=0)[1] < np.sum(steps, axis=0)[0] / 2
    b[0, 2] = 5  # too fast to get back within the bounds
    assert each(found, P, q, A, b, *box).status[0] == Status.INFEASIBLE


def test_each_pivot_is_a_step_of_the_history():
    found = solve_qp(np.eye(3), [-2, -3, -4], [1, -1, 0], 0, upper=1, history=True)
    path = [[0, 0, 0], [2.5, 2.5, 4], [2.5, 2.5, 1], [1, 1, 1]]
    np.testing.assert_allclose(
        found.history.x["x"][: found.steps + 1], np.minimum(path, 1), atol=1e-12
    )
