"""Markets, games, options and high friction: each family in both precisions, by its own check."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxncp

from .. import markets, structured
from ..contact import skids
from ..kernels import make_room
from ..report import print_table, verdict
from ..residuals import affine, family_residual

Flags = tuple[np.ndarray, np.ndarray]  # for each problem, the solver's word and whether it is right


def _accepted(single: float, double: float) -> float:
    return double if jax.config.jax_enable_x64 else single  # type: ignore[attr-defined]


def spatial_markets(plants: int, cities: int, sparsity: Any, count: int, seed: int) -> Flags:
    """In units over eight decades: cold, and then from that answer after a shock."""
    drawn = markets.draw_markets(plants, cities, count, seed, np.logspace(-5, 3, count))
    solve, flags = jax.jit(functools.partial(markets.solve_market, sparsity=sparsity)), []
    for both in zip(
        zip(*drawn, strict=True), zip(*markets.shocked(drawn, seed), strict=True), strict=True
    ):
        start = {"shipment": 0 * both[0][0], "rent": 0 * both[0][1], "price": 0 * both[0][2] + 40}
        for market in map(markets.Market._make, both):
            found = solve(market, start)
            start = jax.tree.map(np.asarray, found.x)
            flags.append(
                (found.success, markets.market_error(market, start) < _accepted(1e-2, 1e-7))
            )
    return tuple(np.array(flags).T)


def bimatrix_games(n: int, tied: bool, count: int, seed: int) -> Flags:
    data = markets.bimatrix_games(n, count, seed, tied)
    found = jax.jit(jax.vmap(jaxncp.solve_lcp))(*data)
    return np.asarray(found.success), family_residual(affine, found.x, data) < _accepted(1e-3, 1e-8)


def price_competition(firms: int, count: int, seed: int) -> Flags:
    data, prices, starts = markets.draw_firms(firms, count, seed)
    found = jax.jit(jax.vmap(markets.compete))(data, starts)
    errors = np.abs(np.transpose(found.x) / prices - 1).max(axis=1)
    return np.asarray(found.success), errors < _accepted(1e-3, 1e-7)


def puts(n: int, count: int, seed: int) -> Flags:
    """Through `solve`, at rates from −2% to 10% and volatilities from 0.1% to 60%."""
    rng = np.random.default_rng(seed)
    cases = rng.uniform(-0.02, 0.1, count), 0.6 * 10 ** rng.uniform(-2.8, 0, count)
    each = lambda fn: jax.jit(lambda *cases: jax.lax.map(lambda case: fn(n, *case), cases))(*cases)
    values, solved = map(
        np.asarray, each(functools.partial(structured.put_values, as_function=True))
    )
    with jax.enable_x64(True):
        exact = np.asarray(each(structured.put_values)[0])
    return solved, np.abs(values - exact).max(axis=1) < _accepted(0.05, 1e-6)


def high_friction(family: str, count: int, seed: int) -> Flags:
    data = skids.FAMILIES[family](count, seed)
    found = jax.jit(jax.vmap(functools.partial(jaxncp.solve_contact, facets=None)))(*data)
    return np.asarray(found.success), skids.law_error(*data, found.impulse) < _accepted(1e-4, 1e-7)


def _families(count: int) -> dict[str, tuple[Callable[[int], Flags], float, float]]:
    """Each with the share to solve in float32 and in float64."""
    part, families = functools.partial, {}
    for plants, cities, sparsity, fewer in (
        (10, 15, None, 20),
        (25, 40, "auto", 40),
        (100, 200, "auto", 250),
    ):
        run = part(spatial_markets, plants, cities, sparsity, -(-count // fewer))
        families[f"spatial market, {plants} × {cities}"] = run, 0.0, 0.98
    for n, tied in itertools.product((7, 22, 40), (False, True)):
        name = f"bimatrix game, {n} strategies" + ", tied" * tied
        families[name] = part(bimatrix_games, n, tied, count), 0.995, 1.0
    for firms in (2, 5):
        families[f"logit prices, {firms} firms"] = part(price_competition, firms, count), 1.0, 1.0
    for n in (200, 2000):
        families[f"put, {n:,} points"] = part(puts, n, -(-count // 40)), 1.0, 1.0
    for name in skids.FAMILIES:
        share = 1.0 if name.startswith("one") else 0.998
        families[f"μ to 1,000: {name}"] = part(high_friction, name, 10 * count), share, share
    return families


def print_models(count: int, seed: int) -> None:
    rows = []
    for name, (run, *shares) in _families(count).items():
        solved, false, met = [], 0, True
        for double, share in enumerate(shares):
            make_room()
            with jax.enable_x64(bool(double)):
                claimed, right = run(seed)
            solved.append(f"{np.sum(claimed & right):,}")
            false += np.sum(claimed & ~right)
            met &= np.mean(claimed & right) >= share
        rows.append([name, f"{len(right):,}", *solved, false, verdict(met and not false)])
    header = ["problems", "count", "float32", "float64", "false successes", "met"]
    print_table("Models", header, rows)
