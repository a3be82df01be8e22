"""Derivatives against finite differences and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxncp import Auto, Hybrid, NewtonMin, Polyhedral, problems, solve, solve_lcp

from checks import both_jacobians, differences, slow

INF = np.inf
(M,), _ = problems.definite(4, 1)
M = M + np.eye(4)
Q = np.array([-2.0, 1.5, -0.4, 3.0])


def outputs(solution):
    return jnp.concatenate([solution.x, solution.F, solution.G])


def lcp(p, **options):
    return solve_lcp(p["M"], p["q"], lower=p["lower"], **options)


def box(p, **options):
    F = lambda x, q: p["M"] @ x + q + 0.1 * x**3
    return solve(F, jnp.zeros(4), args=(p["q"],), lower=p["lower"], upper=p["upper"], **options)


def mixed(p, **options):
    lower = jnp.array([-INF, 0, -INF, 0.5]) + p["lower"]
    upper = jnp.array([INF, INF, 0, 0.5]) + p["lower"]
    return solve(
        lambda x: p["M"] @ jnp.sinh(x) + p["q"], Q / 9, lower=lower, upper=upper, **options
    )


def two_functions(p, **options):
    F = lambda x, p: p["M"] @ x + p["q"]
    G = lambda x, p: x + 0.2 * jnp.sin(x[::-1] * p["q"])
    return solve(F, jnp.zeros(4), G=G, args=(p,), lower=p["lower"], upper=p["upper"], **options)


DATA, unravel = ravel_pytree({"M": M, "q": Q, "lower": np.full(4, -0.1), "upper": np.full(4, 0.6)})


@pytest.mark.parametrize(
    ("form", "method"),
    [(form, Auto()) for form in (lcp, box, mixed, two_functions)]
    + slow((box, NewtonMin()), (mixed, Polyhedral()), (two_functions, Hybrid())),
)
def test_first_derivatives_of_x_f_and_g(form, method):
    fn = both_jacobians(lambda data: outputs(form(unravel(data), method=method, tol=1e-13)))
    expected = differences(lambda data: fn(data)[0], DATA)
    assert np.abs(expected[:4]).max() > 0.1
    for found in fn(DATA)[1:]:
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "inner"), [(two_functions, jax.jacrev), (lcp, jax.jacfwd)])
def test_second_derivatives_in_all_four_nestings(form, inner):
    directions = np.random.default_rng(0).standard_normal((len(DATA), 2))
    fn = lambda t: outputs(form(unravel(DATA + directions @ t), method=NewtonMin(), tol=1e-13))
    expected = differences(jax.jit(jax.jacfwd(fn)), np.zeros(2), 1e-5)
    for outer in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(outer(inner(fn)))(np.zeros(2)), expected, atol=1e-6)


@pytest.mark.slow
def test_a_hessian_through_a_dict_and_a_closure_and_nothing_for_x0():
    root = lambda p, start: solve(lambda x: {"a": x["a"] ** 3 - p}, {"a": start}).x["a"]
    assert jax.hessian(root)(8.0, 1.0) == pytest.approx(-2 / 9 * 8 ** (-5 / 3))
    assert jax.grad(root, 1)(8.0, 1.0) == 0


@pytest.mark.slow
def test_modules_integers_and_strings_in_args():
    net = eqx.nn.MLP(2, 2, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    F = lambda x, net, order, power, name, key: (
        x + 0.3 * net(x)[order] ** power - jax.random.uniform(key, (2,)) - 1
    )
    others = jnp.array([1, 0]), 2, "layer", jax.random.key(1)
    loss = lambda net: solve(F, jnp.zeros(2), args=(net, *others), tol=1e-13).x.sum()
    with_bias = eqx.filter_jit(lambda b: loss(eqx.tree_at(lambda m: m.layers[0].bias, net, b)))
    found = eqx.filter_jit(eqx.filter_grad(loss))(net).layers[0].bias
    np.testing.assert_allclose(found, differences(with_bias, net.layers[0].bias), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-4), ("float64", 1e-8)])
def test_the_wrench_on_a_table_with_four_legs(dtype, tol):
    legs = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]], dtype)

    @both_jacobians
    def wrench(data):
        load, inertia = data[:3], data[3:]
        return legs.T @ solve_lcp(legs / inertia @ legs.T, legs @ (load / inertia)).x

    for load in [(-9.8, 0, 0), (-9.8, 1, -2), (-9.8, 4.5, 3.5)]:
        for found in wrench(np.array([*load, 2, 0.7, 0.3], dtype))[1:]:
            assert found.dtype == dtype
            np.testing.assert_allclose(found[:, :3], -np.eye(3), atol=tol)
            np.testing.assert_allclose(found[:, 3:], 0, atol=30 * tol)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-4), ("float64", 1e-8)])
def test_the_wrench_in_a_batch_in_any_units_and_with_a_leg_in_the_air(dtype, tol):
    legs = np.array([[1, 1, 1], [1, 1, -1], [1, 0, 0], [1, -1, 1], [1, -1, -1]], dtype)
    gaps = np.array([0, 0, 1, 0, 0], dtype)

    def slopes(load, mass):
        forces = lambda load: solve_lcp(legs @ legs.T / mass, (legs @ load + gaps) / mass).x
        return both_jacobians(lambda load: legs.T @ forces(load))(load)[1:]

    loads = np.random.default_rng(0).uniform([-11, -3, -3], [-9, 3, 3], (64, 3)).astype(dtype)
    masses = np.repeat([1e-10, 1e-3, 1, 1e10], 16).astype(dtype)
    for found in jax.jit(jax.vmap(slopes))(loads, masses):
        np.testing.assert_allclose(found + np.eye(3), 0, atol=tol)


@pytest.mark.slow
def test_the_unique_part_of_redundant_contacts_in_a_batch():
    rng = np.random.default_rng(0)
    J, v = rng.standard_normal((100, 9, 3)), rng.standard_normal((100, 3))
    J[:, 5:] = J[:, :4]
    J[..., 0] = np.abs(J[..., 0])
    wrench = lambda J, v: J.T @ solve_lcp(J @ J.T, J @ v, tol=1e-12).x
    each = jax.jit(jax.vmap(lambda J, v: both_jacobians(lambda v: wrench(J, v))(v)))
    expected = differences(lambda shift: each(J, v + shift)[0], np.zeros(3), 1e-5)
    np.testing.assert_allclose(each(J, v)[1:], [expected] * 2, atol=1e-5)


@pytest.mark.slow
def test_a_degenerate_row_follows_f():
    x = both_jacobians(lambda p: solve_lcp([[2.0]], p[:1], lower=p[1] - 1, upper=p[1]).x)
    for upper in (0.0, 1.0):
        np.testing.assert_array_equal(x(jnp.array([0, upper]))[1:], [[[-0.5, 0]]] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("F", "G"),
    [
        (lambda x, p: jnp.stack([p[0] * jnp.sqrt(x[0]) + 1, x[1] - p[1]]), None),
        (lambda x, p: jnp.stack([jnp.sqrt(p[0] * x[0]) + 1, x[1] - p[1]]), None),
        (lambda x, p: jnp.stack([x[0] ** (p[0] / 2) + 1, x[1] - p[1]]), None),
        (lambda x, p: jnp.stack([jnp.sqrt(p[0] - 1) + 1, x[1] - p[1]]), None),
        (lambda x, p: jnp.stack([jnp.sqrt(jnp.abs(p[0] * x[0])) + 1, x[1] - p[1]]), lambda x, p: x),
        (lambda x, p: jnp.stack([jnp.sqrt(x[1] - 0.5) + 1, x[1] - p[1]]), None),
        (lambda x, p: x - p * jnp.array([0, 1]), lambda x, p: 1 + jnp.sqrt(jnp.abs(x * p))),
    ],
)
@pytest.mark.parametrize("jacobian", ["forward", "reverse"])
def test_an_infinite_slope_on_a_row_that_is_not_selected(F, G, jacobian):
    options = {"G": G, "method": NewtonMin(), "jacobian": jacobian}
    x = lambda p: solve(F, jnp.array([0.0, 0.5]), args=(p,), **options).x
    for found in both_jacobians(x)(jnp.array([1.0, 0.5]))[1:]:
        np.testing.assert_allclose(found, [[0, 0], [0, 1]], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("G", [None, lambda x, p: 2 * x], ids=["x", "own G"])
def test_a_row_with_an_infinite_slope_stays_on_its_bound(G):
    F = lambda x, p: jnp.stack([jnp.sqrt(jnp.abs(x[1] - 0.5)) + 1, x[0] + x[1] - p[0]])
    x = lambda p: solve(F, jnp.array([0.0, 0.5]), G=G, args=(p,), lower=p[1], method=NewtonMin()).x
    moved = 1 if G is None else 0.5
    for found in both_jacobians(x)(jnp.array([0.5, 0.0]))[1:]:
        np.testing.assert_allclose(found, [[0, moved], [1, -moved]], atol=1e-12)


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))


@pytest.mark.slow
def test_a_function_with_only_a_reverse_rule():
    root = lambda p, **options: solve(lambda x: cube(x) - cube(p) - 7, jnp.ones(2), **options).x
    p = jnp.array([[1.0, -3.0]] * 9)
    total = lambda p: jax.vmap(lambda p: root(p, jacobian="reverse"))(p).sum()
    value, gradient = jax.jit(jax.value_and_grad(total))(p)
    assert value == pytest.approx(18)
    np.testing.assert_allclose(gradient, [[0.25, 0]] * 9)
    with pytest.raises(TypeError, match='jacobian="reverse"'):
        root(p[0])


def test_what_the_gradient_saves_does_not_grow_with_the_step_limit():
    def saved(limit):
        x = lambda q: solve_lcp(M, q, max_steps=limit).x
        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: jax.vjp(x, Q)[1])))

    assert 0 < saved(10) == saved(10_000)


@pytest.mark.slow
def test_an_uncoupled_row_of_any_size_does_not_choose_the_active_rows():
    M = np.array([[1, 0, 0], [0, 2, 1], [0, 1, 2]], "float32")
    q = np.array([[-(10.0**k), -1, 0] for k in range(-12, 13, 3)], "float32")
    with jax.enable_x64(False):
        found = jax.vmap(jax.grad(lambda q: solve_lcp(M, q).x[1]))(q)
    np.testing.assert_allclose(found, [[0, -0.5, 0]] * len(q), atol=1e-6)


@pytest.mark.slow
def test_the_wrench_beside_an_uncoupled_unknown_of_any_size():
    legs = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1], [0, 0, 0]], "float32")

    def wrench(load, size):
        loose = jnp.eye(5, dtype="float32")[4]
        M, q = legs @ legs.T + jnp.diag(loose) / size, legs @ load + loose * load[0]
        return legs.T @ solve_lcp(M, q).x

    load, sizes = np.array([-9.8, 1, -2], "float32"), 10 ** np.arange(-9, 10, 2, dtype="float32")
    with jax.enable_x64(False):
        found = jax.vmap(jax.jacfwd(wrench), (None, 0))(load, sizes)
    np.testing.assert_allclose(found + np.eye(3), 0, atol=1e-4)
