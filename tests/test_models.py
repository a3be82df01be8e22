"""Models that users bring, each judged by the check that the robustness benchmark has for it."""

import jax
import pytest

from benchmarks import structured
from benchmarks.robustness import models

from checks import slow


@pytest.mark.parametrize(
    ("plants", "cities", "sparsity"), [(25, 40, "auto"), *slow((10, 15, None), (3, 4, None))]
)
def test_spatial_markets_in_any_unit_cold_and_after_a_shock(plants, cities, sparsity):
    claimed, right = models.spatial_markets(plants, cities, sparsity, 5, seed=1)
    assert claimed.all() and right.all()


@pytest.mark.parametrize(("n", "double"), [(7, False), *slow((22, True), (40, False))])
def test_bimatrix_games_of_any_shape(n, double):
    for tied in (False, True):
        with jax.enable_x64(double):
            claimed, right = models.bimatrix_games(n, tied, 300, seed=1)
        assert claimed.all() and right.all()


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("n", [2000, *slow(200)])
def test_a_put_as_a_function_at_any_rate_and_volatility(n):
    claimed, right = models.puts(n, 8, seed=1)
    assert claimed.all() and right.all()


@pytest.mark.slow
def test_the_vega_of_that_put_in_float32():
    price = lambda volatility, kind: structured.put_values(2000, 0.06, volatility, kind)[0][720]
    with jax.enable_x64(False):
        vega = float(jax.jit(jax.grad(lambda volatility: price(volatility, True)))(0.2))
    exact = jax.jit(lambda volatility: price(volatility, False))
    assert vega == pytest.approx(float(exact(0.2001) - exact(0.1999)) / 2e-4, rel=0.003)
