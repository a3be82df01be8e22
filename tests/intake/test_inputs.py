"""Data as people pass it, and the errors for what cannot be meant."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import checkify
from jax.experimental.sparse import BCOO
from scipy import sparse

from jaxncp import Auto, Hybrid, NewtonMin, Polyhedral, Stage, batched, solve, solve_lcp

M, Q, X = np.array([[2.0, 1, 0], [0, 2, 1], [1, 0, 2]]), np.array([-4.0, 1, -4]), [2, 0, 1]
F = lambda x: x - 1


def export(fn):
    shapes = jax.export.symbolic_args_specs((M[None], Q[None]), ("b, ...", "b, ..."))
    return jax.export.export(jax.jit(fn))(*shapes)


def test_a_check_for_debugging_may_stand_in_f():
    checked = lambda x: checkify.debug_check(x > -9, "too low") or x - 1
    assert solve(checked, 0.0, method=NewtonMin()).x == 1


@pytest.mark.slow
def test_a_loop_over_a_symbolic_batch_exports():
    each = lambda M, q: solve_lcp(M, q, np.ones(3), method=NewtonMin()).x
    exported = export(lambda *batch: jax.lax.map(lambda pair: each(*pair), batch))
    np.testing.assert_allclose(exported.call(np.stack([M, M]), np.stack([Q, Q])), [X, X], atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "matrix",
    [
        np.ndarray.tolist,
        np.matrix,
        np.asfortranarray,
        jnp.asarray,
        sparse.csr_matrix,
        sparse.coo_array,
        pd.DataFrame,
        lambda a: pd.DataFrame(a).astype("Int64"),
        lambda a: a.astype("int8"),
        lambda a: a.astype("float32"),
    ],
)
def test_every_kind_of_matrix_and_column(matrix):
    for q in (Q, matrix(Q[:, None])):
        np.testing.assert_allclose(solve_lcp(matrix(M), q, matrix(np.ones((3, 1)))).x, X, atol=1e-5)
    in_args = solve(lambda x, M, q: jnp.asarray(M) @ x + q, [0, 0, 0], args=(matrix(M), Q))
    np.testing.assert_allclose(in_args.x, X, atol=1e-9)


@pytest.mark.slow
def test_a_sparse_matrix_of_jax():
    np.testing.assert_allclose(solve_lcp(BCOO.fromdense(M), Q).x, X, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("vector", [list, tuple, pd.Series, lambda a: a.astype(int)])
def test_every_kind_of_vector(vector):
    found = solve_lcp(M, vector(Q), lower=vector(np.zeros(3)), upper=vector(np.full(3, 9.0)))
    np.testing.assert_allclose(found.x, X, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("of_m", "of_q", "expected"),
    [("f4", "f4", "f4"), ("f4", "f8", "f8"), ("i4", "f4", "f4"), ("i4", "i8", "f8")],
)
def test_the_result_has_the_dtype_that_the_inputs_promote_to(of_m, of_q, expected):
    A, q = M.astype(of_m), Q.astype(of_q)
    general = solve(lambda x: jnp.asarray(A) @ x + q, [0, 0, 0], upper=10)
    for solution in (solve_lcp(A, q, upper=10, tol=np.float64(1e-4)), general):
        chex.assert_type(
            [solution.x, solution.F, solution.G, solution.residual], np.dtype(expected)
        )
        np.testing.assert_allclose(solution.x, X, atol=1e-4)


def test_a_pytree_of_unknowns_with_bounds_that_broadcast():
    x0 = {"price": 1.0, "flows": (jnp.zeros((2, 3)), [1, 1])}
    target = {"price": -2.0, "flows": (jnp.arange(6.0).reshape(2, 3), jnp.array([-1.0, 4.0]))}
    lower = {"price": -math.inf, "flows": (jnp.array([1.0, 0, 0]), 0)}
    F = lambda x, target, label: jax.tree.map(jnp.subtract, x, target)
    solution = solve(F, x0, args=(target, "text"), lower=lower, upper=3, history=True)
    flows = jnp.array([[1.0, 1, 2], [3, 3, 3]]), jnp.array([0.0, 3])
    chex.assert_trees_all_close(solution.x, {"price": -2.0, "flows": flows}, atol=1e-9)
    assert solution.history.x["flows"][0].shape[1:] == (2, 3)


@pytest.mark.slow
def test_an_f_that_returns_a_list_of_entries():
    solution = solve(lambda x: [x[0] - 2, x[1] + 1], jnp.zeros(2), method=NewtonMin())
    np.testing.assert_allclose(solution.x, [2, 0])


def numpy_store(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: solve_lcp(M[:2], Q), ValueError, "M must be one square"),
        (lambda: solve_lcp(np.stack([M, M]), Q), ValueError, "M must.*vmap"),
        (lambda: solve_lcp([[1, 2], [3]], Q), ValueError, "M must be a rectangular"),
        (lambda: solve_lcp(M, Q[:2]), ValueError, r"q must have shape \(3,\)"),
        (lambda: solve_lcp(M, Q[None]), ValueError, "q must.*transpose"),
        (lambda: solve_lcp(M, np.stack([Q, Q])), ValueError, "q must.*vmap"),
        (lambda: solve_lcp(M, Q, np.ones(2)), ValueError, "x0 must"),
        (lambda: solve_lcp(M + 0j, Q), TypeError, "M is complex"),
        (lambda: solve_lcp(M, Q.astype("float16")), TypeError, "q is in half.*float32"),
        (lambda: solve_lcp(M, jnp.asarray(Q, "bfloat16")), TypeError, "q is in half"),
        (lambda: solve_lcp(M, ["a", "b", "c"]), TypeError, "q must hold real"),
        (lambda: solve_lcp(M, Q, lower=[0, 2, 0], upper=1), ValueError, "lower must not exceed"),
        (lambda: solve_lcp(M, Q, upper=None), TypeError, "upper must"),
        (lambda: solve(F, np.zeros(20_001)), ValueError, "limit of 20,000.* GB.*sparsity"),
        (lambda: solve_lcp(sparse.coo_array((10**8,) * 2), Q), ValueError, "sparse solver's limit"),
        (lambda: solve(F, Q, sparsity="banded"), ValueError, "sparsity must be None"),
        (lambda: solve(F, Q, sparsity=np.eye(2)), ValueError, r"sparsity must have shape \(3, 3"),
        (lambda: jax.jit(lambda S: solve(F, Q, sparsity=S))(M), TypeError, "must be known"),
        (lambda: solve(F, Q, verbose=1), TypeError, "verbose must"),
        (lambda: solve(lambda x: x, {"a": Q, "b": Q}, lower={"a": 0}), ValueError, r"Add.*\['b'"),
        (lambda: solve(lambda x: checkify.check(x > 0, "") or x, 1.0), TypeError, "before the"),
        (lambda: export(jax.vmap(solve_lcp)), ValueError, "symbolic.*lax.map"),
        (lambda: export(batched(solve_lcp)), ValueError, "symbolic.*lax.map"),
        (lambda: solve(M, Q), TypeError, "F must be a function.*solve_lcp"),
        (lambda: solve(F, Q, G=3), TypeError, "G must be a function"),
        (lambda: solve(F, None), ValueError, "x0 must"),
        (lambda: solve(F, Q, args=Q), TypeError, "args must be a tuple"),
        (lambda: solve(lambda x: x[:2], Q), ValueError, r"F\(x\) must have the shape"),
        (lambda: solve(F, Q, G=jnp.sum), ValueError, r"G\(x\) must have the shape"),
        (lambda: solve(lambda x: {"b": x["a"]}, {"a": Q}), ValueError, "F must have the structure"),
        (lambda: solve(lambda x: None, Q), ValueError, "F must have the structure"),
        (lambda: solve(lambda x: x * 1j, Q), TypeError, "F is complex"),
        (lambda: solve(lambda x: np.exp(x), Q), TypeError, "F must be written in JAX"),
        (lambda: solve(lambda x: math.exp(x), 1.0), TypeError, "F must be written in JAX"),
        (lambda: solve(lambda x: x if x > 0 else -x, 1.0), TypeError, "written in JAX"),
        (lambda: solve(numpy_store, np.ones(2)), TypeError, "written in JAX"),
        (lambda: solve(F, Q, lower=np.zeros(2)), ValueError, "lower must broadcast"),
        (lambda: solve(lambda x: x, {"a": Q}, upper={"b": 1}), ValueError, "upper must have the"),
        (lambda: solve(F, Q, lower=1, upper=0), ValueError, "lower must not exceed"),
        (lambda: solve(F, Q, lower=None), TypeError, "lower must"),
        (lambda: solve(F, Q, method="hybrid"), TypeError, "method must"),
        (lambda: solve(F, Q, method=Hybrid), TypeError, "method must"),
        (lambda: solve(F, Q, tol=-1.0), ValueError, "tol must"),
        (lambda: solve(F, Q, tol=np.nan), ValueError, "tol must"),
        (lambda: solve(F, Q, tol=np.ones(3)), ValueError, "tol must be a scalar"),
        (lambda: solve(F, Q, max_steps=2.5), TypeError, "max_steps must"),
        (lambda: solve(F, Q, max_steps=-1), ValueError, "max_steps must"),
        (lambda: solve(F, Q, jacobian="central"), ValueError, "jacobian must"),
        (lambda: solve(F, Q, smoothing=-1), ValueError, "smoothing must"),
        (lambda: solve(F, Q, history=1), TypeError, "history must"),
        (lambda: NewtonMin(ties="H"), ValueError, "ties must"),
        (lambda: Polyhedral(kink_tol=-1), ValueError, "kink_tol must"),
        (lambda: Polyhedral(eta=1), ValueError, "eta must"),
        (lambda: Hybrid(armijo=0), ValueError, "armijo must"),
        (lambda: Hybrid(backtrack=np.nan), ValueError, "backtrack must"),
        (lambda: Hybrid(memory=0), ValueError, "memory must"),
        (lambda: Hybrid(memory=1.5), TypeError, "memory must"),
        (lambda: Hybrid(qp="ipm"), ValueError, "qp must"),
        (lambda: Auto(stages=(Stage.RESTARTS,)), ValueError, "stages must"),
    ],
)
def test_misuse_raises_and_names_the_argument(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_methods_are_frozen_values():
    assert len({Hybrid(), Hybrid(), Polyhedral(), Hybrid(memory=2), Auto(), Auto()}) == 4
    with pytest.raises(AttributeError):
        Hybrid().memory = 3
