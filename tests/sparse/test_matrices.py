"""Sparse linear algebra, against NumPy's on the same matrix."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxncp import compile_for
from jaxncp.derivatives.least_norm import least_norm_solve
from jaxncp.linalg.sparse.matrix import Sparse, Triplets

N = 150


def drawn(kind):
    """With zeros on the diagonal, so that nothing works without pivoting."""
    rng = np.random.default_rng(0)
    offsets = {"tridiagonal": [-1, 1], "narrow": [-2, 1, -1], "wide": range(-30, 31, 3)}
    A = sum(np.diag(rng.uniform(1, 2, N - abs(k)), k) for k in offsets.get(kind, [-1, 1]))
    A += np.diag(np.where(np.arange(N) % 7 == 3, 0, 9.0))
    if kind == "scattered":
        A += sparse.random_array((N, N), density=0.03, rng=rng).toarray()
    if kind == "arrow":
        A[0], A[:, 0] = rng.uniform(size=(2, N))
    order = rng.permutation(N) if kind == "shuffled" else np.arange(N)
    return A[order][:, order]


def held(A):
    return Sparse.of(len(A), [Triplets(A[A != 0], *np.nonzero(A))])


KINDS = ["tridiagonal", "shuffled", "narrow", "wide", "scattered", "arrow"]


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("kind", KINDS)
def test_solving_with_a_matrix_and_its_transpose(kind, platform):
    A, b = drawn(kind), np.random.default_rng(1).standard_normal((N, 3))
    assert (held(A).places.band is None) == (kind in ("scattered", "arrow"))
    with compile_for(platform):
        both = jax.jit(lambda M, b: (M.solve(b).x, M.T.solve(b).x, M.T.times(b[:, 0])))(held(A), b)
    np.testing.assert_allclose(A @ both[0], b, atol=1e-9)
    np.testing.assert_allclose(A.T @ both[1], b, atol=1e-9)
    np.testing.assert_allclose(both[2], A.T @ b[:, 0], atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["tridiagonal", "scattered"])
def test_the_pseudoinverse_of_a_singular_one(kind, dtype):
    A, b = drawn(kind) + np.eye(N), np.random.default_rng(1).standard_normal(N)
    A[4], A[:, 21] = 0.7 * A[5] + 0.6 * A[6], 0
    A[60:62], A[60:62, 60:62] = 0, 5
    keep = np.arange(N) % 10 != 9
    expected = np.linalg.pinv(A * keep * keep[:, None], rtol=1e-9) @ b
    found = least_norm_solve(held(A.astype(dtype)), b.astype(dtype), keep, np.zeros(N, dtype))
    np.testing.assert_allclose(found, expected, atol=1e-3 if dtype == "float32" else 1e-8)


def test_bad_scaling_beside_a_null_space_is_not_taken_for_one():
    rng = np.random.default_rng(2)
    A, (rows, columns) = drawn("tridiagonal") + np.eye(N), 10 ** rng.uniform(-5, 5, (2, N))
    A[4] = A[5]
    b = A @ rng.standard_normal(N)
    x = least_norm_solve(held(rows[:, None] * A * columns), rows * b, np.ones(N, bool), np.zeros(N))
    np.testing.assert_allclose(A @ (columns * x), b, atol=1e-7)


def test_the_sizes_of_a_solution_reveal_units_that_a_long_band_hides():
    rng, n = np.random.default_rng(0), 120
    band = np.abs(np.arange(n)[:, None] - np.arange(n)) <= 2
    A = band * rng.uniform(-1, 1, (n, n)) + 5 * np.eye(n)
    i, j = np.nonzero(band)

    @jax.jit
    @jax.vmap
    def solve(rows, units, b):
        matrix = Sparse.of(n, [Triplets(rows[i] * np.float32(A[i, j]) / units[j], i, j)])
        return least_norm_solve(matrix, rows * b, np.ones(n, bool), units) / units

    rows, units = np.float32(10 ** rng.uniform(-7, 7, (2, 64, n)))
    b = np.float32(rng.standard_normal((64, n)))
    np.testing.assert_allclose(solve(rows, units, b), np.linalg.solve(A, b.T).T, atol=1e-4)


def test_the_diagonal_with_known_and_with_traced_indices():
    values, rows, columns = np.arange(1.0, 6), np.array([2, 0, 1, 2, 0]), np.array([2, 1, 0, 2, 0])
    diagonal = lambda rows, columns: Sparse.of(3, [Triplets(values, rows, columns)]).diagonal()
    for fn in (diagonal, jax.jit(diagonal)):
        np.testing.assert_array_equal(fn(rows, columns), [5, 0, 5])
