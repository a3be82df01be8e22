"""A slope that is not finite gives `nan` where a derivative depends on it, and nowhere else.

Most of these tests differentiate at a known solution, and so compile no solve.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxncp import NewtonMin, solve
from jaxncp.derivatives.implicit import with_derivatives
from jaxncp.derivatives.shield import evaluated
from jaxncp.intake.flatten import general_problem
from jaxncp.intake.tracing import trace
from jaxncp.problem import Point

from checks import both_jacobians, slow

INF, NAN = np.inf, np.nan


def at_solution(F, x, G=None, lower=-INF, upper=INF, jacobian="forward", sparsity=None, ok=True):
    problem, _ = general_problem(F, x, G, (), lower, upper, jacobian, sparsity)
    point = jax.lax.stop_gradient(Point(problem.x0, *problem.functions.values(problem.x0)))
    return with_derivatives(problem, point, jnp.asarray(ok))


def size(s):
    """`|s|`, whose slope at zero JAX computes as `0 · ∞`."""
    return jnp.sqrt(s**2)


@jax.custom_vjp
def same(x):
    return x


same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))

WAYS = {
    "dense": {},
    "reverse": {"jacobian": "reverse"},
    "sparse": {"sparsity": "auto"},
    "sparse reverse": {"sparsity": "auto", "jacobian": "reverse"},
    "own G": {"G": lambda x: 2 * x},
}
EACH_WAY = pytest.mark.parametrize("way", [*list(WAYS)[:2], *slow(*list(WAYS)[2:])])


@EACH_WAY
def test_an_undefined_slope_in_x_spoils_the_unknowns_that_depend_on_it(way):
    def x(a):
        F = lambda s: jnp.stack([0.005 * s[0] + s[0] * size(s[0]), s[1] - s[0], 2 * s[2]]) - a
        return at_solution(F, np.zeros(3), **WAYS[way]).x

    for found in both_jacobians(x)(np.zeros(3))[1:]:
        assert np.isnan(found[:2, 0]).all()
        np.testing.assert_allclose(found[2], [0, 0, 0.5])


@EACH_WAY
def test_an_undefined_slope_in_the_data_spoils_only_the_derivative_in_that_datum(way):
    def x(p):
        F = lambda x: x - jnp.cbrt(p[0]) ** 3 - jnp.sqrt(p[1]) - jnp.linalg.norm(p[2:4]) - 3 * p[4]
        return at_solution(F, np.zeros(1), **WAYS[way]).x

    for found in both_jacobians(x)(np.zeros(5))[1:]:
        np.testing.assert_allclose(found, [[NAN, NAN, NAN, NAN, 3]])


def test_with_only_a_reverse_rule():
    def x(p):
        F = lambda x: same(jnp.stack([jnp.cbrt(x[0]) ** 3 - p[0], x[1] - size(p[1]) - 3 * p[2]]))
        return at_solution(F, np.zeros(2), jacobian="reverse").x

    found = jax.jit(jax.jacrev(x))(np.zeros(3))
    assert np.isnan(found[0, 0])
    np.testing.assert_allclose(found[1], [0, NAN, 3])


@pytest.mark.parametrize(
    "options",
    [
        {"upper": np.array([0, INF])},
        {"G": lambda x: 2 * x, "jacobian": "reverse"},
        *slow({}, {"upper": np.array([0, INF]), "sparsity": "auto"}),
    ],
)
def test_an_infinite_slope_in_an_entry_that_stays_on_its_bound(options):
    def x_and_f(a):
        F = lambda x: jnp.stack([x[0] + 1, jnp.sqrt(x[0]) + 2 * x[1] - a[0]])
        return jnp.concatenate(at_solution(F, np.array([0.0, 1]), lower=0.0, **options)[:2])

    for found in both_jacobians(x_and_f)(np.array([2.0]))[1:]:
        np.testing.assert_allclose(found[:, 0], [0, 0.5, 0, 0], atol=1e-12)


def test_an_undefined_slope_in_a_held_row_spoils_only_its_own_f():
    def x_and_f(p):
        F = lambda x: jnp.stack([size(x[1] - 1) + 1, x[1] - p[0], size(p[1]) + 1])
        return jnp.concatenate(at_solution(F, np.array([0.0, 1, 0]), lower=0.0)[:2])

    for found in both_jacobians(x_and_f)(np.array([1.0, 0]))[1:]:
        np.testing.assert_allclose(found[:3], [[0, 0], [1, 0], [0, 0]])
        np.testing.assert_allclose([found[3, 0], *found[4], *found[5]], [NAN, 0, 0, 0, NAN])


def test_a_member_with_an_undefined_slope_spoils_no_other():
    def x(scale, a, ok):
        F = lambda s: scale * s * size(s) - a - size(a)
        return at_solution(F, jax.lax.stop_gradient(jnp.sqrt(2 * a))[None], ok=ok).x[0]

    loss = lambda scale, a, ok, weights: jax.vmap(x, (None, 0, 0))(scale, a, ok) @ weights
    gradient, a = jax.jit(jax.grad(loss, (0, 1))), np.array([0.0, 2])
    yes, second = np.ones(2, bool), np.array([False, True])
    np.testing.assert_allclose(gradient(1.0, a, yes, 1.0 * yes)[1], [NAN, 0.5])
    for ok, weights in ((second, yes), (yes, second)):  # it has failed, or the loss leaves it out
        np.testing.assert_allclose(np.hstack(gradient(1.0, a, ok, 1.0 * weights)), [-1, 0, 0.5])


def test_the_costs_of_a_game():
    def costs(p):
        program, _ = trace(lambda x: jnp.stack([x + size(p[0]), x * p[1]]), 2.0)
        return evaluated(program, 2.0, jnp.asarray(True))

    for found in both_jacobians(costs)(np.zeros(2))[1:]:
        np.testing.assert_allclose(found, [[NAN, 0], [0, 2]])


@pytest.mark.usefixtures("float32")
def test_through_a_solve():
    root = lambda a: solve(lambda s: 0.005 * s + s * size(s) - a, a, method=NewtonMin()).x
    slope = jax.jit(jax.grad(root))
    assert np.isnan(slope(0.0)) or slope(0.0) == pytest.approx(200)
    assert slope(1.005) == pytest.approx(1 / 2.005, rel=1e-4)


def test_a_batch_that_is_sharded_explicitly():
    root = lambda p: evaluated(trace(lambda x: jnp.sqrt(x * p), 1.0)[0], 1.0, np.True_)
    with jax.set_mesh(jax.make_mesh((4,), ("batch",), (jax.sharding.AxisType.Explicit,))):
        p = jax.device_put(np.array([0.0, 1, 4, 16]), jax.P("batch"))
        found = jax.jit(jax.grad(lambda p: jax.vmap(root)(p).sum()))(p)
    np.testing.assert_allclose(found, [NAN, 1 / 2, 1 / 4, 1 / 8])
