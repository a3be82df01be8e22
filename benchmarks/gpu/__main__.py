"""Compile batches for a GPU that is not there, and report what XLA makes of them. Nothing runs.

It needs the extra `gpu-compile`, and XLA's description of the device as a text proto.
"""

import argparse
import collections
import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

import jaxncp
from jaxncp import problems

from .. import peers
from ..report import figure, print_table, verdict
from ..residuals import affine
from ..workloads import Workload, draw
from .hlo import one_step

FAMILIES = {"definite": problems.definite, "cubic": problems.cubic, "cournot": problems.cournot}
SMALL, LARGE = 1024, 100_000
_MOST = collections.defaultdict(lambda: 10, {("cubic", "solve"): 4, ("definite", "solve"): 6})
"""The targets for the time to compile, over that of Optimistix."""


class Compiled(NamedTuple):
    seconds: float
    input_bytes: int
    temporary_bytes: int
    text: str


def main() -> None:
    """Print a row for each program, and the ratios that have targets."""
    options = _parse_arguments()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    description = options.device.read_text()
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    sharding = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "gpu"), jax.P())
    rows: list[list[object]] = []
    ratios: list[list[object]] = []
    for name in options.families:
        workload = draw(FAMILIES[name], options.size, 1).astype("float32")
        build = functools.partial(_compile, workload, sharding)
        theirs = functools.partial(peers.optimistix_newton, workload.F, 1e-4, workload.x0)
        peer = min(build(theirs, LARGE).seconds for _ in range(2))
        solve = functools.partial(_solve, workload)
        gradient = jax.grad(lambda *args, f=solve: (f(*args) ** 2).sum(), range(len(workload.args)))
        for what, fn in (("solve", solve), ("gradient", gradient)):
            found = {count: build(fn, count) for count in options.counts}
            for count, (seconds, given, temporary, text) in found.items():
                sizes = figure(given / 1e6), figure(temporary / 1e6)
                rows.append([name, what, f"{count:,}", figure(seconds), *sizes, *one_step(text)])
            if {SMALL, LARGE} <= found.keys():
                large = found[LARGE]
                values = large.seconds / peer, large.seconds / found[SMALL].seconds
                values += (large.temporary_bytes / large.input_bytes,)
                cells = (
                    f"{figure(v)} {verdict(v <= most)}"
                    for v, most in zip(values, (_MOST[name, what], 1.5, 6), strict=True)
                )
                ratios.append([name, what, figure(peer), *cells])
    header = ["problems", "program", "count", "seconds", "input MB", "temporary MB"]
    title = (
        f"Compiled for {options.device.stem}: n = {options.size}, float32, JAX {jax.__version__}"
    )
    print_table(title, [*header, "kernels a step", "round trips a step"], rows)
    header = ["problems", "program", "Optimistix's seconds", "over those"]
    header += [f"over {SMALL:,} (≤ 1.5)", "temporary over input (≤ 6)"]
    print_table(f"Ratios at {LARGE:,}", header, ratios)


def _solve(workload: Workload, *args: jax.Array) -> Any:
    if workload.F is affine:
        return jaxncp.solve_lcp(*args).x
    return jaxncp.solve(workload.F, workload.x0, args=args).x


def _compile(workload: Workload, sharding: Any, fn: Callable[..., Any], count: int) -> Compiled:
    """From empty caches, with tracing."""
    types = [
        jax.ShapeDtypeStruct((count, *a.shape[1:]), a.dtype, sharding=sharding)
        for a in workload.args
    ]
    jax.clear_caches()
    start = time.perf_counter()
    with jaxncp.compile_for("gpu"):
        compiled = jax.jit(jax.vmap(fn)).lower(*types).compile()
    seconds = time.perf_counter() - start
    given = sum(math.prod(like.shape) * like.dtype.itemsize for like in types)
    return Compiled(
        seconds, given, compiled.memory_analysis().temp_size_in_bytes, compiled.as_text()
    )


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    add = parser.add_argument
    add("device", type=Path, metavar="DEVICE.txtpb", help="one of XLA's GPU specifications")
    add("--families", nargs="+", choices=FAMILIES, default=["definite", "cubic"])
    add("--counts", nargs="+", type=int, default=[SMALL, LARGE, 1_000_000], metavar="N")
    add("--size", type=int, default=16, help="unknowns (default: %(default)s)")
    options = parser.parse_args()
    if not options.device.is_file():
        parser.error(f"there is no file {options.device}")
    return options


if __name__ == "__main__":
    main()
