"""The paper's lemmas on directions, with ties and near-ties forced."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxncp import Hybrid, Polyhedral
from jaxncp.linalg import qp
from jaxncp.linalg.matrix import Dense
from jaxncp.passes.paper import directions, kinks
from jaxncp.passes.state import RUNNING
from jaxncp.problem import Jacobians

N = 5
seeds = st.integers(0, 2**32 - 1)
taus = st.sampled_from([0.0, 1e-7, 0.3, np.inf])
ties = st.sampled_from("FG")
direction = jax.jit(lambda *a: directions.direction(*a, directions.least_norm), static_argnums=0)
solve_whole = jax.jit(lambda sets: qp.least_norm_point(sets, jnp.array(True), lambda d: False))


class Case:
    """Values and slopes at a point. Some rows have an upper bound, or two bounds."""

    def __init__(self, seed, ties, *, bounds=True):
        self.rng = rng = np.random.default_rng(seed)
        kind = rng.integers(3, size=N) * bounds
        self.lower, self.upper = np.choose(kind, [0, -np.inf, -1]), np.choose(kind, [np.inf, 0, 1])
        self.g = rng.integers(-12, 13, N) / 4
        gap = self.g - np.where(kind == 2, np.sign(self.g + 0.1), 0)
        self.f = gap + rng.choice([0, 0, 2.0**-30, -(2.0**-30), 0.25, -0.25, 2, -2], N)
        self.jf, self.jg = rng.standard_normal((2, N, N)) + 3 * np.eye(N)
        self.jacobians = Jacobians(*(Dense(jnp.asarray(j)) for j in (self.jf, self.jg)))
        values = (self.f, self.g, self.lower, self.upper)
        self.sides = kinks.sides(*(jnp.asarray(v) for v in values), ties)
        self.h = np.minimum(self.g - self.lower, np.maximum(self.g - self.upper, self.f))
        self.merit = self.h @ self.h / 2

    def slope(self, d):
        """θ'(x; d), from the directional derivatives of max and min."""
        df, dg = self.jf @ d, self.jg @ d
        above, below = self.g - self.lower, self.g - self.upper
        inner = np.maximum(below, self.f)
        of_inner = np.select([below > self.f, below < self.f], [dg, df], np.maximum(df, dg))
        return self.h @ np.select(
            [above < inner, above > inner], [dg, of_inner], np.minimum(dg, of_inner)
        )

    def linearised(self, tau, d):
        return (
            self.sides,
            kinks.near_negative_kink(self.sides, tau),
            *self.jacobians.times(d),
        )

    def rho(self, tau, d):
        return np.asarray(kinks.rho(*self.linearised(tau, d)))

    def direction(self, method):
        way = direction(method, self.sides, self.jacobians, jnp.array(True))
        return np.asarray(way.d) if way.status == RUNNING else None


@given(seeds, taus, ties)
def test_lemma_2_5_the_index_sets_are_the_partition_of_2_14(seed, tau, side):
    case = Case(seed, side, bounds=False)
    f, g = case.f, case.g
    near = (f < 0) & (g < 0) & ((np.abs(f - g) < tau) | (f == g))
    kink = kinks.near_negative_kink(case.sides, tau)
    sets = directions.polyhedron(case.sides, kink, case.jacobians)
    (on_f, on_g), (inequalities, _) = (np.reshape(m, (2, N)) for m in sets[2:])
    assert (on_f.astype(int) + on_g + inequalities == 1).all()
    np.testing.assert_array_equal(inequalities, near)
    np.testing.assert_array_equal(on_f, ~near & ((f < g) | (f == g) & (side == "F")))


@given(seeds, ties)
def test_the_sides_give_the_min_map_for_any_bounds(seed, side):
    case = Case(seed, side)
    np.testing.assert_array_equal(case.sides.h, case.h)


@given(seeds, ties)
def test_proposition_2_4_the_plain_polyhedral_direction_descends(seed, side):
    case = Case(seed, side)
    d = case.direction(Polyhedral(kink_tol=0))
    assert d is None or case.slope(d) <= -2 * case.merit + 1e-9


@given(seeds, taus, ties)
def test_proposition_2_6_rho_bounds_the_slope_of_any_direction(seed, tau, side):
    case = Case(seed, side)
    d = case.rng.standard_normal(N)
    assert case.slope(d) <= -(1 - case.rho(tau, d)) @ case.h**2 + 1e-9


@given(seeds, taus, ties)
def test_corollary_2_7_the_secure_direction_has_no_positive_rho(seed, tau, side):
    case = Case(seed, side)
    if (d := case.direction(Polyhedral(kink_tol=tau))) is not None:
        assert (case.rho(tau, d) * case.h**2 <= 1e-9).all()
        assert case.slope(d) <= -2 * case.merit + 1e-9


@given(seeds, taus, ties)
def test_corollary_2_8_an_inexact_direction_has_rho_within_eta(seed, tau, side):
    case, eta = Case(seed, side), 0.9
    if (d := case.direction(Polyhedral(kink_tol=tau, inexact=True))) is not None:
        assert ((case.rho(tau, d) - eta) * case.h**2 <= 1e-9).all()
        assert case.slope(d) <= -2 * (1 - eta) * case.merit + 1e-9


@given(seeds, ties)
def test_the_hybrid_direction_passes_2_19(seed, side):
    case = Case(seed, side)
    d = case.direction(Hybrid(kink_tol=0.3))
    assert d is None or case.slope(d) <= -2 * (1 - 0.9) * case.merit + 1e-9


def test_the_cases_have_kinks_and_directions_so_that_the_above_say_something():
    cases = [Case(seed, "G") for seed in range(50)]
    assert sum(kinks.near_negative_kink(case.sides, 0).any() for case in cases) > 10
    assert sum(case.direction(Polyhedral(kink_tol=np.inf)) is not None for case in cases) > 45


def test_the_inexact_test_stops_the_qp_short_of_the_least_norm_point():
    cases = [Case(seed, "G") for seed in range(50)]
    exact, rough = (Polyhedral(kink_tol=np.inf, inexact=flag) for flag in (False, True))
    pairs = [(c.direction(exact), c.direction(rough)) for c in cases]
    assert any(np.linalg.norm(b) < 0.99 * np.linalg.norm(a) for a, b in pairs if a is not None)


@given(seeds, st.sampled_from([0, 3, 16, 25]), st.booleans())
@settings(max_examples=30)
def test_eliminating_the_equations_leaves_the_direction_as_it_is(seed, count, singular):
    n, rng = 40, np.random.default_rng(seed)
    M, (x, f) = rng.standard_normal((n, n)) + 9 * np.eye(n), rng.standard_normal((2, n))
    x[:count] = f[:count] = -1
    if singular:  # two equal equations, which may disagree
        M[-1], x[-2:], f[-2:] = M[-2], 9, (-1, -1 - seed % 2)
    sides = kinks.sides(*(jnp.asarray(v) for v in (f, x, 0 * x, 0 * x + np.inf)), "G")
    jacobians = Jacobians(Dense(jnp.asarray(M)), None)
    way = direction(Polyhedral(), sides, jacobians, jnp.array(True))
    whole = directions.polyhedron(sides, kinks.near_negative_kink(sides, 1e-7), jacobians)
    d, outcome = solve_whole(whole)
    assert (
        (way.status == RUNNING) == (outcome == qp.Outcome.FOUND) == (not singular or seed % 2 == 0)
    )
    if outcome == qp.Outcome.FOUND:
        np.testing.assert_allclose(way.d, d, atol=1e-9)
