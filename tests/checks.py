"""What the tests judge by. None of it uses the solver."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def slow(*cases):
    """Further cases of a test, which each compile a program. Plain `make test` leaves them out."""
    as_values = lambda case: case if isinstance(case, tuple) else (case,)
    return [pytest.param(*as_values(case), marks=pytest.mark.slow) for case in cases]


def residual(f, g, lower=0.0, upper=np.inf):
    """‖H‖∞ over the last axis, in float64; nan if anything is."""
    f, g = np.asarray(f, float), np.asarray(g, float)
    return np.abs(np.minimum(g - lower, np.maximum(g - upper, f))).max(axis=-1, initial=0)


def lcp_residual(M, q, x, lower=0.0, upper=np.inf):
    x = np.asarray(x, float)
    with np.errstate(invalid="ignore", over="ignore"):
        return residual((np.asarray(M, float) @ x[..., None])[..., 0] + q, x, lower, upper)


def enumerate_lcp(M, q):
    """Every solution with a regular basis."""
    found = []
    for basis in itertools.product([False, True], repeat=len(q)):
        rows = np.array(basis)
        block = M[np.ix_(rows, rows)]
        if np.linalg.matrix_rank(block) == len(block):
            x = np.zeros(len(q))
            x[rows] = np.linalg.solve(block, -q[rows])
            found += [x] * bool(lcp_residual(M, q, x) < 1e-9)
    return found


def random_contacts(dim, contacts, count, freedoms):
    rng = np.random.default_rng(0)
    J = rng.standard_normal((count, contacts * dim, freedoms))
    J[:, ::dim, 0] = np.abs(J[:, ::dim, 0]) + 2  # all can separate
    b = np.einsum("bij,bj->bi", J, rng.standard_normal((count, freedoms)))
    return J @ J.swapaxes(1, 2), b, rng.uniform(0.1, 0.8, (count, contacts))


def differences(fn, at, step=1e-6):
    """The Jacobian by central differences, with the axes of `at` last."""
    at = np.asarray(at, float)
    moves = step * np.eye(at.size).reshape(at.size, *at.shape)
    columns = np.stack([(fn(at + h) - fn(at - h)) / (2 * step) for h in moves], axis=-1)
    return columns.reshape(columns.shape[:-1] + at.shape)


def both_jacobians(fn):
    """The value of a function of a vector, and its Jacobian in forward and in reverse mode."""

    @jax.jit
    def compiled(at):
        value, push_forward = jax.linearize(fn, at)
        (reverse,) = jax.vmap(jax.linear_transpose(push_forward, at))(
            jnp.eye(len(value), dtype=value.dtype)
        )
        return value, jax.vmap(push_forward, 0, 1)(jnp.eye(len(at), dtype=at.dtype)), reverse

    return compiled


def run_python(*arguments):
    """What a new interpreter prints, without the settings of the tests. It must succeed."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment["PYTHONPATH"] = str(ROOT)
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
