"""The least-norm solve in float32, on matrices `B C` whose factors give the pseudoinverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxncp.derivatives.least_norm import least_norm_solve

pytestmark = pytest.mark.slow


@jax.jit
@jax.vmap
def solve(A, b):
    return least_norm_solve(A, b, jnp.ones(len(b), bool), jnp.zeros_like(b))


def orthonormal(rng, n, rank):
    return np.linalg.qr(rng.standard_normal((n, rank)))[0]


def graded(rng, n, rank):
    return orthonormal(rng, n, rank) * np.logspace(0, -3, rank), orthonormal(rng, n, rank).T


def in_mixed_units(rng, n, rank):
    B = 10 ** rng.uniform(-1.5, 1.5, (n, 1)) * orthonormal(rng, n, (rank + 1) // 2)
    return B, B.T


def with_repeated_rows(rng, n, rank):
    """The copies of a row share its units, which are up to six decades from the others'."""
    copied = np.append(np.arange(rank), rng.integers(0, rank, n - rank))
    B = np.diag(10 ** rng.uniform(-3, 3, rank))[copied] * rng.uniform(0.5, 2, (n, 1))
    G = rng.standard_normal((rank, 2 * rank + 2))
    return B, G @ G.T @ B.T


def chain(rng, n, rank):
    springs = np.diff(np.eye(n), axis=0) * rng.uniform(0.5, 2, (n - 1, 1))
    return springs.T, springs


def hidden_from_pivots(rng, n, rank):
    """The null vector fades to the last columns, so that no one pivot need be very small."""
    null = rng.standard_normal((1, n))
    null[0, -2:] *= 1e-3, 1e-4
    return orthonormal(rng, n, n - 1), np.linalg.svd(null)[2][1:]


def draw(family, count, n):
    rng = np.random.default_rng(0)
    factors = [family(rng, n, rng.integers(1, n)) for _ in range(count)]
    b = rng.standard_normal((count, n))
    x = [np.linalg.pinv(C) @ np.linalg.pinv(B) @ b for (B, C), b in zip(factors, b, strict=True)]
    return np.array([B @ C for B, C in factors]), b, np.array(x)


def assert_near(found, x):
    assert (np.abs(found - x).max(axis=1) <= 1e-2 * np.abs(x).max(axis=1)).all()


sizes = pytest.mark.parametrize(("count", "n"), [(500, 8), (200, 24), (20, 100)])


@sizes
@pytest.mark.parametrize(
    "family", [graded, in_mixed_units, with_repeated_rows, chain, hidden_from_pivots]
)
def test_the_rank_is_found_and_the_norm_is_least(family, count, n):
    A, b, x = draw(family, count, n)
    assert_near(solve(np.float32(A), np.float32(b)), x)


@sizes
def test_a_block_in_huge_units_leaves_no_rounding_in_another(count, n):
    block, b, x = draw(graded, count, n // 2)
    A, order = np.zeros((count, n, n)), np.random.default_rng(1).permutation(n)
    A[:, : n // 2, : n // 2], A[:, n // 2 :, n // 2 :] = block, 1e12 * block[::-1]
    b = np.hstack([b, 1e24 * b[::-1]])
    found = solve(np.float32(A[:, order][..., order]), np.float32(b[:, order]))
    small, huge = np.split(found[:, order.argsort()], 2, axis=1)
    assert_near(small, x)
    assert_near(huge, 1e12 * x[::-1])


def test_many_right_hand_sides_as_in_a_large_jacobian():
    A = draw(with_repeated_rows, 40, 15)[0]
    A /= np.sqrt(np.einsum("bii,bjj->bij", A, A))
    b = np.random.default_rng(2).standard_normal((720, 40, 15))
    found = jax.jit(jax.vmap(solve, (None, 0)))(A, b)
    expected = np.einsum("bij,kbj->kbi", np.linalg.pinv(A, 1e-10), b)
    np.testing.assert_allclose(found, expected, atol=1e-8)
