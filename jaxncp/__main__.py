"""The demonstration: solve a batch of Cournot markets, and differentiate their total output."""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from . import Solution, batched, problems, solve


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m jaxncp", description=__doc__)
    parser.add_argument("--markets", type=int, default=100_000, help="default: %(default)s")
    parser.add_argument("--firms", type=int, default=8, help="in each; default: %(default)s")
    options = parser.parse_args()
    if min(options.markets, options.firms) < 1:
        parser.error("--markets and --firms must be positive")
    jax.config.update("jax_enable_x64", True)
    F, x0, (costs, slopes) = problems.cournot(options.firms, options.markets)

    def equilibrium(cost: ArrayLike, slope: ArrayLike) -> Solution:
        return solve(F, x0, args=(cost, slope), tol=1e-9)

    device = jax.devices()[0].device_kind
    print(f"{options.markets:,} Cournot markets of {options.firms} firms, in float64 on {device}")
    solve_all = batched(equilibrium)
    _, first = _timed(solve_all, costs, slopes)
    solution, second = _timed(solve_all, costs, slopes)
    x = solution.x
    worst = jnp.abs(jnp.minimum(x, jax.vmap(F)(x, costs, slopes))).max()
    print(f"  solved          {int(solution.success.sum()):,} of {options.markets:,}")
    print(f"  worst residual  {worst:.2e}, recomputed from x")
    print(f"  compile time    {max(first - second, 0):.1f} s")
    print(f"  speed           {options.markets / second:,.0f} problems per second")

    def mean_output(tax: float) -> jax.Array:
        return jax.vmap(equilibrium)(costs + tax, slopes).x.sum(axis=1).mean()

    gradient = jax.jit(jax.grad(mean_output))(0.0)
    moved = [solve_all(costs + tax, slopes).x.sum(axis=1).mean() for tax in (1e-4, -1e-4)]
    print("The change of a market's mean output with a tax on each unit")
    print(f"  gradient        {gradient:.6f}")
    print(f"  by differences  {(moved[0] - moved[1]) / 2e-4:.6f}")
    return 0 if solution.success.all() else 1


def _timed(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(fn(*args)), time.perf_counter() - start


if __name__ == "__main__":
    sys.exit(main())
