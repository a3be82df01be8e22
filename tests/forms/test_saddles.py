"""No success at a saddle or a maximum: of a quadratic program, a sparse cost, or one player."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from jaxncp import NewtonMin, Status, solve_game, solve_qp

pytestmark = pytest.mark.usefixtures("float32")
SADDLE = np.array([[1.0, 2], [2, 1]])


def test_a_saddle_with_a_way_down_that_never_ends():
    found = solve_qp(SADDLE, [-1, -1])
    way = np.asarray(found.certificate["x"])
    assert found.status == Status.UNBOUNDED and way @ SADDLE @ way < -1


@pytest.mark.slow
def test_a_method_that_cannot_move_off_says_so():
    found = solve_qp(SADDLE, [-1, -1], lower=-2, upper=2, method=NewtonMin())
    np.testing.assert_allclose(found.x, 1 / 3, rtol=1e-5)
    assert found.status == Status.NOT_A_MINIMUM and "saddle" in found.message


def test_indefinite_programs_end_at_local_minima():
    """On a simplex with one more inequality. The first starts at the maximum of `−‖x‖²`."""
    rng, n, count = np.random.default_rng(0), 6, 300
    B, q, G = (rng.standard_normal((count, *shape)) for shape in ((n, n), (n,), (1, n)))
    P, h = B + B.mT, G.mean(axis=2) + rng.uniform(0.1, 1, (count, 1))
    P[0], q[:50], h[0] = -np.eye(n), 0, 9
    one = lambda P, q, G, h: solve_qp(P, q, np.ones(n), 1, G, h, lower=0)
    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(one))(P, q, G, h))
    assert found.x[0].max() == pytest.approx(1) and found.success.mean() >= 0.99
    for k in np.flatnonzero(found.success):
        x = found.x[k]
        active = np.vstack([np.ones(n), np.eye(n)[x < 1e-6], G[k][G[k] @ x > h[k] - 1e-5]])
        Z = scipy.linalg.null_space(active)
        assert np.linalg.eigvalsh(Z.T @ P[k] @ Z).min(initial=0) > -1e-2


@pytest.mark.slow
def test_a_sparse_program_leaves_a_maximum_on_its_bounds():
    """At zero every multiplier is zero, and only the last unknown can gain by moving."""
    curvatures = np.r_[np.ones(199), -1]
    found = solve_qp(scipy.sparse.diags_array(curvatures), np.zeros(200), lower=0, upper=1)
    np.testing.assert_allclose(found.x, curvatures < 0, atol=1e-5)
    assert found.success


@pytest.mark.slow
def test_a_sparse_cost_leaves_the_centre_of_a_simplex():
    options = {"equalities": lambda x: x.sum() - 1, "lower": 0.0, "sparsity": "auto"}
    found = solve_game(lambda x: -(x * x).sum(), jnp.full(20, 0.05), **options)
    np.testing.assert_allclose(np.sort(found.x), np.eye(20)[-1], atol=1e-4)
    assert found.success


@pytest.mark.slow
def test_a_sparse_cost_leaves_a_maximum_that_has_no_curvature():
    found = solve_game(lambda x: (x**6 / 6 - x**4 / 4).sum(), jnp.zeros(5), sparsity="auto")
    np.testing.assert_allclose(abs(found.x), 1, atol=1e-4)
    assert found.success


@pytest.mark.parametrize("sparsity", [None, pytest.param("auto", marks=pytest.mark.slow)])
def test_two_players_at_their_maxima_part(sparsity):
    cost = lambda i: lambda x: x[i] ** 2 + 2 * jnp.exp(-((x[0] - x[1]) ** 2))
    found = solve_game((cost(0), cost(1)), (0.0, 0.0), sparsity=sparsity)
    half = np.sqrt(np.log(4)) / 2
    np.testing.assert_allclose(np.sort(found.x), [-half, half], atol=1e-4)
    assert found.success
