"""Peak host memory of one large LCP and of a long stream of small problems. Linux only.

Each measurement runs in a fresh process. It samples anonymous resident memory, which leaves out
the pages of mapped files: the system takes those back whenever it needs them.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxncp
from jaxncp import problems

from ..report import figure, print_table, verdict
from ..residuals import affine, family_residual
from .usage import STATUS, in_fresh_process, watch

SECTIONS = ("dense", "stream")
TOLERANCE = 1e-9
_STREAM_SIZE = 8
_STREAM_LIMIT = 2e9
_PARAMETERS = ("cost.npy", "slope.npy")
# Problems generated or checked at a time, so that the benchmark itself stays small.
_BLOCK = 100_000


def main() -> None:
    """Run the chosen measurements and print their tables."""
    options = _parse_arguments()
    if "dense" in options.only:
        print_table(
            "One dense LCP",
            ["n", "solved", "residual", "seconds", "peak MB", "solve's MB", "in n × n matrices"],
            [in_fresh_process(dense_row, n) for n in options.sizes],
            "The peak is that of the whole process, and the solve's share is the rise above the "
            "compiled program and its input. Growth as n² keeps the last column level.",
        )
    if "stream" in options.only:
        with tempfile.TemporaryDirectory() as folder:
            write_markets(Path(folder), options.count)
            row = in_fresh_process(stream_row, Path(folder), options.chunk_size)
        header = ["problems", "chunk", "unsolved", "seconds", "input MB", "output MB"]
        print_table(
            f"Cournot markets at n = {_STREAM_SIZE}, streamed from mapped files",
            [*header, "peak MB beyond them", f"under {_megabytes(_STREAM_LIMIT)} MB"],
            [row],
            "The peak includes Python, JAX and the compiler; the time includes compiling.",
        )


def dense_row(n: int) -> list[object]:
    """Solve one definite LCP."""
    M, q = (array[0] for array in problems.definite(n, 1))
    inputs = jax.block_until_ready(jax.device_put((M, q)))
    solve = jax.jit(lambda M, q: jaxncp.solve_lcp(M, q, tol=TOLERANCE).x).lower(*inputs).compile()
    x, usage = watch(lambda: solve(*inputs))
    residual = float(family_residual(affine, x, (M, q)))
    rise = usage.peak - usage.before
    outcome = [f"{n:,}", verdict(residual <= TOLERANCE), f"{residual:.1e}", figure(usage.seconds)]
    return [*outcome, _megabytes(usage.peak), _megabytes(rise), figure(rise / M.nbytes)]


def write_markets(folder: Path, count: int) -> None:
    """Store the parameters of `count` markets, in float32 to halve the files."""
    shape = (count, _STREAM_SIZE)
    files = [np.lib.format.open_memmap(folder / f, "w+", np.float32, shape) for f in _PARAMETERS]
    for start in range(0, count, _BLOCK):
        block = problems.cournot(_STREAM_SIZE, min(_BLOCK, count - start), seed=start)
        for file, values in zip(files, block.args, strict=True):
            file[start : start + _BLOCK] = values
    for file in files:
        file.flush()


def stream_row(folder: Path, chunk_size: int) -> list[object]:
    """Solve the stored markets in float64, a chunk at a time."""
    F, x0, _ = problems.cournot(_STREAM_SIZE, 1)
    inputs = [np.load(folder / name, mmap_mode="r") for name in _PARAMETERS]
    solve = jaxncp.batched(
        lambda *args: jaxncp.solve(F, x0, args=args, tol=TOLERANCE).x, chunk_size=chunk_size
    )
    x, usage = watch(lambda: solve(*inputs))
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(x), _BLOCK))
    unsolved = sum(
        np.sum(family_residual(F, x[block], [array[block] for array in inputs]) > TOLERANCE)
        for block in blocks
    )
    beyond = usage.peak - x.nbytes
    sizes = map(_megabytes, [sum(array.nbytes for array in inputs), x.nbytes, beyond])
    outcome = [f"{len(x):,}", f"{chunk_size:,}", f"{unsolved:,}", figure(usage.seconds)]
    return [*outcome, *sizes, verdict(beyond < _STREAM_LIMIT)]


def _megabytes(size: float) -> str:
    return figure(size / 1e6)


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="sections to run")
    add("--sizes", nargs="+", type=int, default=[500, 1000, 2000], metavar="N", help="dense sizes")
    add("--count", type=int, default=10_000_000, help="problems to stream (default: %(default)s)")
    add("--chunk-size", type=int, default=65_536, help="problems at a time (default: %(default)s)")
    options = parser.parse_args()
    if min(options.count, options.chunk_size, *options.sizes) < 1:
        parser.error("--sizes, --count and --chunk-size must be positive")
    if not STATUS.exists():
        parser.error(f"this benchmark reads {STATUS}, which only Linux has")
    return options


if __name__ == "__main__":
    main()
