"""Equations beside bounds, in any order and with either sign."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxncp import solve, solve_lcp
from jaxncp.intake.options import for_bounds, gather
from jaxncp.methods.options import AUTO

from checks import slow

FORMS = {
    "matrix": lambda M, q, lower: solve_lcp(M, q, lower=lower),
    "function": lambda M, q, lower: solve(lambda x: M @ x + q, 0 * q, lower=lower),
    "own G": lambda M, q, lower: solve(lambda x: M @ x + q, 0 * q, G=lambda x: 2 * x, lower=lower),
}

ARRANGEMENTS = [
    np.eye(3)[list(order)] * signs
    for order in itertools.permutations(range(3))
    for signs in itertools.product([1, -1], repeat=3)
]


@pytest.mark.parametrize("form", ["matrix", *slow("function", "own G")])
def test_every_arrangement_of_the_equations_gives_the_same_answer(float32, form):
    """Braess's network (1968), and a linear program of the same size."""
    roads = np.array([[1, 1, 0, 0, 0], [-1, 0, 1, 0, -1], [0, -1, 0, 1, 1]])
    rng = np.random.default_rng(0)
    A, costs = rng.normal(size=(3, 5)), rng.uniform(1, 5, 5)
    b = A @ rng.random(5)
    programs = [
        (np.diag([1, 10, 10, 1, 1]), [50, 0, 0, 50, 10], roads, [6, 0, 0], [2, 4, 4, 2, 2]),
        (np.zeros((5, 5)), costs, A, b, linprog(costs, A_eq=A, b_eq=b).x),
    ]
    lower = np.r_[np.zeros(5), [-np.inf] * 3]
    solved = jax.jit(jax.vmap(lambda M, q: FORMS[form](M, q, lower)))
    for P, c, A, b, expected in programs:
        M = [np.block([[P, -A.T], [T @ A, np.zeros((3, 3))]]) for T in ARRANGEMENTS]
        found = solved(jnp.array(M), jnp.array([np.r_[c, -T @ b] for T in ARRANGEMENTS]))
        np.testing.assert_allclose(found.x[:, :5], np.tile(expected, (48, 1)), atol=1e-4)
        assert found.success.all()


def test_only_bounds_that_may_hold_both_kinds_of_row_compile_the_extra_pass():
    options = gather(2, np.dtype(float), AUTO, None, None, 0.0, False, False)
    is_mixed = lambda lower, upper: for_bounds(options, lower, upper).mixed
    zero, far = np.zeros(2), np.full(2, np.inf)
    assert is_mixed(np.array([0, -np.inf]), far) and is_mixed(-far, np.array([np.inf, 0]))
    assert not is_mixed(zero, far) and not is_mixed(-far, far)
    traced = lambda bound: (is_mixed(bound, far), is_mixed(bound, bound), is_mixed(zero, bound))
    assert jax.jit(traced)(zero) == (True, True, False)
