"""Model predictive control beside DAQP and qpax, and elastic rows beside hard ones, in float64."""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxncp
from jaxncp.problems.example import Floats

from ..report import figure, print_table, verdict
from ..timing import Timing, ahead_of_time, race
from ..workloads import control_programs, convex_programs


def as_rows(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    identity = np.eye(lower.shape[1])
    return np.tile(np.r_[identity, -identity], (len(lower), 1, 1)), np.c_[upper, -lower]


def with_bounds(P: Any, q: Any, A: Any, b: Any, lower: Any, upper: Any, **options: Any) -> Any:
    return jaxncp.solve_qp(P, q, A, b, lower=lower, upper=upper, **options)


def by_daqp(rows: bool, *programs: Floats) -> Timing:
    """By the time that it reports for setting up and solving."""
    import daqp

    runs = []
    for P, q, A, b, *box in zip(*programs, strict=True):
        G, low, high = (box[0], np.full(len(box[1]), -1e30), box[1]) if rows else (A[:0], *box)
        sense = np.r_[np.zeros(len(high)), np.full(len(b), 5)].astype("int32")
        limits = np.r_[high, b], np.r_[low, b], sense
        runs.append(daqp.solve(P, q, np.r_[G, A], *limits, primal_tol=1e-10))
    seconds = sum(run[3]["setup_time"] + run[3]["solve_time"] for run in runs)
    return Timing(seconds, 0.0, np.array([run[0] for run in runs]))


def print_control(count: int, repeats: int) -> None:
    import qpax

    *data, lower, upper = control_programs(count)
    forms = {
        "bounds": (with_bounds, (lower, upper), 3),
        "rows": (jaxncp.solve_qp, as_rows(lower, upper), 4),
    }
    interior = jax.vmap(functools.partial(qpax.solve_qp_primal, solver_tol=1e-9))
    rows = []
    for name, (solve, box, most) in forms.items():
        x_of = lambda *data, solve=solve: solve(*data).x
        shared = lambda b, fn=x_of, box=box: fn(*(a[0] for a in data[:3]), b, *(a[0] for a in box))
        runners = {
            "ours": ahead_of_time(jax.vmap(x_of), *data, *box),
            "shared": ahead_of_time(jax.vmap(shared), data[3]),
        }
        if name == "rows":
            runners["qpax"] = ahead_of_time(interior, *data, *box)
        runs = race(runners, repeats)
        peer = min(
            (by_daqp(name == "rows", *data, *box) for _ in range(3)), key=lambda t: t.seconds
        )
        micros = lambda run: figure(1e6 * run.seconds / count) if run else ""
        ratio, error = (
            runs["ours"].seconds / peer.seconds,
            np.abs(runs["ours"].output - peer.output).max(),
        )

        # The next step starts from the state that this one has reached.
        first, b = jax.jit(jax.vmap(solve))(*data, *box), data[3].copy()
        b[:, :4] = -np.matvec(data[2][:, 4:8, :4], first.x[:, :4])
        again = jax.jit(jax.vmap(lambda start, *data, fn=solve: fn(*data, warm_start=start).steps))
        cold, warm = (again(start, *data[:3], b, *box).mean() for start in (None, first))
        times = map(micros, (runs["ours"], runs["shared"], peer, runs.get("qpax")))
        met = verdict(ratio <= most and error < 1e-6 and warm <= cold / 2)
        rows.append([name, *times, figure(ratio), f"≤ {most}", f"{cold:.1f}", f"{warm:.1f}", met])
    header = ["the box as", "µs", "with shared matrices", "DAQP", "qpax", "over DAQP", "target"]
    print_table("A double integrator over ten steps", [*header, "steps, cold", "warm", "met"], rows)


def print_elastic(count: int, repeats: int) -> None:
    def x_of(penalty: Any, P: Any, q: Any, G: Any, h: Any) -> jax.Array:
        return jaxncp.solve_qp(P, q, G=G, h=h, penalty=penalty).x

    rows, hard, elastic = [], jax.vmap(functools.partial(x_of, None)), jax.vmap(x_of)
    for n in (4, 8, 16, 32):
        data = convex_programs(n, count)
        runners = {p: ahead_of_time(elastic, np.full(count, p), *data) for p in (1e3, 1.0)}
        first, *others = race({0.0: ahead_of_time(hard, *data)} | runners, repeats).values()
        ratios = [run.seconds / first.seconds for run in others]
        rows.append(
            [
                n,
                figure(1e6 * first.seconds / count),
                *map(figure, ratios),
                verdict(ratios[0] <= 1.3),
            ]
        )
    header = ["n", "µs with hard rows", "penalty 1,000, over that", "penalty 1", "met"]
    print_table("Elastic rows", header, rows, "The target is 1.3 where no row is broken.")


def main() -> None:
    """Print the chosen tables."""
    tables = {"control": print_control, "elastic": print_elastic}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.control", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    parser.add_argument("--count", type=int, default=256, help="in a batch (default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=5, help="the best of so many runs counts")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        tables[name](options.count, options.repeats)


if __name__ == "__main__":
    main()
