"""What the solver solves: LCP and contact files, published models and random families.

It prints the default method's figures beside their targets, unless --methods leaves that out.
"""

import argparse
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

import jaxncp

from ..minima import print_minima
from ..report import print_table, verdict
from . import models, outside, programs, soundness, suites
from .suites import Method, Outcome, Suite

SECTIONS = (
    *("lcp", "contact", "published", "structured", "families", "float32"),
    *("qp", "models", "outside", "minima", "soundness"),
)
METHODS: dict[str, Method] = {
    "NewtonMin": jaxncp.NewtonMin(),
    "Polyhedral": jaxncp.Polyhedral(),
    "Hybrid": jaxncp.Hybrid(),
    "Auto": jaxncp.Auto(),
}
_CRITERION = (
    f"Solved means a recomputed residual of at most {suites.TOLERANCE:g}, or in float32, "
    f"{suites.FLOAT32_TOLERANCE:g}."
)

Results = dict[Suite, list[Outcome]]


def main() -> None:
    """Run the chosen problem sets and print their tables."""
    options = _parse_arguments()
    jax.config.update("jax_enable_x64", True)
    chosen = _choose_suites(options)
    methods = METHODS if options.methods == [] else options.methods or ["Auto"]
    results = {name: run(chosen, METHODS[name], options.tol) for name in methods}
    if options.methods is not None:
        print_comparison(results)
    if chosen and "Auto" in results:
        print_figures(results["Auto"])
        print_failures(results["Auto"])
    if options.qp and "qp" in (options.only or SECTIONS):
        programs.print_programs(options.qp, options.seed)
    if "models" in (options.only or SECTIONS):
        models.print_models(options.count, options.seed)
    if "outside" in (options.only or SECTIONS):
        dtypes = [options.dtype] if options.dtype else outside.DTYPES
        outside.print_outside(options.count, options.seed, options.model, dtypes)
    if "minima" in (options.only or SECTIONS):
        print_minima(2 * options.count, options.seed)
    if "soundness" in (options.only or SECTIONS):
        print_soundness(options.draws, options.seed)


def print_soundness(draws: int, seed: int) -> None:
    """False successes, false failures and wrong gradients on problems with a known answer."""
    rows: list[list[object]] = []
    for dtype in ("float32", "float64"):
        totals = np.zeros(5, int)
        for kind, share in soundness.SHARES.items():
            jax.clear_caches()
            count = math.ceil(share * draws)
            found = [count, *(flags.sum() for flags in soundness.examine(kind, count, dtype, seed))]
            totals += found
            rows.append([dtype, kind, *(f"{number:,}" for number in found), ""])
        solvable = sum(s * draws for k, s in soundness.SHARES.items() if "infeasible" not in k)
        met = totals[1] == totals[3] == 0 and totals[2] <= solvable / 2000
        rows.append([dtype, "all", *(f"{number:,}" for number in totals), verdict(met)])
    header = ["dtype", "problems", "count", "false successes", "false failures", "wrong gradients"]
    note = "The target is no false success or wrong gradient, and one false failure in 2,000."
    print_table("Known answers", [*header, "gradients checked", "met"], rows, note)


def run(chosen: Sequence[Suite], method: Method, tol: float | None) -> Results:
    """Solve every set with one method."""
    return {suite: suite.run(method, tol) for suite in chosen}


def print_figures(results: Results) -> None:
    """The count solved beside its target, and how many of those each stage finished."""
    rows = []
    for suite, outcomes in results.items():
        solved = sum(outcome.solved for outcome in outcomes)
        if suite.target is None:
            target, met = "fail, x finite", all(o.finite and not o.claimed for o in outcomes)
        else:
            needed = math.ceil(suite.target * len(outcomes))
            target, met = f"≥ {needed}", solved >= needed
        false = sum(outcome.false_success for outcome in outcomes)
        stages = Counter(outcome.stage for outcome in outcomes if outcome.solved)
        by_stage = (stages[stage] for stage in jaxncp.Stage)
        rows.append([suite.name, len(outcomes), solved, target, verdict(met), false, *by_stage])
    header = ["problems", "count", "solved", "target", "met", "false successes"]
    header += [f"by {stage.name.lower()}" for stage in jaxncp.Stage]
    print_table("The default method", header, rows, _CRITERION)
    print(f"False successes in all: {_false_successes(results)}\n")


def print_failures(results: Results) -> None:
    """Every problem left unsolved, grouped by name and status."""
    rows = []
    for suite, outcomes in results.items():
        groups: dict[tuple[str, int], list[float]] = {}
        for outcome in outcomes:
            if not outcome.solved:
                groups.setdefault((outcome.label, outcome.status), []).append(outcome.residual)
        for (label, status), residuals in groups.items():
            name = jaxncp.Status(status).name
            rows.append([suite.name, label, name, len(residuals), f"{max(residuals):.1e}"])
    if rows:
        print_table("Not solved", ["problems", "name", "status", "count", "worst residual"], rows)


def print_comparison(columns: Mapping[str, Results]) -> None:
    """The count solved, with a column for each method."""
    rows: list[list[object]] = []
    for suite, outcomes in next(iter(columns.values())).items():
        solved = [sum(o.solved for o in results[suite]) for results in columns.values()]
        rows.append([suite.name, len(outcomes), *solved])
    rows.append(["false successes", "", *map(_false_successes, columns.values())])
    print_table("Solved by each method", ["problems", "count", *columns], rows, _CRITERION)


def _false_successes(results: Results) -> int:
    return sum(outcome.false_success for outcomes in results.values() for outcome in outcomes)


def _choose_suites(options: argparse.Namespace) -> list[Suite]:
    sections = options.only or SECTIONS
    chosen = []
    if "lcp" in sections and options.lcp:
        chosen += suites.file_suites(options.lcp, options.max_size, options.seed)
    if "contact" in sections and options.contact:
        chosen.append(suites.contact_suite(options.contact))
    if "published" in sections:
        chosen += suites.published_suites(options.seed)
    if "structured" in sections:
        chosen += suites.structured_suites(options.count, options.seed)
    if "families" in sections:
        chosen += suites.family_suites(options.count, options.seed)
    if "float32" in sections:
        chosen += suites.float32_suites(options.count, options.seed)
    return chosen


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.robustness", description=__doc__)
    add = parser.add_argument
    add("--lcp", type=Path, metavar="FOLDER", help=".npz files with M and q; INDEX.tsv is optional")
    add("--contact", type=Path, metavar="FOLDER", help=".npz files with W, b and mu")
    add("--qp", type=Path, metavar="FOLDER", help="folders of .npz files, each a quadratic program")
    add("--max-size", type=int, metavar="N", help="skip LCP files with more unknowns than this")
    add("--only", nargs="+", choices=SECTIONS, help="the problem sets to run (default: all)")
    add("--methods", nargs="*", choices=METHODS, help="compare these methods (all, if none named)")
    add("--count", type=int, default=1000, help="problems in each family (default: %(default)s)")
    add("--tol", type=float, help="to ask for in float64 (default: the solver's own)")
    add("--draws", type=int, default=10**6, help="with a known answer, in each precision")
    add("--seed", type=int, default=0, help="for families, renumbering and scattering")
    add("--model", nargs="+", default=[], metavar="TEXT", help="in outside, names with this text")
    add("--dtype", choices=outside.DTYPES, help="in outside, one precision (default: both)")
    options = parser.parse_args()
    if options.model or options.dtype:
        options.only = options.only or ["outside"]
    for text in options.model:
        if not outside.matching([*outside.MODELS, *outside.FAMILIES], [text]):
            parser.error(f"--model: no model or family has {text!r} in its name")
    for name, folder in (("lcp", options.lcp), ("contact", options.contact), ("qp", options.qp)):
        if folder and not any(folder.rglob("*.npz")):
            parser.error(f"--{name}: there are no .npz files in {folder}")
        if name in (options.only or ()) and not folder:
            parser.error(f"--only {name} needs --{name} FOLDER")
    if min(options.count, options.draws) < 1:
        parser.error("--count and --draws must be positive")
    return options


if __name__ == "__main__":
    main()
