"""Drive each model with random controls, in float32, beside `mjx.step` with the model's options."""

import argparse
import functools
from pathlib import Path

import jax
import mujoco
import numpy as np
from mujoco import mjx

from ..report import figure, print_table
from ..timing import ahead_of_time, forget_compilations, race
from .models import MODELS
from .runs import Track, depths_and_slips, draw, ours, rollout, theirs

LANDED, SHORT = 60, 10
"""The steps before the rollout that is differentiated, and its own."""

MEASURED = 16
"""The rollouts of a batch on which the C engine measures penetration and slip."""


def gradient_errors(model: mujoco.MjModel, count: int) -> np.ndarray:
    """Of the final pose in the velocity just after landing, against differences in float64."""
    pose = lambda placed, *start: rollout(ours, placed, *start).qpos[-1].sum()
    single, (qpos, qvel, controls) = mjx.put_model(model), draw(model, count, LANDED + SHORT, 1)
    track = jax.jit(jax.vmap(functools.partial(rollout, ours, single)))(qpos, qvel, controls)
    state = track.qpos[:, LANDED], track.qvel[:, LANDED - 1]
    start = *(np.asarray(a, float) for a in state), controls[:, LANDED:]
    found = np.asarray(jax.jit(jax.vmap(jax.grad(functools.partial(pose, single), 1)))(*start))
    with jax.enable_x64(True):
        double = jax.jit(jax.vmap(functools.partial(pose, mjx.put_model(model))))
        at = lambda move: np.asarray(double(start[0], start[1] + move, start[2]))
        exact = np.stack([(at(h) - at(-h)) / 2e-5 for h in 1e-5 * np.eye(model.nv)], axis=1)
    return np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)


def compared(model: mujoco.MjModel, count: int, steps: int) -> tuple[list[str], float, float]:
    """The cells of a row, and our times to run and to compile over those of MJX."""
    forget_compilations()
    placed, drawn = mjx.put_model(model), draw(model, count, steps, 0)
    batch = lambda step: jax.vmap(functools.partial(rollout, step, placed))
    runs = race({step: ahead_of_time(batch(step), *drawn) for step in (ours, theirs)}, 2)
    columns = []
    for run in runs.values():
        depths, slips = depths_and_slips(model, Track(*(a[:MEASURED] for a in run.output)))
        contact = 1e3 * np.median(depths), 1e3 * np.quantile(depths, 0.99), 1e3 * np.median(slips)
        columns.append([*contact, 1e6 * run.seconds / (count * steps), run.compile_seconds])
    failed = f"{np.sum(~runs[ours].output.solved):,} of {count * steps:,}"
    cells = ["; ".join(map(figure, pair)) for pair in zip(*columns, strict=True)]
    return [failed, *cells], *np.divide(columns[0][-2:], columns[1][-2:])


def main() -> None:
    """Print a row for each model and size of batch."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rollouts", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="of models in XML (default: three of our own)")
    add("--only", nargs="+", metavar="NAME", help="these models, by the stem of their file")
    add("--count", type=int, nargs="+", default=[64], help="rollouts in a batch (default: 64)")
    add("--steps", type=int, default=200, help="in each (default: %(default)s)")
    add("--gradients", action="store_true", help="check those of a short rollout too")
    options, spec = parser.parse_args(), mujoco.MjModel
    loaders = {
        name: lambda text=text: spec.from_xml_string(text()) for name, text in MODELS.items()
    }
    if options.folder:
        paths = sorted(options.folder.glob("*.xml"))
        loaders = {path.stem: functools.partial(spec.from_xml_path, str(path)) for path in paths}
    if not loaders or set(options.only or ()) - set(loaders):
        parser.error(f"the models that were found are: {', '.join(loaders) or 'none'}")
    jax.config.update("jax_enable_compilation_cache", False)
    rows, ratios, gradients = [], [], []
    for name in options.only or loaders:
        model = loaders[name]()
        for count in options.count:
            cells, *of_row = compared(model, count, options.steps)
            rows.append([name, f"{count:,}", *cells, "; ".join(map(figure, of_row))])
            ratios.append(of_row)
        if options.gradients:
            errors = gradient_errors(model, 16)
            gradients.append([name, f"{np.median(errors):.0e}", f"{errors.max():.0e}"])
    header = ["model", "batch", "failed", "mm deep: median", "99th percentile", "mm/s of slip"]
    header += ["µs a step", "s to compile", "ratios of those two"]
    (run, wait), most = np.exp(np.log(ratios).mean(axis=0)), np.max(ratios, axis=0)[0]
    note = (
        f"jaxncp; MJX. A step takes {run:.2f} times as long in the geometric mean (target: 1.3), "
        f"and at most {most:.2f} (2). Compiling takes {wait:.2f} times as long (1.4)."
    )
    print_table("Rollouts", header, rows, note)
    if gradients:
        print_table("Error of the gradient", ["model", "median", "worst"], gradients)


if __name__ == "__main__":
    main()
