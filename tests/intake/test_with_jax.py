"""Parts of JAX and of jaxopt that a solve may meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxncp
from jaxncp import NewtonMin, Polyhedral, batched, solve, solve_lcp, solve_qp
from jaxncp.intake import flatten

pytestmark = pytest.mark.slow

LIGHT = {"method": NewtonMin()}


def test_a_batch_that_is_committed_to_one_of_several_devices():
    q = jax.device_put(-np.ones((5, 2)), jax.devices()[1])
    np.testing.assert_array_equal(batched(lambda q: solve_lcp(np.eye(2), q, **LIGHT).x)(q), -q)


def test_every_kind_of_result_can_be_exported():
    pyramid = LIGHT | {"facets": 4}

    def results(q):
        return (
            solve_lcp(np.eye(2), q, history=True, max_steps=3, **LIGHT),
            solve_qp(np.eye(2), q, **LIGHT),
            jaxncp.solve_game(lambda x: x @ (x / 2 + q), np.zeros(2), **LIGHT),
            jaxncp.solve_contact(np.eye(2), q, 0.5, **pyramid),
            jaxncp.solve_bodies(np.ones(2), np.eye(2), q, 0.5, **pyramid),
        )

    stored = jax.export.export(jax.jit(results))(q := -np.ones(2)).serialize()
    found = jax.export.deserialize(stored).call(q)
    assert [type(a).__name__[:2] for a in found] == ["So", "QP", "Ga", "Co", "Bo"]
    np.testing.assert_allclose([a.x for a in found[:3]], 1)


def test_a_custom_root_gives_an_equal_program_each_time_and_its_own_derivative():
    def F(x, target, scale=1):
        newton = lambda f, y: lax.fori_loop(0, 9, lambda _, y: y - f(y) / (3 * y * y + 1), y)
        by_slope = lambda g, y: scale * y / g(1.0)
        return lax.custom_root(lambda y: y**3 + y - x, 0 * x, newton, by_slope) - target

    posed = lambda *args: flatten.general_problem(F, 1.0, None, args, 0, np.inf, "forward")[0]
    assert jax.tree.structure(posed(1.0)) == jax.tree.structure(posed(2.0))
    root = lambda target, scale: solve(F, 1.0, args=(target, scale), tol=1e-9, **LIGHT).x
    slopes = [jax.grad(root)(1.0, scale) for scale in (1, 2)]
    np.testing.assert_allclose(slopes, [4, 2], rtol=1e-6)


def test_a_python_number_and_the_result_from_it_are_one_kind_of_start():
    for x0 in (1.0, {"a": 1.0, "b": np.ones(2, "float32")}):
        F = lambda x: jax.tree.map(lambda x: x * x - 2, x)
        starts = x0, solve(F, x0, **LIGHT).x
        first, second = (
            flatten.general_problem(F, x, None, (), 0, 9, "forward")[0] for x in starts
        )
        assert jax.tree.structure(first) == jax.tree.structure(second)
        assert jax.typeof(first.x0) == jax.typeof(second.x0)


def test_members_cannot_share_an_axis():
    coupled = lambda c: solve(lambda x: x + lax.pmean(x, "i") - c, 0.0).x
    with pytest.raises(TypeError, match="'i' of a vmap, since its members are solved apart"):
        jax.vmap(coupled, axis_name="i")(jnp.ones(3))


def test_a_sparse_vector_in_args():
    q = sparse.coo_array(np.array([1.0, 0, 2]))
    found = solve(lambda x, q: x - q, np.zeros(3), args=(q,), sparsity="auto", **LIGHT)
    np.testing.assert_array_equal(found.x, [1, 0, 2])


def test_sparse_matrices_of_every_format_and_index_type():
    wanted, diagonal = np.linspace(-1, 1, 200), np.repeat(np.arange(200)[:, None], 2, axis=1)
    kinds = ("uint8", "int16", "uint32", "int64")
    matrices = [
        BCOO((jnp.ones(200), jnp.asarray(diagonal, kind)), shape=(200, 200)) for kind in kinds
    ]
    formats = ("bsr", "coo", "csc", "csr", "dok", "lil")
    for identity in matrices + [
        sparse.eye_array(200, dtype="int8", format=name) for name in formats
    ]:
        found = solve_qp(identity, -wanted, G=identity, h=np.zeros(200), **LIGHT)
        np.testing.assert_allclose(found.x, np.minimum(wanted, 0), atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_osqp_calls_no_polyhedron_empty_without_proof(dtype):
    found = solve_lcp(np.array([[2]], dtype), [1], x0=[-1], method=Polyhedral(qp="osqp"))
    assert found.success and found.x.dtype == dtype and abs(found.x[0]) < 1e-6
