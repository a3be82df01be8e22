"""`solve_qp` beside qpax and DAQP, on strictly convex programs with 2 n inequalities."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxncp
from jaxncp.problems.example import Floats

from ..timing import Timing, ahead_of_time, race
from .contenders import Measurement

ACCEPTED = {"float64": 1e-6, "float32": 1e-3}
"""The largest distance from DAQP's x in float64 at which a program counts as solved."""

OURS, QPAX, LOOSE_QPAX, DAQP = "jaxncp vmap", "qpax, 1e-9", "qpax, its default", "DAQP, own clock"


def ours(P: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
    """With default options."""
    return jaxncp.solve_qp(P, q, G=G, h=h).x


def interior_point(P: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array, **options: Any) -> Any:
    """qpax's differentiable layer."""
    import qpax

    no_equations = jnp.zeros((0, len(q)), q.dtype), jnp.zeros(0, q.dtype)
    return qpax.solve_qp_primal(P, q, *no_equations, G, h, **options)


def active_set(*programs: Floats) -> Timing:
    """DAQP on each program, by the time that it reports for setting up and solving."""
    import daqp

    runs = [daqp.solve(P, q, G, h, primal_tol=1e-10) for P, q, G, h in zip(*programs, strict=True)]
    seconds = sum(run[3]["setup_time"] + run[3]["solve_time"] for run in runs)
    return Timing(seconds, 0.0, np.array([run[0] for run in runs]))


def with_gradient(solver: Callable[..., jax.Array], *programs: jax.Array) -> Any:
    """Every x, and the gradient of ‖x‖² in all the data."""
    x, pull_back = jax.vjp(jax.vmap(solver), *programs)
    return x, pull_back(2 * x)


def compare_programs(programs: tuple[Floats, ...], dtype: str, repeats: int) -> list[Measurement]:
    """In float64, qpax is timed both at our accuracy and at its own default."""
    solvers: dict[str, Callable[..., Any]] = {OURS: ours, LOOSE_QPAX: interior_point}
    calls = {
        f"{name} and gradient": functools.partial(with_gradient, fn) for name, fn in solvers.items()
    }
    if dtype == "float64":
        solvers[QPAX] = functools.partial(interior_point, solver_tol=1e-9)
    calls = {name: jax.vmap(fn) for name, fn in solvers.items()} | calls
    with jax.enable_x64(dtype == "float64"):
        data = [a.astype(dtype) for a in programs]
        timings = race({name: ahead_of_time(fn, *data) for name, fn in calls.items()}, repeats)
    timings[DAQP] = min((active_set(*programs) for _ in range(3)), key=lambda t: t.seconds)
    rows, (count, n) = [], programs[1].shape
    for name, (seconds, compiling, output) in timings.items():
        errors = np.abs(jax.tree.leaves(output)[0] - timings[DAQP].output).max(axis=1)
        unsolved = int(np.sum(~(errors <= ACCEPTED[dtype])))
        rows.append(
            Measurement("convex programs", n, dtype, name, count, seconds, compiling, unsolved)
        )
    return rows
