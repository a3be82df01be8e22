"""The counts of right answers, failures and false successes, beside their targets."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...kernels import make_room
from ...report import print_table, verdict
from .catalogue import FAMILIES, MODELS, TARGETS
from .harness import GUISES, STARTS, Trials, run, run_family

DTYPES = "float32", "float64"
_NOTE = (
    "A cell counts solved/failed/false. A success is false if an unknown is off by more than 1%. "
    "The worst error is that of any success. The target is no false success."
)


def print_outside(count: int, seed: int, texts: Sequence[str], dtypes: Sequence[str]) -> None:
    """Run the models and families whose names hold one of the texts.

    A family has `count / 2` members, and a model `count / 50` solves for each start and guise.
    """
    if names := matching(MODELS, texts):
        _print_models(names, dtypes, -(-count // 50), seed)
    for group in TARGETS:
        if names := [name for name in matching(FAMILIES, texts) if name.startswith(group)]:
            _print_families(group, names, dtypes, -(-count // 2), seed)


def matching(names: Iterable[str], texts: Sequence[str]) -> list[str]:
    """The names that hold one of the texts, or all of them if there is no text."""
    return [name for name in names if not texts or any(text in name for text in texts)]


def _print_models(names: list[str], dtypes: Sequence[str], count: int, seed: int) -> None:
    rows = []
    for dtype in dtypes:
        found = {}
        for name in names:
            make_room()
            found[name] = run(name, dtype, count, seed)
        for name, trials in _with_total(found).items():
            outcomes = _outcomes(trials)
            parts = [trials.start_kind == start for start in STARTS]
            parts += [trials.guise == guise for guise in GUISES]
            cells = [outcomes[:, part] for part in parts] + [outcomes]
            counts = ["/".join(map(str, cell.sum(axis=1))) for cell in cells]
            rows.append([name, dtype, *counts, _worst(trials), verdict(not trials.false.any())])
    header = ["model", "dtype", *STARTS, *GUISES, "all", "worst error", "met"]
    print_table("Models from other fields", header, rows, _NOTE)


def _print_families(
    group: str, names: list[str], dtypes: Sequence[str], count: int, seed: int
) -> None:
    rows = []
    for dtype in dtypes:
        make_room()
        found = {name: run_family(name, dtype, count, seed) for name in names}
        for name, trials in _with_total(found).items():
            solved, failed, false = _outcomes(trials).sum(axis=1)
            needed = int(np.ceil(TARGETS[group] * len(trials.right)))
            target, met = f"≥ {needed}, none false", verdict(solved >= needed and not false)
            rows.append([name, dtype, solved, failed, false, _worst(trials), target, met])
    header = ["problems", "dtype", "solved", "failed", "false", "worst error", "target", "met"]
    print_table(f"Families: {group}", header, rows)


def _with_total(found: dict[str, Trials]) -> dict[str, Trials]:
    """Add an entry that joins all of the trials. Only its fields of shape (m,) have a meaning."""
    joined = (np.concatenate(field, axis=None) for field in zip(*found.values(), strict=True))
    return found | {"all": Trials(*joined)}


def _outcomes(trials: Trials) -> np.ndarray:
    return np.array([trials.success & trials.right, ~trials.success, trials.false])


def _worst(trials: Trials) -> str:
    return f"{trials.error[trials.success].max():.1e}" if trials.success.any() else ""
