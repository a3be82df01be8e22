"""Solving a model from many starts and in many guises, and judging each result by its answers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxncp

from .catalogue import FAMILIES, MODELS, full_name
from .model import Model, scatter, single

STARTS = "cold", "warm", "scattered"
GUISES = "own", "units", "shifted"
ACCURACY = 0.01
"""The largest relative error of any entry of a right answer."""
ROUNDINGS = 4
"""How many rounding errors of a shifted unknown are allowed beyond that."""
EXTREME = 1e18
"""Unknowns and terms stay within this factor of one, so that float32 also holds their ratios."""


class Trials(NamedTuple):
    """One row for each solve. `starts` and `x` are in the model's own units and origin.

    The solver was given `y ↦ row_unit * F(unit * y + shift)`, from `(starts − shift) / unit`.
    """

    start_kind: np.ndarray  # (m,) one of STARTS
    guise: np.ndarray  # (m,) one of GUISES
    starts: np.ndarray  # (m, n)
    unit: np.ndarray  # (m, n)
    row_unit: np.ndarray  # (m, n)
    shift: np.ndarray  # (m, n)
    x: np.ndarray  # (m, n)
    status: np.ndarray  # (m,) codes of `jaxncp.Status`
    answer: np.ndarray  # (m, n) the answer that is nearest to x
    error: np.ndarray  # (m,) the largest relative error of an entry of x
    right: np.ndarray  # (m,) whether x is near an answer, whatever the status

    @property
    def success(self) -> np.ndarray:
        return self.status == jaxncp.Status.SUCCESS

    @property
    def false(self) -> np.ndarray:
        return self.success & ~self.right


def run(name: str, dtype: str, count: int = 20, seed: int = 0) -> Trials:
    """Solve a model `count` times for each start and guise, but only once cold in its own units."""
    model, rng = MODELS[full_name(name)](), np.random.default_rng(seed)
    terms = model.confirm()
    cases = [(start, guise) for start in STARTS for guise in GUISES for _ in range(count)]
    kind, guise = np.array(cases[count - 1 :]).T
    aim = rng.integers(len(model.answers), size=len(kind))
    starts = _draw_starts(rng, model, kind, aim)
    unit, row_unit, shift = _draw_guises(rng, guise, model.sizes[aim], terms[aim], dtype)

    F = lambda y, unit, row_unit, shift: row_unit * model.F(unit * y + shift)
    moved = ((x - shift) / unit for x in (starts, model.lower, model.upper))
    y, status = _solve(_batched(F), dtype, *moved, unit, row_unit, shift)
    x = unit * y + shift
    rounding = ROUNDINGS * np.finfo(dtype).eps * np.abs(shift)
    verdicts = _judge(x, model.answers[:, None], model.sizes[:, None], rounding)
    return Trials(kind, guise, starts, unit, row_unit, shift, x, status, *verdicts)


def run_family(name: str, dtype: str, count: int = 500, seed: int = 0) -> Trials:
    """Solve each member of `FAMILIES[name](count, seed)` from its start, in its own units."""
    family = FAMILIES[full_name(name)](count, seed)
    family.confirm()
    starts, ones = family.starts, np.ones_like(family.starts)
    x, status = _solve(_batched(family.F), dtype, starts, family.lower, np.inf * ones, *family.data)
    verdicts = _judge(x, family.answers[None], family.answers[None], 0 * ones)
    kind = "scattered" if full_name(name).startswith("demand") else "cold"
    labels = np.full(count, kind), np.full(count, "own")
    return Trials(*labels, starts, ones, ones, 0 * ones, x, status, *verdicts)


def _draw_starts(
    rng: np.random.Generator, model: Model, kind: np.ndarray, aim: np.ndarray
) -> np.ndarray:
    """Starts around the answers numbered `aim`. A zero is scattered around its typical size."""
    answer, size, bounds = model.answers[aim], model.sizes[aim], (model.lower, model.upper)
    warm = np.clip(answer + 0.01 * size * rng.standard_normal(size.shape), *bounds)
    scattered = scatter(rng, np.where(answer == 0, size, answer), *bounds)
    return np.select([kind[:, None] == each for each in STARTS], [model.start, warm, scattered])


def _draw_guises(
    rng: np.random.Generator, guise: np.ndarray, size: np.ndarray, terms: np.ndarray, dtype: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The units of the unknowns and of the rows, and the shift of the origin."""
    decades = lambda low, high: 10 ** rng.uniform(low, high, size.shape)
    unit = np.clip(decades(-6, 6), size / EXTREME, size * EXTREME)
    row_unit = np.clip(decades(-6, 6), 1 / (EXTREME * terms), EXTREME / terms)
    distance = decades(1.8, 2.2) if dtype == "float32" else decades(2, 6)
    shift = rng.choice([-1, 1], size.shape) * distance * size
    only = lambda name, drawn, plain: np.where(guise[:, None] == name, single(drawn), plain)
    return only("units", unit, 1), only("units", row_unit, 1), only("shifted", shift, 0)


@functools.lru_cache(maxsize=8)
def _batched(F: Callable[..., Any]) -> Callable[..., Any]:
    def one(x0: Any, lower: Any, upper: Any, *data: Any) -> tuple[Any, Any]:
        found = jaxncp.solve(F, x0, args=data, lower=lower, upper=upper)
        return found.x, found.status

    return jax.jit(jax.vmap(one))


def _solve(
    solve: Callable[..., Any], dtype: str, *arrays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    with jax.enable_x64(dtype == "float64"):
        x, status = solve(*arrays)
    assert x.dtype == dtype
    return np.asarray(x).astype(float), np.asarray(status)


def _judge(
    x: np.ndarray, answers: np.ndarray, sizes: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest answer, the error and whether x is right. The first axis lists the answers."""
    distance = np.abs(x - answers)
    errors = (distance / sizes).max(axis=2)
    right = (distance <= ACCURACY * sizes + rounding).all(axis=2).any(axis=0)
    nearest = np.broadcast_to(answers, distance.shape)[errors.argmin(axis=0), np.arange(len(x))]
    return nearest, errors.min(axis=0), right
