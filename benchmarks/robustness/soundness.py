"""Whether a success, a failure and a gradient can be believed, with default options.

The judge is the known answer, in the problem's natural units.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxncp
from jaxncp.problems.example import Floats

from . import known

SHARES = {
    "linear": 0.35,
    "nonlinear": 0.25,
    "own G": 0.15,
    "contact": 0.15,
    "linear, infeasible": 0.075,
    "nonlinear, infeasible": 0.017,
    "own G, infeasible": 0.008,
}
"""Of all draws. A problem without a solution goes through every stage, which takes far longer."""

KINDS = tuple(SHARES)
ERROR = {"float32": 3e-3, "float64": 1e-7}
"""The largest error of a true success: thirty and a hundred times the nominal tolerance."""

GRADIENT_ERROR = 0.01
CHUNK = 4096


class Findings(NamedTuple):
    """One flag for each problem."""

    false_success: Floats
    false_failure: Floats
    wrong_gradient: Floats
    has_gradient: Floats


def examine(kind: str, count: int, dtype: str, seed: int) -> Findings:
    """Draw `count` problems, solve them, and judge. float32 runs with x64 off."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    size = min(count, CHUNK)
    judge = _judge_contacts if kind == "contact" else functools.partial(_judge, kind)
    with jax.enable_x64(dtype == "float64"):
        parts = [judge(rng, size, dtype) for _ in range(-(-count // size))]
    return Findings(*(np.concatenate(flags)[:count] for flags in zip(*parts, strict=True)))


def _judge(kind: str, rng: np.random.Generator, count: int, dtype: str) -> Findings:
    form, _, infeasible = kind.partition(", ")
    draw = known.infeasible if infeasible else known.solvable
    p = draw(rng, count, linear=form == "linear", own_g=form == "own G")
    weights = rng.standard_normal((count, known.N))
    if infeasible:
        no = np.zeros(count, bool)
        return Findings(np.asarray(_claims(form)(_cast(p, dtype))), no, no, no)
    gradient, (y, solution) = _solver(form)(*_cast((p, weights), dtype))
    y, success = np.asarray(y, float), np.asarray(solution.success)
    with np.errstate(all="ignore"):
        f = known.values(y, p, np)
        misplaced = np.abs(np.minimum(y - p.lower, np.maximum(y - p.upper, f)))
        error = np.where(p.unique[:, None], np.abs(y - p.answer), misplaced)
    right = error.max(axis=1) <= ERROR[dtype]
    checked = success & right & p.smooth
    matrix = np.where(p.smooth[:, None, None], known.slopes(p, form == "own G"), np.eye(known.N))
    expected = -np.linalg.solve(matrix.mT, weights[..., None])[..., 0] * ~p.held
    return Findings(
        success & ~right, ~success, checked & _differs(gradient, expected, weights), checked
    )


def _judge_contacts(rng: np.random.Generator, count: int, dtype: str) -> Findings:
    p, weights = known.contacts(rng, count), rng.standard_normal((count, 6))
    gradient, (velocity, solution) = _solver("contact")(*_cast((p, weights), dtype))
    success = np.asarray(solution.success)
    right = np.abs(velocity - p.answer).max(axis=1) <= ERROR[dtype]
    wrong = _differs(gradient, (weights[:, None] @ p.response)[:, 0], weights)
    return Findings(success & ~right, ~success, success & right & wrong, success & right)


def _differs(found: Any, expected: Floats, weights: Floats) -> Floats:
    size = np.maximum(np.abs(expected).max(axis=1), 0.01 * np.abs(weights).max(axis=1))
    return ~(np.abs(found - expected).max(axis=1) <= GRADIENT_ERROR * size)


def _cast(tree: Any, dtype: str) -> Any:
    return jax.tree.map(lambda array: array.astype(dtype), tree)


@functools.cache
def _solver(form: str) -> Callable[..., Any]:
    """The gradient of `weights · answer` in q or b, the answer in natural units, and the result."""

    def loss(offset: jax.Array, p: Any, weights: jax.Array) -> tuple[jax.Array, Any]:
        answer, solution = _contact(offset, p) if form == "contact" else _solve(form, offset, p)
        return weights @ answer, (answer, solution)

    offset = lambda p: p.b if form == "contact" else p.q
    return jaxncp.batched(lambda p, weights: jax.grad(loss, has_aux=True)(offset(p), p, weights))


@functools.cache
def _claims(form: str) -> Callable[..., Any]:
    return jaxncp.batched(lambda p: _solve(form, p.q, p)[1].success)


def _solve(form: str, q: jax.Array, p: known.Drawn) -> tuple[jax.Array, jaxncp.Solution]:
    rows, columns = p.rows, p.columns
    of_g = rows[::-1] if form == "own G" else columns
    x0, bounds = columns * p.start, {"lower": of_g * p.lower, "upper": of_g * p.upper}
    if form == "linear":
        solution = jaxncp.solve_lcp(rows[:, None] * p.M / columns, rows * q, x0, **bounds)
    else:
        F = lambda x: rows * known.values(x / columns, p._replace(q=q))
        G = (lambda x: of_g * known.gaps(x / columns)) if form == "own G" else None
        solution = jaxncp.solve(F, x0, G=G, **bounds)
    return solution.x / columns, solution


def _contact(b: jax.Array, p: known.Contacts) -> tuple[jax.Array, jaxncp.ContactSolution]:
    start = jnp.multiply(p.mass * p.speed, p.start)
    step = jaxncp.solve_contact(p.W / p.mass, p.speed * b, p.mu, facets=4, warm_start=start)
    return step.velocity / p.speed, step
