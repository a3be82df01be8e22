"""Solves and their derivatives under JAX's transformations, in any order."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxncp import (
    Auto,
    Hybrid,
    NewtonMin,
    Stage,
    compile_for,
    problems,
    solve,
    solve_contact,
    solve_lcp,
)
from jaxncp.schedule import members

from checks import lcp_residual

P = np.array([[8.0, -1.0], [27.0, 1.0], [-3.0, 64.0], [0.125, 2.0]])
ROOT = np.cbrt(np.maximum(P, 0))
SLOPE = np.where(P > 0, np.abs(P) ** (-2 / 3) / 3, 0)
FIRST_STAGE = Auto(stages=(Stage.NEWTON,))
BATCH = PartitionSpec("batch")


def root(p, **options):
    return solve(lambda x: x**3 - p, jnp.ones(2), **options).x


def value_and_slope(fn, p):
    def both(p):
        y, pull_back = jax.vjp(fn, p)
        return y, *pull_back(jnp.ones_like(y))

    return jax.jit(both)(p)


def sharded(fn, in_specs=BATCH):
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    return jax.shard_map(fn, mesh=mesh, in_specs=in_specs, out_specs=BATCH)


MAPS = {
    "vmap": jax.vmap,
    "vmap of jit": lambda fn: jax.vmap(jax.jit(fn)),
    "nested vmap": lambda fn: lambda p: jax.vmap(jax.vmap(fn))(p.reshape(2, 2, 2)).reshape(4, 2),
    "scan": lambda fn: lambda p: lax.map(fn, p),
    "cond": lambda fn: jax.vmap(lambda p: lax.cond(p[0] < 99, fn, jnp.sin, p)),
    "checkpoint": lambda fn: lambda p: lax.map(jax.checkpoint(jax.vmap(fn)), p[None])[0],
    "shard_map": lambda fn: sharded(jax.vmap(fn)),
}
COMMON = "vmap", "scan"


@pytest.mark.slow
@pytest.mark.parametrize("name", [*COMMON, *(name for name in MAPS if name not in COMMON)])
def test_a_gradient_outside_and_inside(name):
    x, outside = value_and_slope(MAPS[name](root), P)
    np.testing.assert_allclose(x, ROOT, atol=1e-8)
    np.testing.assert_allclose(outside, SLOPE, atol=1e-8)
    inside = jax.jit(MAPS[name](jax.grad(lambda p: root(p, method=FIRST_STAGE).sum())))(P)
    np.testing.assert_allclose(inside, SLOPE, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "linear", "n"), [(Auto(), False, 4), (Hybrid(), True, 16)])
def test_shard_map_with_a_shared_matrix(method, linear, n):
    (M,), q = problems.definite(n, 1)[0], np.random.default_rng(0).standard_normal((1200, n))

    def one(M, q):
        if linear:
            return solve_lcp(M, q, method=method).x
        return solve(lambda x: M @ x + q, np.zeros(n), method=method, history=True, max_steps=50).x

    each = sharded(jax.vmap(one, (None, 0)), (PartitionSpec(), BATCH))
    x, by_m = value_and_slope(lambda M: each(M, q), M)
    free = np.asarray(x > 0)
    reduced = np.where(free[:, None] & free[..., None], M, np.eye(n))
    adjoint = np.linalg.solve(reduced.swapaxes(1, 2), free[..., None] * 1.0)[..., 0]
    assert lcp_residual(M, q, x).max() < 1e-9
    np.testing.assert_allclose(by_m, -adjoint.T @ x)


@pytest.mark.slow
def test_a_user_may_forbid_implicit_promotion():
    def loss(p):
        step = solve_contact(jnp.eye(2), p, 0.5, facets=4, method=FIRST_STAGE)
        return root(p, smoothing=1e-20).sum() + 0 * step.impulse.sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.vmap(jax.grad(loss)), np.ones((300, 2))).shape == (300, 2)


@pytest.mark.slow
def test_nested_vmaps_over_different_arguments():
    M, q = problems.definite(3, 20)
    every_pair = jax.vmap(jax.vmap(solve_lcp, (None, 0)), (0, None))(M, q)
    assert lcp_residual(M[:, None], q, every_pair.x).max() < 1e-9


@pytest.mark.parametrize("count", [0, 1])
def test_the_smallest_batches(count):
    M, q = problems.definite(3, count)
    x, slope = value_and_slope(lambda q: jax.vmap(solve_lcp)(M, q).x, q)
    assert x.shape == slope.shape == (count, 3)
    assert (lcp_residual(M, q, x) < 1e-9).all()


@pytest.mark.slow
def test_one_solve_inside_the_f_of_another():
    F = lambda y, p: root(y, lower=-np.inf, method=NewtonMin()) - p
    outer = lambda p: solve(F, jnp.ones(2), args=(p,), lower=0.1, method=FIRST_STAGE).x
    p = np.array([[1.2, 1.5]] * 3)
    y, slope = value_and_slope(jax.vmap(outer), p)
    np.testing.assert_allclose(y, p**3, rtol=1e-7)
    np.testing.assert_allclose(slope, 3 * p**2, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Auto(), Hybrid()], ids=repr)
def test_a_member_does_not_depend_on_its_neighbours(method):
    hard, easy = problems.skew(8, 400), problems.definite(8, 400)
    M, q = map(np.concatenate, zip(hard, easy, strict=True))
    order = np.random.default_rng(0).permutation(800)
    one = jax.jit(lambda M, q: solve_lcp(M, q, method=method))
    whole, shuffled = jax.vmap(one)(M, q), jax.vmap(one)(M[order], q[order])
    np.testing.assert_allclose(whole.x[order], shuffled.x, rtol=1e-9, atol=1e-9)
    assert np.mean(whole.steps[order] == shuffled.steps) > 0.99
    for i in range(0, 800, 40):
        np.testing.assert_allclose(one(M[i], q[i]).x, whole.x[i], rtol=1e-7, atol=1e-7)


@pytest.fixture
def accelerator(monkeypatch):
    """The strategy of a GPU, with chunks of 1,024 at n = 4."""
    monkeypatch.setattr(members, "ACCELERATOR_ENTRIES", 2**14)
    with compile_for("gpu"):
        yield


@pytest.mark.slow
def test_the_accelerator_strategy_on_a_cpu(accelerator):
    M, q = problems.definite(4, 3000)
    M[::10], q[::10] = problems.friction(4, 300)
    M[5], q[5] = -np.eye(4), -1
    x, slope = value_and_slope(lambda q: jax.vmap(solve_lcp)(M, q).x, q)
    assert np.flatnonzero(~(lcp_residual(M, q, x) < 1e-8)).tolist() == [5]
    free = np.asarray(x[1] > 0)
    expected = -np.linalg.solve(M[1][np.ix_(free, free)].T, np.ones(free.sum()))
    np.testing.assert_allclose(slope[1][free], expected)


@pytest.mark.slow
def test_solve_and_gradient_export_for_accelerators_without_callbacks(accelerator):
    def loss(M, q):
        two = solve(lambda x: M @ x + q, q, G=jnp.sinh)
        return (two.x + solve_contact(M, q, 0.5, facets=4).impulse).sum()

    M, q = (a.astype("float32") for a in problems.definite(4, 1000))
    export = jax.export.export(jax.jit(jax.vmap(jax.grad(loss))), platforms=["cuda", "tpu"])
    text = export(M, q).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not any("callback" in name or "lapack" in name for name in targets)
