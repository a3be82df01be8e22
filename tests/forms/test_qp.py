"""`solve_qp` against its optimality conditions, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.robustness.programs import Program
from benchmarks.workloads import convex_programs
from jaxncp import Hybrid, SolveError, Status, solve_qp

from checks import both_jacobians, differences, slow

N, COUNT = 4, 200
OPEN = np.full((COUNT, N), np.inf)

each = jax.jit(jax.vmap(solve_qp))
each_in_box = jax.jit(jax.vmap(lambda *a: solve_qp(*a[:6], lower=a[6], upper=a[7])))


def feasible(seed=0):
    """P, q, two equations and 2 N inequalities, with a point that obeys them."""
    rng = np.random.default_rng(seed)
    P, q, G, _ = convex_programs(N, COUNT, seed)
    A, x = rng.standard_normal((COUNT, 2, N)), rng.standard_normal((COUNT, N))
    times = lambda matrix: np.einsum("bij,bj->bi", matrix, x)
    return [P, q, A, times(A), G, times(G) + rng.random((COUNT, 2 * N))], x


def errors(data, found):
    parts = (np.asarray(part, float) for part in (found.x, found.y, found.z))
    return np.array([Program(*row[:8]).error(*row[8:]) for row in zip(*data, *parts, strict=True)])


@pytest.mark.parametrize(("dtype", "accepted"), [("float32", 1e-4), *slow(("float64", 1e-9))])
@pytest.mark.parametrize("kind", ["definite", "singular", "redundant", "absent", "asymmetric"])
def test_the_conditions_hold(kind, dtype, accepted):
    (P, q, A, b, G, h), _ = feasible()
    if kind == "singular":
        P = P[:, :, :2] @ P[:, :2]
        q = np.einsum("bij,bj->bi", P, q)
    if kind == "redundant":
        A[:, 1], b[:, 1], G[:, 1], h[:, 1] = 2 * A[:, 0], 2 * b[:, 0], G[:, 0], h[:, 0]
        G[:, 2] = h[:, 2] = 0
    if kind == "absent":
        h[:, ::2] = np.inf
    twist = (kind == "asymmetric") * (np.tri(N) - np.tri(N).T)
    found = each(*(a.astype(dtype) for a in (P + twist, q, A, b, G, h)))
    assert found.success.all() and found.x.dtype == dtype and (found.z >= 0).all()
    assert errors([P, q, A, b, G, h, -OPEN, OPEN], found).max() < accepted
    value = np.einsum("bi,bij,bj->b", found.x, P, found.x) / 2 + (q * found.x).sum(axis=1)
    np.testing.assert_allclose(found.objective, value, atol=10 * accepted, rtol=10 * accepted)


@pytest.mark.slow
def test_linear_programs_end_as_scipy_says():
    (P, q, A, b, G, h), x = feasible()
    rng = np.random.default_rng(1)
    h = np.where(rng.random(h.shape) < rng.random((COUNT, 1)), np.inf, h - 0.3)
    lower, upper = (np.where(rng.random(x.shape) < 0.2, x + s, s * np.inf) for s in (-1, 1))
    found, seen = each_in_box(0 * P, q, A, b, G, h, lower, upper), set()
    for k, rows in enumerate(h < np.inf):
        limits = G[k][rows], h[k][rows], A[k], b[k], np.c_[lower[k], upper[k]]
        best, (dx, dy, dz) = linprog(q[k], *limits), (found.certificate[v][k] for v in "xyz")
        status = Status.SUCCESS if best.success else Status.UNBOUNDED
        status = status if linprog(0 * q[k], *limits).success else Status.INFEASIBLE
        assert found.status[k] == status
        seen.add(status)
        if status == Status.SUCCESS:
            np.testing.assert_allclose(found.objective[k], best.fun, atol=1e-7)
        elif status == Status.UNBOUNDED:
            assert q[k] @ dx < 0 and np.r_[abs(A[k] @ dx), G[k][rows] @ dx].max() < 1e-9
        else:
            slope = np.round(dy @ A[k] + dz @ G[k], 9)
            corner = np.where(slope > 0, lower[k], np.where(slope < 0, upper[k], 0))
            assert slope @ corner > dy @ b[k] + dz[rows] @ h[k][rows] and (dz >= 0).all()
    assert len(seen) == 3 and "is infeasible" in found.message and "is unbounded" in found.message


def test_bounds_with_constraints():
    data, x = feasible()
    data += [x - 0.2, np.where(x > 0, x + 0.2, np.inf)]
    found = each_in_box(*data)
    assert found.success.all() and errors(data, found).max() < 1e-9


@pytest.mark.slow
def test_derivatives_in_every_argument():
    (data, x), (moves, _) = feasible(), feasible(1)
    data, moves = [a[:20] for a in (*data, x - 0.5, x + 0.5)], [a[:20] for a in (*moves, x, x)]

    def outputs(t):
        found = each_in_box(*(a + s * d for a, s, d in zip(data, t, moves, strict=True)))
        return jnp.concatenate([found.x, found.y, found.z, found.objective[:, None]], 1).ravel()

    fn = both_jacobians(outputs)
    expected = differences(lambda t: fn(t)[0], np.zeros(8), 1e-7)
    assert np.abs(expected).max(axis=0).min() > 0.1
    np.testing.assert_allclose(fn(np.zeros(8))[1:], [expected] * 2, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_shared_matrix_is_factorised_once_and_a_failed_member_adds_no_gradient():
    P, G = 2 * np.eye(2), np.array([[1.0, 0], [-1, 0]])
    q = np.array([[-4.0, -2], [0, 0], [np.nan, 0]])
    h = np.array([[1.0, np.inf], [-1, -1], [1, 1]])
    layer = lambda P: jax.vmap(lambda q, h: solve_qp(P, q, G=G, h=h))(q, h)
    loss = lambda found: (found.x[:, 1].sum() + found.objective[0], found.status)
    traced = jax.jit(jax.grad(lambda P: loss(layer(P)), has_aux=True)).trace(P)
    assert "f64[2,2] = cholesky" in str(traced.jaxpr)
    gradient, status = traced.lower().compile()(P)
    assert status.tolist() == [Status.SUCCESS, Status.INFEASIBLE, Status.NON_FINITE]
    np.testing.assert_allclose(gradient, [[0.5, 0.25], [0.25, 0]], atol=1e-12)


@pytest.mark.slow
def test_smoothing_feels_a_constraint_before_it_is_reached():
    x = lambda h: solve_qp(np.eye(1), [0.0], G=[[1.0]], h=h, smoothing=0.01).x[0]
    # On the central path z (h + z) = κ and x = −z.
    slope = (1 - 0.1 / np.sqrt(0.1**2 + 0.04)) / 2
    np.testing.assert_allclose(jax.value_and_grad(x)(0.1), [0, slope], atol=1e-9)


@pytest.mark.slow
def test_no_constraints_and_no_matrix():
    np.testing.assert_allclose(solve_qp([[2, 0], [0, 4]], [-2, 4]).x, [1, -1])
    corner = solve_qp(None, [1, -1], lower=0, upper=[1, 2])
    assert corner.x.tolist() == [0, 2] and corner.y.shape == corner.z.shape == (0,)
    assert "objective=" in repr(corner)
    with pytest.raises(SolveError, match="unbounded"):
        solve_qp([[2, 0], [0, 0]], [-2, 4]).raise_if_failed()


@pytest.mark.slow
def test_a_warm_start_and_another_method():
    data = [a[0] for a in feasible()[0]]
    cold = solve_qp(*data)
    assert cold.steps > 0 == solve_qp(*data, warm_start=cold).steps
    again = solve_qp(*data, warm_start=cold, method=Hybrid(), tol=1e-9, history=True)
    np.testing.assert_allclose([again.x, again.history.x["x"][0]], [cold.x] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"P": np.ones((2, 3))}, "P must"),
        ({"P": np.ones((5, 2, 2))}, "vmap"),
        ({"q": [1, 2, 3]}, "q must"),
        ({"A": np.ones((1, 3)), "b": [1]}, "A must"),
        ({"A": np.ones((2, 2)), "b": [1]}, "b must"),
        ({"G": np.ones((1, 2))}, "G was given without h"),
        ({"b": [1]}, "b was given without A"),
        ({"G": np.ones((3, 2)), "h": [1, 2]}, "h must"),
        ({"lower": [0, 0, 0]}, "lower must"),
        ({"lower": 1, "upper": 0}, "crossed"),
        ({"warm_start": [0, 0]}, "warm_start must"),
    ],
)
def test_misuse_names_the_argument(given, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve_qp(**({"P": np.eye(2), "q": [1, 2]} | given))
