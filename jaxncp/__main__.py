"""The demonstration: solve a batch of Cournot markets, and differentiate their total output."""

import argparse
import sys

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from . import Solution, __version__, batched, check, problems, solve
from .check.table import timed

OLD_JAX = (
    "On a CPU, batches run at half the speed or less before JAX 0.12, which needs Python 3.12."
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m jaxncp", description=__doc__)
    parser.add_argument("--markets", type=int, default=100_000, help="default: %(default)s")
    parser.add_argument("--firms", type=int, default=8, help="in each; default: %(default)s")
    parser.add_argument(
        "--check",
        nargs="?",
        const=0,
        type=int,
        metavar="COUNT",
        help="instead, check every form on this device, on so many problems with known answers",
    )
    options = parser.parse_args()
    if jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu":
        print(f"This is JAX {jax.__version__}. {OLD_JAX}")
    if options.check is not None:
        if options.check < 0:
            parser.error("--check needs a positive count, or none")
        return 0 if check.run(options.check, __version__) else 1
    if min(options.markets, options.firms) < 1:
        parser.error("--markets and --firms must be positive")
    jax.config.update("jax_enable_x64", True)
    F, x0, (costs, slopes) = problems.cournot(options.firms, options.markets)

    def equilibrium(cost: ArrayLike, slope: ArrayLike) -> Solution:
        return solve(F, x0, args=(cost, slope), tol=1e-9)

    device = jax.devices()[0].device_kind
    print(f"{options.markets:,} Cournot markets of {options.firms} firms, in float64 on {device}")
    solve_all = batched(equilibrium)
    _, first = timed(solve_all, costs, slopes)
    solution, second = timed(solve_all, costs, slopes)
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


if __name__ == "__main__":
    sys.exit(main())
