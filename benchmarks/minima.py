"""Whether `solve_game` with one cost finds minima: from random starts, and beside SciPy's SLSQP."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxncp

from .hock_schittkowski import PROGRAMS, Program
from .kernels import make_room
from .report import print_table, verdict

COSTS: dict[str, tuple[Callable[..., jax.Array], float]] = {
    "waves": (lambda x, A: jnp.sin(A @ x).sum() + 0.05 * x @ x, np.inf),
    "wells": (lambda x, A: ((x * x - 1) ** 2).sum() + 0.3 * x @ A @ x, np.inf),
    "waves in a box": (lambda x, A: jnp.cos(A @ x).sum() + 0.1 * x @ A @ x, 3.0),
}
"""Each with the bound on its four unknowns."""


def descents(name: str, count: int, seed: int) -> np.ndarray:
    """For each random start, whether it ends at a local minimum that is no higher."""
    (cost, bound), rng = COSTS[name], np.random.default_rng(seed)
    starts, A = rng.uniform(-3, 3, (count, 4)), rng.standard_normal((count, 4, 4))
    one = lambda x0, A: jaxncp.solve_game(cost, x0, args=(A,), lower=-bound, upper=bound)
    found = jax.jit(jax.vmap(one))(starts, A)
    each = lambda fn, x=found.x: np.asarray(jax.jit(jax.vmap(fn))(x, A), float)
    x, gradient = np.asarray(found.x, float), each(jax.grad(cost))
    level = np.abs(np.clip(x - gradient, -bound, bound) - x).max(axis=1) < 1e-3
    free = np.abs(x) < bound
    curvatures = np.linalg.eigvalsh(each(jax.hessian(cost)) * free[:, None] * free[:, :, None])
    lower = each(cost) <= each(cost, starts) + 1e-5
    return np.asarray(found.success) & level & (curvatures[:, 0] > -1e-4) & lower


def _on_vector(fn: Callable[..., Any] | None, sign: int = 1) -> Any:
    return fn and (lambda x: sign * jnp.asarray(fn(*x)))


def solve_program(program: Program) -> jaxncp.GameSolution:
    return jaxncp.solve_game(
        _on_vector(program.cost),
        jnp.asarray(program.start, float),
        equalities=_on_vector(program.eq),
        inequalities=_on_vector(program.ge, -1),
        lower=program.lower,
        upper=program.upper,
    )


def by_slsqp(program: Program, start: Any) -> np.ndarray:
    """With exact gradients, and a tolerance that is tighter than its default."""
    both = lambda fn: {"fun": jax.jit(_on_vector(fn)), "jac": jax.jit(jax.jacfwd(_on_vector(fn)))}
    kinds = {"eq": program.eq, "ineq": program.ge}
    return optimize.minimize(
        x0=np.asarray(start, float),
        **both(program.cost),
        method="SLSQP",
        bounds=optimize.Bounds(program.lower, program.upper),
        constraints=[{"type": kind, **both(fn)} for kind, fn in kinds.items() if fn],
        options={"ftol": 1e-10, "maxiter": 500},
    ).x


def cost_if_feasible(program: Program, x: Any) -> float:
    x, none = np.asarray(x, float), lambda *_: [0]
    misses = np.abs((program.eq or none)(*x)), -np.asarray((program.ge or none)(*x))
    return float(program.cost(*x)) if np.concatenate(misses).max() < 1e-6 else np.inf


def print_minima(count: int, seed: int) -> None:
    rows: list[list[object]] = []
    for name in COSTS:
        with jax.enable_x64(False):
            share = descents(name, count, seed).mean()
        rows.append([name, count, f"{share:.2%}", "≥ 99.5%", verdict(share >= 0.995)])
    header = ["cost", "starts", "at a minimum no higher than the start", "target", "met"]
    print_table("Nonconvex costs, in float32", header, rows)

    ours, theirs, false, rng = [], [], [], np.random.default_rng(seed)
    for number, program in PROGRAMS.items():
        make_room()
        found, slack = solve_program(program), 1e-5 * max(1, abs(program.optimum))
        reaches = lambda x, p=program, slack=slack: cost_if_feasible(p, x) < p.optimum + slack
        if not (found.success and reaches(found.x)):
            ours.append(number)
        if not reaches(by_slsqp(program, program.start)):
            theirs.append(number)
        if found.success and not reaches(found.x):  # then no descent from beside it may do better
            moves = 1e-2 * rng.standard_normal((3, len(found.x)))
            ends = (by_slsqp(program, found.x + move) for move in [*moves, *-moves])
            if min(cost_if_feasible(program, x) for x in ends) < found.costs - slack:
                false.append(number)
    rows = [
        ["solve_game", len(PROGRAMS) - len(ours), ours, len(false)],
        ["SLSQP", len(PROGRAMS) - len(theirs), theirs, ""],
    ]
    header = ["solver", f"optima, of {len(PROGRAMS)}", "missed", "successes at no minimum"]
    print_table("Hock and Schittkowski's programs, in float64", header, rows)
