"""`smoothing=κ` leaves x exact, and takes derivatives on the central path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, fsolve

from jaxncp import problems, solve, solve_lcp

from checks import both_jacobians, differences

INF, KAPPA = np.inf, 0.05
OFFSETS = np.array([-30, -2, -0.1, 0, 0.1, 2, 30])


@jax.jit
def value_and_slope(q, lower, upper):
    x = lambda q: solve_lcp([[2.0]], q[None], lower=lower, upper=upper, smoothing=KAPPA).x[0]
    return jax.vmap(jax.value_and_grad(x))(q)


@pytest.mark.parametrize(("sign", "bounds"), [(1, (0.0, INF)), (-1, (-INF, 0.0))])
def test_one_bound_against_the_closed_form(sign, bounds):
    x, slope = value_and_slope(sign * OFFSETS, *bounds)
    np.testing.assert_allclose(sign * x, np.maximum(-OFFSETS / 2, 0), atol=1e-12)
    # (2x + q) x = κ
    np.testing.assert_allclose(
        slope, (OFFSETS / np.sqrt(OFFSETS**2 + 8 * KAPPA) - 1) / 4, rtol=1e-6
    )


def test_two_bounds_against_the_barrier_equation():
    x, slope = value_and_slope(OFFSETS, -0.5, 1.0)
    np.testing.assert_allclose(x, np.clip(-OFFSETS / 2, -0.5, 1), atol=1e-12)
    path = lambda x, q: 2 * x + q - KAPPA / (x + 0.5) + KAPPA / (1 - x)
    y = np.array([brentq(path, -0.5 + 1e-12, 1 - 1e-12, (q,)) for q in OFFSETS])
    np.testing.assert_allclose(
        slope, -1 / (2 + KAPPA / (y + 0.5) ** 2 + KAPPA / (1 - y) ** 2), 1e-6
    )


def test_equations_and_fixed_rows_are_not_smoothed():
    np.testing.assert_allclose(value_and_slope(OFFSETS, -INF, INF)[1], -0.5)
    np.testing.assert_array_equal(value_and_slope(OFFSETS, 1.0, 1.0)[1], 0)


@pytest.mark.slow
@pytest.mark.parametrize("own_g", [False, True])
def test_several_unknowns_and_their_bounds(own_g):
    (M,), (q,) = problems.definite(3, 1)
    G = (lambda x: 2 * x) if own_g else None
    data = np.concatenate([q, np.zeros(3)])

    def central(data):
        x_at = lambda log_gap: (np.exp(log_gap) + data[3:]) / (1 + own_g)
        path = lambda u: M @ x_at(u) + data[:3] - KAPPA * np.exp(-u)
        return x_at(fsolve(path, np.zeros(3), xtol=1e-13))

    x = lambda p: solve(lambda x: M @ x + p[:3], q * 0, G=G, lower=p[3:], smoothing=KAPPA).x
    for found in both_jacobians(x)(data)[1:]:
        np.testing.assert_allclose(found, differences(central, data, 1e-5), atol=1e-6)


@pytest.mark.slow
def test_pushing_a_box_that_is_not_yet_touched():
    def miss(hand, smoothing):  # the box stands at 1, and should end at 1.5
        return (1 + solve(lambda push: 1 + push - hand, 0.0, smoothing=smoothing).x - 1.5) ** 2

    gradient = jax.jit(jax.grad(miss))
    assert gradient(jnp.array(0.0), 0.0) == 0
    hand = jnp.array(0.0)
    for _ in range(300):
        hand -= 0.5 * gradient(hand, 0.02)
    assert hand == pytest.approx(1.5, abs=1e-6)
