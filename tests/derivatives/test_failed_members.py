"""A failed member leaves the derivatives of what its batch shares as they would be without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jaxncp import NewtonMin, problems, solve, solve_lcp

from checks import slow

(M,), _ = problems.definite(4, 1)
M = M + np.eye(4)


@pytest.mark.parametrize(("linear", "smoothing"), [(True, 0.0), (False, 0.0), *slow((False, 0.01))])
def test_a_failed_member_adds_nothing_to_a_shared_gradient(linear, smoothing):
    q = np.random.default_rng(0).standard_normal((6, 4))
    q[1, 0], q[2, 1] = np.nan, -np.inf
    sign = np.array([1.0, 1, 1, -1, 1, 1])
    q[3] = -1e3

    def one(M, q, sign):
        if linear:
            return solve_lcp(sign * M, q, smoothing=smoothing)
        return solve(lambda x: sign * M @ x + q * (1 + x**2 / 99), np.zeros(4), smoothing=smoothing)

    def loss(M, q, sign):
        solution = jax.vmap(one, (None, 0, 0))(M, q, sign)
        return (solution.x**2 + solution.x + solution.F).sum(), solution.success

    gradient, good = jax.jit(jax.grad(loss, (0, 1), has_aux=True)), np.array([0, 4, 5])
    (by_m, by_q), success = gradient(np.abs(M), q, sign)
    np.testing.assert_array_equal(np.flatnonzero(success), good)
    (clean, _), _ = gradient(np.abs(M), np.tile(q[good], (2, 1)), np.ones(6))
    np.testing.assert_allclose(by_m, clean / 2, atol=1e-12)
    np.testing.assert_array_equal(by_q[1:4], 0)


# Members that fail by a division by zero, a nan and an infinite start, and whole groups that do.
DIVISORS = np.array([0, 2, np.nan, 4, 0, np.nan, 5, 8])
STARTS = np.array([1, 1, 1, 1, 1, 1, np.inf, 1])
GOOD = np.array([1, 3, 7])


@jax.custom_vjp
def quotient(a, b):
    return a / b


quotient.defvjp(lambda a, b: (a / b, (a, b)), lambda ab, t: (t / ab[1], -t * ab[0] / ab[1] ** 2))


def root(p, divisor, start, divide=jnp.divide, **options):
    """`p² / divisor`, with `F` added so that its derivative is taken too."""
    F = lambda x: x - divide(p**2, divisor)
    solution = solve(F, start, method=NewtonMin(), **options)
    return jnp.where(solution.success, solution.x + solution.F, 0)


def nested(fn):
    return lambda *data: jax.vmap(jax.vmap(fn))(*(a.reshape(-1, 2) for a in data)).ravel()


def on_devices(fn):
    members, mesh = PartitionSpec("batch"), Mesh(np.array(jax.devices()), ("batch",))
    return jax.shard_map(jax.vmap(fn), mesh=mesh, in_specs=members, out_specs=members)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"smoothing": 1e-20},
        {"divide": jax.checkpoint(jnp.divide)},
        {"divide": lambda a, b: quotient(a * jnp.ones_like(b), b), "jacobian": "reverse"},
    ],
    ids=["plain", "smoothing", "checkpoint", "custom_vjp"],
)
@pytest.mark.parametrize("over", [nested, on_devices])
def test_a_gradient_whatever_the_cause_of_failure(over, options):
    total = lambda p, divisors: over(lambda *own: root(p, *own, **options))(divisors, STARTS).sum()
    gradient = jax.jit(jax.grad(total))
    assert gradient(3.0, DIVISORS) == pytest.approx((6 / DIVISORS[GOOD]).sum())
    assert gradient(3.0, DIVISORS * 0) == 0


@pytest.mark.slow
@pytest.mark.parametrize("over", [on_devices, jax.vmap, nested])
def test_second_derivatives(over):
    total = lambda p, divisors: over(lambda *own: root(p, *own))(divisors, STARTS).sum()
    for outer in (jax.jacfwd, jax.jacrev):
        second = jax.jit(outer(jax.grad(total)))
        assert second(3.0, DIVISORS) == pytest.approx((2 / DIVISORS[GOOD]).sum())
        assert second(3.0, DIVISORS * 0) == 0


@pytest.mark.slow
def test_second_derivatives_of_lcps_whose_own_matrices_hold_nan():
    own = np.where(DIVISORS == 0, np.inf, DIVISORS)
    x = lambda p, own: solve_lcp((p + own)[None, None], -p[None], method=NewtonMin()).x
    total = lambda p: jax.vmap(x, (None, 0))(p, own).sum()
    finite = own[np.isfinite(own)]
    for outer in (jax.jacfwd, jax.jacrev):
        found = jax.jit(outer(jax.grad(total)))(3.0)
        assert found == pytest.approx((-2 * finite / (3 + finite) ** 3).sum())


@pytest.mark.slow
def test_the_gradient_of_each_member_with_integers_and_keys_of_its_own():
    def x(p, index, key):
        F = lambda x: x - p**2 / jnp.asarray(DIVISORS)[index] - jax.random.uniform(key)
        return solve(F, 1.0, method=NewtonMin()).x

    own = np.arange(6), jax.random.split(jax.random.key(0), 6)
    for derivative in (jax.grad, jax.jacfwd):
        found = jax.vmap(derivative(x), (None, 0, 0))(3.0, *own)
        np.testing.assert_allclose(found, [0, 3, 0, 1.5, 0, 0])


@pytest.mark.slow
def test_what_a_batch_shares_is_not_copied_for_each_member():
    def total(weights, q):
        F = lambda x, q: x + q + jnp.tanh(weights @ jnp.tile(x, 37)).reshape(-1, 2).mean(axis=0)
        each = jax.vmap(lambda q: solve(F, np.zeros(2), args=(q,), method=NewtonMin()).x)
        return each(q).sum()

    program = str(jax.make_jaxpr(jax.grad(total))(np.ones((50, 74)), np.ones((13, 2))))
    assert "[50,74]" in program
    assert "[13,50,74]" not in program
