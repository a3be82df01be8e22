"""What `verbose=True` prints. Without it, nothing here enters the program."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..statuses import Stage, Status, StepKind


def announce(token: Array, members: int, n: int) -> Array:
    """Print the heading, and return `token`. Whatever depends on that is printed after it."""

    def show(token: Any) -> Any:
        what = "1 problem" if members == 1 else f"{members:,} problems"
        print(f"jaxncp: compiled; solving {what} of {n:,} unknown{'s' * (n != 1)}", flush=True)
        if members == 1:
            print(_line("step", "stage", "kind", "residual", "step size"), flush=True)
        return token

    return jax.pure_callback(show, jax.typeof(token), token, vmap_method="sequential")


def step(shown: Any, *entry: Any) -> None:
    """Print the count, stage, kind, residual and size of a step."""

    def show(*values: Any) -> None:
        shown, count, stage, kind, residual, alpha = (np.asarray(a).item() for a in values)
        if shown:
            size = "" if kind == StepKind.START else f"{alpha:.3g}"
            names = Stage(stage).name, StepKind(kind).name
            print(_line(count, *names, f"{residual:.2e}", size), flush=True)

    jax.debug.callback(show, shown, *entry)


def summary(status: Array, steps: Array, residual: Array) -> None:
    def show(*values: Any) -> None:
        status, steps, residual = map(np.asarray, values)
        if len(status) == 1:
            text = f"{Status(status[0]).name} after {steps[0]} step{'s' * int(steps[0] != 1)}"
        else:
            solved = status == Status.SUCCESS
            failures = zip(*np.unique(status[~solved], return_counts=True), strict=True)
            text = f"{solved.sum():,} of {len(status):,} solved"
            text += "".join(f", {count:,} {Status(code).name}" for code, count in failures)
            text += f"; steps: mean {steps.mean():.1f}, most {steps.max()}"
            text += f"; largest residual of a success {residual[solved].max(initial=0):.2e}"
        print(f"jaxncp: {text}", flush=True)

    if len(status):
        jax.debug.callback(show, status, steps, residual)


def _line(*cells: Any) -> str:
    return "{:>5}  {:<9}  {:<10}  {:>8}  {:>9}".format(*cells).rstrip()
