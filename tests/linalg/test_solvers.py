"""The small solves and the QP, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, nnls

from jaxncp.derivatives.least_norm import least_norm_solve
from jaxncp.linalg import osqp, qp, scaling
from jaxncp.linalg.matrix import Dense

from checks import both_jacobians, slow

seeds = st.integers(0, 2**32 - 1)
never = lambda d: jnp.zeros((), bool)
active_set = jax.jit(lambda sets: qp.least_norm_point(sets, jnp.array(True), never))


@jax.jit
@jax.vmap
def solve_if_regular(entries, b):
    rows, columns = scaling.equilibrate(Dense(entries))
    x, pivot = Dense(entries).scaled(rows, columns).solve(rows * b)
    return columns * x, pivot > 1e-14


@pytest.mark.parametrize("n", [1, 5, 17, 40, 60])
def test_square_systems_are_solved_whatever_their_pivots_and_scales(n):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((8, n, n))
    A[0] = np.eye(n)[::-1]
    A *= 10 ** rng.uniform(-6, 6, (8, n, 1))
    x = rng.standard_normal((8, n))
    b = np.einsum("lij,lj->li", A, x)
    found, regular = solve_if_regular(A, b)
    assert regular.all()
    np.testing.assert_allclose(found, x, atol=1e-9)


def test_a_singular_or_nan_member_is_flagged_alone():
    A = np.random.default_rng(0).standard_normal((4, 4, 16))
    A[0, :, 3] = 2 * A[1, :, 3]
    A[2, 2, 7] = np.nan
    _, regular = solve_if_regular(np.moveaxis(A, -1, 0), np.ones((16, 4)))
    assert np.flatnonzero(~np.asarray(regular)).tolist() == [3, 7]


@pytest.mark.parametrize(("count", "n"), [(300, 6), (150, 16), *slow((5, 6), (60, 20))])
def test_the_least_norm_solve_is_the_pseudoinverse_and_so_is_its_transpose(count, n):
    rng = np.random.default_rng(0)
    rank = np.arange(n) < rng.integers(0, n + 3, (count, 1, 1))
    A = (rng.standard_normal((count, n, n)) * rank) @ rng.standard_normal((count, n, n))
    b, keep = rng.standard_normal((count, n)), rng.uniform(size=(count, n)) < 0.75
    inverse = np.linalg.pinv(A * keep[:, None] * keep[..., None], rcond=1e-12)
    scale = np.abs(inverse).max(axis=(1, 2), keepdims=True) + 1
    solve = lambda A, keep: lambda b: least_norm_solve(A, b, keep, np.zeros(n))
    each = jax.vmap(lambda A, b, keep: both_jacobians(solve(A, keep))(b))
    each = jax.jit(each)
    for units in (1.0, 1e-20, 1e20):
        for found in each(units * A, b, keep)[1:]:
            np.testing.assert_allclose(units * found / scale, inverse / scale, atol=1e-8)


def random_polyhedron(seed, m=10, n=5):
    """Small integers, so that dependent rows, degenerate vertices and empty sets are common."""
    rng = np.random.default_rng(seed)
    normals = rng.integers(-2, 3, (m, n)).astype(float)
    normals[1], normals[2] = normals[0], normals[3] + normals[4]
    offset = -normals @ rng.integers(-2, 3, n) + rng.choice([0, 0, 0, 0, 1, 1, -1], m)
    kind = rng.choice(3, m, p=[0.25, 0.6, 0.15])
    return qp.Polyhedron(normals, offset, kind == 0, kind == 1)


def as_inequalities(sets):
    used, both = sets.equality | sets.inequality, sets.equality
    rows = np.vstack([sets.normals[used], -sets.normals[both]])
    return rows, np.concatenate([-sets.offset[used], sets.offset[both]])


@given(seeds)
def test_the_qp_finds_the_least_norm_point_or_proves_that_there_is_none(seed):
    sets = random_polyhedron(seed)
    rows, floor = as_inequalities(sets)
    d, outcome = active_set(sets)
    if not linprog(np.zeros(5), -rows, -floor, bounds=(None, None)).success:
        assert outcome == qp.Outcome.EMPTY
        return
    # Lawson and Hanson's reduction of this problem to nonnegative least squares.
    stacked, target = np.vstack([rows.T, floor]), np.eye(6)[-1]
    misfit = stacked @ nnls(stacked, target)[0] - target
    assert outcome == qp.Outcome.FOUND
    np.testing.assert_allclose(d, -misfit[:-1] / misfit[-1], atol=1e-8)


def test_osqp_agrees_with_the_active_set_method():
    by_osqp = jax.jit(lambda sets: osqp.least_norm_point(sets, jnp.array(True), never))
    outcomes = set()
    for sets in map(random_polyhedron, range(30)):
        (d, outcome), (other, verdict) = active_set(sets), by_osqp(sets)
        outcomes.add(int(outcome))
        assert verdict == outcome
        if outcome == qp.Outcome.FOUND:
            np.testing.assert_allclose(other, d, atol=1e-5)
    assert outcomes == {qp.Outcome.FOUND, qp.Outcome.EMPTY}
