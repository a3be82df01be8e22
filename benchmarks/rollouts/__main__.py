"""Drop each model and drive it with random torques, in float32, beside MJX's own solver."""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import mujoco
import numpy as np
from mujoco import mjx

from ..report import figure, print_table
from ..timing import ahead_of_time, forget_compilations, race
from .models import MODELS
from .runs import draw, ours, rollout, theirs

LANDED, SHORT = 60, 10
"""The steps before the rollout that is differentiated, and its own."""


def gradient_errors(model: mujoco.MjModel, count: int) -> np.ndarray:
    """Of the final pose in the velocity just after landing, against differences in float64."""

    def pose(model: Any, qpos: Any, qvel: Any, controls: Any) -> Any:
        advance = lambda data, control: ours(model, data.replace(ctrl=control))
        start = mjx.make_data(model).replace(qpos=qpos, qvel=qvel)
        return jax.lax.scan(advance, start, controls)[0].qpos.sum()

    single, (qvel, controls) = mjx.put_model(model), draw(model, count, LANDED + SHORT, 1)
    data = jax.jit(jax.vmap(functools.partial(rollout, ours, single)))(qvel, controls[:, :LANDED])[
        0
    ]
    start = np.asarray(data.qpos, float), np.asarray(data.qvel, float), controls[:, LANDED:]
    found = np.asarray(jax.jit(jax.vmap(jax.grad(functools.partial(pose, single), 1)))(*start))
    with jax.enable_x64(True):
        double = jax.jit(jax.vmap(functools.partial(pose, mjx.put_model(model))))
        at = lambda move: np.asarray(double(start[0], start[1] + move, start[2]))
        exact = np.stack([(at(h) - at(-h)) / 2e-5 for h in 1e-5 * np.eye(model.nv)], axis=1)
    return np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)


def main() -> None:
    """Print a row for each model and solver."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rollouts", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="*", choices=MODELS, default=MODELS, help="the models (default: all)")
    add("--files", nargs="+", type=Path, default=[], metavar="XML", help="further models")
    add("--count", type=int, default=64, help="rollouts in a batch (default: %(default)s)")
    add("--steps", type=int, default=400, help="in each (default: %(default)s)")
    add("--gradients", action="store_true", help="check those of a short rollout too")
    options = parser.parse_args()
    models = {name: mujoco.MjModel.from_xml_string(MODELS[name]()) for name in options.only}
    models |= {path.stem: mujoco.MjModel.from_xml_path(str(path)) for path in options.files}
    rows, total = [], options.count * options.steps
    for name, model in models.items():
        forget_compilations()
        placed, drawn = mjx.put_model(model), draw(model, options.count, options.steps, 0)
        batch = lambda step, m=placed: jax.vmap(lambda *a: rollout(step, m, *a)[1])
        steps = {"jaxncp": ours, "MJX": theirs}
        runs = race({key: ahead_of_time(batch(step), *drawn) for key, step in steps.items()}, 2)
        for solver, run in runs.items():
            solved, sunk, overshoot = map(np.asarray, run.output)
            cells = [
                figure(1e3 * sunk.max()),
                f"{overshoot.max():.1e}",
                figure(1e6 * run.seconds / total),
            ]
            rows.append([name, solver, f"{solved.sum():,}" * (solver != "MJX"), *cells, ""])
        if options.gradients:
            errors = gradient_errors(model, 16)
            rows[-2][-1] = f"{np.median(errors):.0e}, {errors.max():.0e}"
    header = ["model", "solver", f"solved of {total:,}", "mm sunk", "rad past a limit", "µs a step"]
    note = "Targets for the quadruped: all solved, 10 mm, 1e-3 rad, 1.5 times MJX's time, and 5%."
    print_table("Rollouts", [*header, "error of the gradient: median, worst"], rows, note)


if __name__ == "__main__":
    main()
