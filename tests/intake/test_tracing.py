"""Eager calls compile once, and yet always answer the problem at hand."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxncp import NewtonMin, batched, solve, solve_contact, solve_game, solve_lcp
from jaxncp.derivatives.shield import evaluated
from jaxncp.intake.tracing import trace

TARGET = 1.0


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **details):
        if "backend_compile" in event:
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
@pytest.mark.parametrize(
    "root",
    [
        lambda v: solve_lcp([[1.0]], [-v], tol=1e-9 * v).x[0],
        lambda v: solve(lambda x, p: x - p, 0.0, args=(v,), upper=10 * v).x,
        lambda v: solve(lambda x: x - v, v / 2).x,
        lambda v: solve(lambda x: x - int(v), 0.0).x,
        lambda v: solve(lambda x: jax.nn.relu(x) + x - np.full(2, 2 * v), np.ones(2)).x[0],
        lambda v: solve(lambda x: jnp.where(x > 0, x - v, -v), 0.5).x,
        lambda v: solve(lambda x, p: x - p, 0.0, args=(int(v),), smoothing=v).x,
        lambda v: solve_contact(np.eye(2), [-v, 0], 0.1 * v).impulse[0],
        lambda v: jax.grad(lambda p: solve(lambda x: x - v * p, 0.0).x)(1.0),
        lambda v: solve(lambda x: lax.cond(x > -v, lambda: x - v, lambda: x), 0.0).x,
        lambda v: solve(lambda x: lax.fori_loop(0, 2, lambda _, y: y - v / 2, x), 0.0).x,
        lambda v: (
            solve(lambda x: x - lax.while_loop(lambda k: k < int(v), lambda k: k + 1, 0), 0.0).x
        ),
        lambda v: (
            solve(lambda x: lax.scan(lambda y, a: (y - a * v, y), x, np.full(2, 0.5))[0], 0.0).x
        ),
        lambda v: solve(jax.checkpoint(lambda x: x - v), 0.0).x,
        lambda v: solve(jax.jit(lambda x: x - np.full(2000, v)[:2]), np.zeros(2)).x[0],
        lambda v: solve_lcp(np.eye(int(v)), np.full(int(v), -v)).x.tolist()[0],
    ],
)
def test_new_values_do_not_recompile(root):
    with compilations() as first:
        assert root(1.0) == pytest.approx(1)
    with compilations() as later:
        found = [float(root(v)) for v in (2.0, 3.0)]
    assert found == pytest.approx([2, 3]) and not later, (first, later)


def test_the_listener_hears_a_compilation():
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert seen


def test_a_rebound_global_and_an_array_changed_in_place(monkeypatch):
    offset = np.zeros(2)
    F = lambda x: x - TARGET - offset
    assert solve(F, jnp.zeros(2)).x[0] == pytest.approx(1)
    monkeypatch.setitem(globals(), "TARGET", 5.0)
    assert solve(F, jnp.zeros(2)).x[0] == pytest.approx(5)
    offset += 2
    assert solve(F, jnp.zeros(2)).x[0] == pytest.approx(7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x**k - 2.0**k * k**k,
        lambda k: lambda x: x - jnp.arange(0.0, 20.0, 2.0)[k],
        lambda k: lambda x: jax.lax.fori_loop(0, k, lambda _, y: y - 2, x),
        lambda k: lambda x: jax.lax.cond(x > -9, lambda: x - 2.0 * k, lambda: x),
        lambda k: jax.jit(lambda x: x - np.array([2.0 * k, 0]).sum()),
    ],
)
def test_functions_that_differ_in_any_part_are_not_confused(make):
    for k in (1, 2, 3):
        assert solve(make(k), 1.0, lower=-np.inf, method=NewtonMin()).x == pytest.approx(2 * k)


def with_rule(inner):
    wrapped = jax.custom_jvp(inner)
    wrapped.defjvp(lambda x, t: (inner(*x), t[0]))
    return wrapped


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 2000])
@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize(
    "wrap",
    [
        jax.jit,
        lambda f: jax.jit(jax.checkpoint(jax.jit(f))),
        lambda f: lambda x: lax.cond(x[0] > -9, jax.jit(f), lambda x: x, x),
        lambda f: with_rule(jax.jit(f)),
    ],
)
def test_the_constants_of_a_jitted_f_are_never_stale(wrap, library, size):
    for k in (1.0, 2.0):
        c = library.asarray(np.resize([k, 10 * k], size))
        F = wrap(lambda x, c=c: x - (c + 0 * x[0])[:2])
        np.testing.assert_allclose(solve(F, np.zeros(2), method=NewtonMin()).x, [k, 10 * k])


def test_a_large_constant_is_passed_on_as_it_is():
    c = jnp.ones(10_000)
    program, _ = trace(jax.jit(lambda x: x - c), c)
    assert any(value is c for value in program.values)


def identity_with_slope(k, mode):
    if mode == "forward":
        s = jax.custom_jvp(lambda p: p)
        s.defjvp(lambda p, t: (p[0], k * t[0]))
    else:
        s = jax.custom_vjp(lambda p: p)
        s.defvjp(lambda p: (p, None), lambda _, t: (k * t,))
    return s


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("outer", [lambda f: f, jax.jit])
def test_a_custom_rule_is_never_stale(mode, outer):
    for k in (1.0, -1.0):
        s, t = identity_with_slope(k, mode), identity_with_slope(2 + k / 2, mode)
        F = lambda x, p, s=s, t=t: t(x) - s(p)
        root = lambda p, F=F: solve(F, 3.0, args=(p,), jacobian=mode, method=NewtonMin()).x
        assert outer(jax.grad(root))(3.0) == pytest.approx(k / (2 + k / 2))


def test_batched_traces_again_under_other_settings():
    seen = []
    fn = batched(lambda x: seen.append(jax.config.jax_default_matmul_precision) or x @ x)
    for precision in ("highest", "default", "highest"):
        with jax.default_device(jax.devices()[0]), jax.default_matmul_precision(precision):
            fn(np.ones((64, 2)))
    assert seen == ["highest", "default"]


def with_relu(p):
    F = lambda x: x + jax.nn.relu(x) + jax.nn.softplus(x) - jnp.log1p(jnp.exp(x)) - 2 * p
    return solve(F, 0.5, method=NewtonMin()).x


def cost_with_relu(p):
    cost = lambda x: (x - p) ** 2 + jax.nn.relu(p)
    return solve_game(cost, 0.5, method=NewtonMin()).costs


@pytest.mark.slow
@pytest.mark.parametrize(
    "one",
    [
        jax.grad(with_relu),
        lambda p: jax.vmap(with_relu)(np.full(2, p))[0] / p,
        jax.grad(cost_with_relu),
    ],
)
def test_a_transformation_outside_jit_compiles_a_custom_rule_once(one):
    assert one(1.0) == pytest.approx(1)
    with compilations() as later:
        assert one(2.0) == pytest.approx(1)
    assert not later


def with_curvature(k):
    """The identity, whose rules claim a slope of 1 and a second derivative of k."""
    slope, s = jax.custom_jvp(lambda p: jnp.ones_like(p)), jax.custom_jvp(lambda p: p)
    slope.defjvp(lambda p, t: (slope(*p), k * t[0]))
    s.defjvp(lambda p, t: (s(*p), slope(*p) * t[0]))
    return s


@pytest.mark.slow
def test_rules_that_differ_only_in_a_higher_derivative_are_not_confused():
    def value(k, p):
        return evaluated(trace(with_curvature(k), p)[0], p, np.True_)

    for k in (1.0, 2.0):
        assert jax.grad(value, 1)(k, 3.0) == 1
        assert jax.grad(jax.grad(value, 1), 1)(k, 3.0) == k
        assert jax.hessian(value, 1)(k, 3.0) == k
