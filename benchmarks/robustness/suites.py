"""The problem sets of the robustness benchmark, and what a method makes of each."""

import csv
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxncp
from jaxncp import problems
from jaxncp.problems.example import Floats

from .. import structured
from ..kernels import make_room
from ..residuals import Function, affine, box_residual, contact_residual, family_residual
from ..workloads import Generator, draw

Method = jaxncp.NewtonMin | jaxncp.Polyhedral | jaxncp.Hybrid | jaxncp.Auto

TOLERANCE = 1e-8
# float32 runs at the solver's default tolerance, and is judged at this one.
FLOAT32_TOLERANCE = 1e-3
SCATTERED_PER_START = 20
# Contact is solved to this, and the law itself then checked to TOLERANCE.
CONTACT_TOLERANCE = 1e-9

# The share of each set that the default method should solve.
_FILES_TARGET = Fraction(110, 112)
_CONTACT_TARGET = Fraction(31, 33)
_PUBLISHED_TARGET = Fraction(32, 33)
_SCATTERED_TARGET = Fraction(95, 100)
_FLOAT32_TARGET = Fraction(99, 100)
_FAMILIES: tuple[tuple[Generator, int, Fraction], ...] = (
    (problems.definite, 16, Fraction(1)),
    (problems.skew, 16, Fraction(1)),
    (problems.redundant_contacts, 16, Fraction(1)),
    (problems.linear_program, 16, Fraction(1)),
    (problems.friction, 16, Fraction(1)),
    (problems.badly_scaled, 16, Fraction(1)),
    (problems.cubic, 16, Fraction(1)),
    (problems.cournot, 16, Fraction(1)),
    (problems.bimatrix_game, 8, Fraction(1)),
    (problems.planted_normal, 8, Fraction(70, 100)),
)


class Outcome(NamedTuple):
    """What became of one problem. `solved` and `residual` do not rely on the solver's word."""

    label: str
    solved: bool
    residual: float
    finite: bool
    claimed: bool
    status: int
    stage: int

    @property
    def false_success(self) -> bool:
        """Whether the solver reported a success that the recomputed residual denies."""
        return self.claimed and not self.solved


@dataclass(frozen=True)
class Suite:
    """A named set of problems. `target` is the share to solve, or `None` if none is solvable."""

    name: str
    target: Fraction | None
    run: Callable[[Method, float | None], list[Outcome]]  # with the tolerance to ask for


class _Instance(NamedTuple):
    label: str
    M: Floats
    q: Floats


def file_suites(folder: Path, max_size: int | None, seed: int) -> list[Suite]:
    """The LCPs stored in `folder` as `.npz` files with `M` and `q`, as given and renumbered.

    All are taken to be solvable, but those whose `solvable` column in `INDEX.tsv` says "no".
    """
    rng = np.random.default_rng(seed)
    without_solution = _listed_as_unsolvable(folder / "INDEX.tsv")
    solvable: list[_Instance] = []
    unsolvable: list[_Instance] = []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as data:
            lcp = _Instance(path.stem, data["M"].astype(float), data["q"].astype(float).ravel())
        if max_size is None or len(lcp.q) <= max_size:
            (unsolvable if path.name in without_solution else solvable).append(lcp)
    renumbered = [_renumber(lcp, rng) for lcp in solvable]
    return [
        Suite(name, target, functools.partial(_run_files, lcps))
        for name, target, lcps in [
            ("LCP files", _FILES_TARGET, solvable),
            ("LCP files, renumbered", _FILES_TARGET, renumbered),
            ("LCP files without a solution", None, unsolvable),
        ]
        if lcps
    ]


def contact_suite(folder: Path) -> Suite:
    """The problems stored in `folder` as `.npz` files with `W`, `b` and `mu`, on four facets."""

    def run(method: Method, tol: float | None) -> list[Outcome]:
        outcomes = []
        for path in sorted(folder.glob("*.npz")):
            with np.load(path) as file:
                data = file["W"], file["b"], file["mu"]
            step = jaxncp.solve_contact(
                *data, facets=4, method=method, tol=tol and CONTACT_TOLERANCE
            )
            outcomes += _judge([path.stem], step, contact_residual(*data, step.impulse, facets=4))
        return outcomes

    return Suite("contact files", _CONTACT_TARGET, run)


def published_suites(seed: int) -> list[Suite]:
    """The published starts, and the same with each entry multiplied by 10^U(−1, 1)."""
    rng = np.random.default_rng(seed)
    given = {model: model.starts for model in problems.published()}
    scattered = {}
    for model in given:
        copies = np.repeat(model.starts, SCATTERED_PER_START, axis=0)
        scattered[model] = copies * 10 ** rng.uniform(-1, 1, copies.shape)
    return [
        Suite("published starts", _PUBLISHED_TARGET, functools.partial(_run_models, given)),
        Suite("scattered starts", _SCATTERED_TARGET, functools.partial(_run_models, scattered)),
    ]


def structured_suites(count: int, seed: int) -> list[Suite]:
    """The lane change from all zeros, and the first step of the put, which starts on ties."""

    def lane_change(horizon: int, method: Method, tol: float | None) -> list[Outcome]:
        F, lower, upper = structured.lane_change(horizon)
        options: Any = {"lower": lower, "upper": upper, "method": method, "tol": tol}
        args = structured.lane_change_starts(max(count // horizon, 1), seed)
        solution = jaxncp.batched(
            lambda *a: jaxncp.solve(F, np.zeros(len(lower)), args=a, **options)
        )(*args)
        x, f = np.asarray(solution.x), np.asarray(jax.vmap(F)(solution.x, *args))
        return _judge([""] * len(x), solution, box_residual(x, f, lower, upper))

    def put(method: Method, tol: float | None) -> list[Outcome]:
        M, payoff = structured.put_step(1000)
        M = M.toarray()
        solution = jaxncp.solve_lcp(
            M, -payoff, payoff, lower=payoff, method=method, tol=tol, max_steps=30
        )
        x = np.asarray(solution.x)
        return _judge([""], solution, box_residual(x, M @ x - payoff, payoff))

    share = Fraction(95, 100)
    return [
        *(
            Suite(f"lane change, horizon {T}", share, functools.partial(lane_change, T))
            for T in (10, 20)
        ),
        Suite("put, n = 1,000, in 30 steps", Fraction(1), put),
    ]


def family_suites(count: int, seed: int) -> list[Suite]:
    """Every random family in float64, and much more friction, whose stalls are rare."""
    suites = [_family_suite(family, n, count, seed, "float64", t) for family, n, t in _FAMILIES]
    return [
        *suites,
        _family_suite(problems.friction, 32, 100 * count, seed, "float64", Fraction(1)),
    ]


def float32_suites(count: int, seed: int) -> list[Suite]:
    """The families that simulators meet, in float32 with x64 off, as most users run JAX."""
    families = (problems.definite, problems.redundant_contacts, problems.friction)
    return [_family_suite(f, 16, count, seed, "float32", _FLOAT32_TARGET) for f in families]


def _family_suite(
    family: Generator, n: int, count: int, seed: int, dtype: str, target: Fraction
) -> Suite:
    batch = draw(family, n, count, seed).astype(dtype)
    double = dtype == "float64"

    def run(method: Method, tol: float | None) -> list[Outcome]:
        with jax.enable_x64(double):
            solve = _family_solver(batch.F, method, tol if double else None)
            solution = solve(batch.x0, batch.args)
        residuals = family_residual(batch.F, solution.x, batch.args)
        return _judge([""] * count, solution, residuals, TOLERANCE if double else FLOAT32_TOLERANCE)

    return Suite(f"{batch.name}, n = {n}" + ("" if double else f", {dtype}"), target, run)


def _run_files(lcps: Iterable[_Instance], method: Method, tol: float | None) -> list[Outcome]:
    outcomes = []
    for label, M, q in lcps:
        solution = jaxncp.solve_lcp(M, q, method=method, tol=tol)
        outcomes += _judge([label], solution, family_residual(affine, solution.x, (M, q)))
    return outcomes


def _run_models(
    starts: dict[problems.Model, Floats], method: Method, tol: float | None
) -> list[Outcome]:
    outcomes = []
    for model, points in starts.items():
        F = jax.jit(model.F)
        for x0 in points:
            solution = _model_solver(model, method, tol)(x0)
            x, f = np.asarray(solution.x), np.asarray(F(solution.x))
            residual = box_residual(x, f, model.lower, model.upper)
            outcomes += _judge([model.name], solution, residual)
    return outcomes


# The solvers are cached so that problems of equal shape share one compilation.
@functools.cache
def _model_solver(model: problems.Model, method: Method, tol: float | None) -> Callable[..., Any]:
    return jax.jit(
        lambda x0: jaxncp.solve(
            model.F, x0, lower=model.lower, upper=model.upper, method=method, tol=tol
        )
    )


@functools.cache
def _family_solver(F: Function, method: Method, tol: float | None) -> Callable[..., Any]:
    def solve(x0: jax.Array, args: tuple[jax.Array, ...]) -> jaxncp.Solution:
        if F is affine:
            M, q = args
            return jaxncp.solve_lcp(M, q, method=method, tol=tol)
        return jaxncp.solve(F, x0, args=args, method=method, tol=tol)

    return jax.jit(jax.vmap(solve, in_axes=(None, 0)))


def _judge(
    labels: Sequence[str],
    solution: jaxncp.Solution | jaxncp.ContactSolution,
    residuals: Floats | float,
    tol: float = TOLERANCE,
) -> list[Outcome]:
    make_room()  # every solve of every suite ends here
    x = solution.x if isinstance(solution, jaxncp.Solution) else solution.impulse
    finite = np.isfinite(np.asarray(x)).all(axis=-1)
    columns = residuals <= tol, residuals, finite, solution.success, solution.status, solution.stage
    lists = (np.atleast_1d(np.asarray(column)).tolist() for column in columns)
    return [Outcome(*row) for row in zip(labels, *lists, strict=True)]


def _renumber(lcp: _Instance, rng: np.random.Generator) -> _Instance:
    order = rng.permutation(len(lcp.q))
    return _Instance(lcp.label, lcp.M[np.ix_(order, order)], lcp.q[order])


def _listed_as_unsolvable(index: Path) -> set[str]:
    if not index.exists():
        return set()
    with index.open(encoding="utf-8", newline="") as lines:
        rows = csv.DictReader(lines, delimiter="\t")
        return {row["file"] for row in rows if row.get("solvable") == "no"}
