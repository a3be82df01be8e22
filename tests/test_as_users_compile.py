"""Each form in float32, compiled with XLA's optimiser on.

The other tests skip that. This file runs itself in a new interpreter, which has JAX's defaults.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxncp
from benchmarks.residuals import natural_map
from benchmarks.robustness.programs import Program
from benchmarks.workloads import contact_problems, convex_programs
from jaxncp import problems

from checks import lcp_residual, residual, run_python, slow

COUNT = 1001  # several blocks, of which the last overlaps


def each(solver, *data):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(solver))(*data))


def function():
    F, x0, args = problems.cubic(7, COUNT)
    x = each(lambda *args: jaxncp.solve(F, x0, args=args).x, *args)
    return residual(jax.vmap(F)(x, *args), x)


def lcp_and_gradient():
    M, q = problems.definite(13, COUNT)
    total = lambda M, q: ((x := jaxncp.solve_lcp(M, q).x).sum(), x)
    gradient, x = each(jax.grad(total, 1, has_aux=True), M, q)
    reduced = np.where((x > 0)[:, None] & (x > 0)[..., None], M, np.eye(13))
    errors = np.abs(np.vecmat(gradient, reduced) + (x > 0)).max(axis=1)
    return np.maximum(errors, lcp_residual(M, q, x))


def program():
    P, q, G, h = convex_programs(5, COUNT)
    found = each(lambda P, q, G, h: jaxncp.solve_qp(P, q, G=G, h=h), P, q, G, h)
    rest = np.zeros((0, 5)), np.zeros(0)
    posed = (Program(*a[:2], *rest, *a[2:], -np.inf, np.inf) for a in zip(P, q, G, h, strict=True))
    return [p.error(x, rest[1], z) for p, x, z in zip(posed, found.x, found.z, strict=True)]


def game():
    loss = lambda x, cost, firm: x[firm] * (cost - 9 + x[0] + x[1])
    costs = tuple(lambda x, cost, firm=firm: loss(x, cost, firm) for firm in (0, 1))
    cost = np.linspace(0, 8, COUNT)
    x = each(lambda cost: jaxncp.solve_game(costs, (0.0, 0.0), args=(cost,)).x, cost)
    return np.abs(np.array(x) - (9 - cost) / 3)


def contact(facets):
    W, b, mu = contact_problems(3, COUNT)
    r = each(lambda *data: jaxncp.solve_contact(*data, facets=facets).impulse, W, b, mu)
    errors = np.minimum(r, np.matvec(W, r) + b)[:, ::3] if facets else natural_map(W, b, mu, r)
    return np.abs(errors).max(axis=1) / np.abs(b).max(axis=1)


def sparse():
    F = lambda x, q: 3 * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0)) + q
    q = np.random.default_rng(0).standard_normal((20, 150))
    x = each(lambda q: jaxncp.solve(F, jnp.zeros(150), args=(q,), sparsity="auto").x, q)
    return residual(jax.vmap(F)(x, q), x)


def sparse_from_float32():
    """Data that XLA may compute twice, with other rounding, must not look like a wrong pattern."""

    def error(rate, volatility):
        i = np.arange(2000, dtype="float32")
        spread, drift = volatility**2 / 2 * i**2 / 100, rate / 2 * i / 100
        parts = (drift - spread)[1:], 1 + 2 * spread + rate / 100, -(spread + drift)[:-1]

        def step(old, _):
            below, diagonal, above = (part.astype(float) for part in parts)
            beside = lambda x: jnp.pad(below * x[:-1], (1, 0)) + jnp.pad(above * x[1:], (0, 1))
            F = lambda x: diagonal * x + beside(x) - old
            found = jaxncp.solve(F, old, sparsity="auto")
            return found.x, jnp.where(found.success, jnp.abs(F(found.x)).max(), 1)

        return jax.lax.scan(step, jnp.ones(len(i)), length=3)[1]

    with jax.enable_x64(True):
        data = np.random.default_rng(0).uniform(0.01, 0.1, (8, 2)).astype("float32")
        return np.array([jax.jit(error)(*pair) for pair in data])


FORMS = {fn.__name__: fn for fn in (function, lcp_and_gradient, program, game, sparse)}
FORMS |= {"sparse from float32": sparse_from_float32}
FORMS |= {"cone": lambda: contact(None), "pyramid": lambda: contact(4)}


@pytest.mark.parametrize("form", ["function", *slow(*list(FORMS)[1:])])
def test_the_answers_are_right(form):
    assert float(run_python(__file__, form)) < 1e-3


if __name__ == "__main__":
    print(np.max(FORMS[sys.argv[1]]()))
