"""Eager calls compile once, and yet always answer the problem at hand."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxncp import NewtonMin, solve, solve_contact, solve_lcp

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
