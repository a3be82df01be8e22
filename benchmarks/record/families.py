"""The families of the draw. Those of one form and shape share a compiled solver."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxncp
from jaxncp import problems
from jaxncp.problems.example import Floats

from ..residuals import natural_map
from ..robustness.programs import Program
from ..workloads import infeasible_monotone

COUNT = 500
ACCEPTED = {"float32": 1e-3, "float64": 1e-8}
"""The error of a right answer, as a share of the terms of its row or of one."""

Rng = np.random.Generator
Outcome = tuple[Floats, Floats]  # for each problem, the solver's claim and whether it is right
Attempt = Callable[[Rng, str], Outcome]


def families() -> Iterator[tuple[str, Attempt]]:
    """Each family's name, and the function that draws, solves and judges it."""
    bind = functools.partial
    for n in (3, 7, 12, 27):
        for kind in MATRICES:
            yield f"LCP, {kind}, n = {n}", bind(_lcp, kind, n, False)
            yield f"LCP, {kind}, warm, n = {n}", bind(_lcp, kind, n, True)
        yield f"LCP, proof of infeasibility, n = {n}", bind(_proof, n)
    for rows, columns in ((2, 1), (5, 2), (3, 4), (9, 3), (6, 6), (20, 7)):
        yield f"bimatrix game, {rows} by {columns}", bind(_bimatrix, rows, columns)
    for n in (12, 28):
        yield f"LCP, friction, n = {n}", bind(_friction, n)
    for n in (5, 11):
        for kind in MATRICES:
            yield f"LCP in a box, {kind}, n = {n}", bind(_boxed, _boxed_lcps, kind, n, 0, 0)
            for term, weights in TERMS.items():
                name = f"function, {kind}, {term}, n = {n}"
                yield name, bind(_boxed, _functions, kind, n, *weights)
    for kind in MATRICES:
        yield f"own G, {kind}, n = 5", bind(_boxed, _with_own_g, kind, 5, 1, 0)
        yield f"sparsity, {kind}, n = 5", bind(_boxed, _with_sparsity, kind, 5, 1, 0)
    for firms in (2, 5):
        yield f"logit prices, {firms} firms", bind(_logit, firms)
    for shape in ((3, 0, 7, False), (7, 2, 5, False), (9, 3, 13, True)):
        for kind in ("definite", "singular", "linear", "repeated rows", "in conflict"):
            name = "QP, {}, {} unknowns, {} equations, {} inequalities".format(kind, *shape)
            yield name, bind(_program, kind, *shape)
    for dim, contacts, facets in ((2, 3, None), (3, 1, None), (3, 5, None), (2, 3, 4), (3, 3, 4)):
        for freedoms, mu in ((3, 1), (6, 1), (20, 1), (6, 4)):
            name = f"{'cone' if facets is None else 'pyramid'}, {contacts} contacts in {dim}D"
            attempt = bind(_contact, dim, contacts, facets, freedoms, mu)
            yield f"{name}, {freedoms} freedoms, mu to {mu}", attempt


def _normal(rng: Rng, *shape: int) -> Floats:
    return rng.standard_normal((COUNT, *shape))


def _gram(factor: Floats) -> Floats:
    return factor @ factor.mT


def _twist(rng: Rng, n: int) -> Floats:
    B = _normal(rng, n, n)
    return B - B.mT


def _spread(rng: Rng, n: int) -> Floats:
    return 10 ** rng.uniform(-2, 2, (COUNT, n))


MATRICES: dict[str, Callable[[Rng, int], Floats]] = {
    "definite": lambda rng, n: (
        _gram(_normal(rng, n, n)) / n + 0.1 * np.eye(n) + _twist(rng, n) / (2 * n**0.5)
    ),
    "nearly skew": lambda rng, n: _twist(rng, n) + 0.01 * np.eye(n),
    "low rank": lambda rng, n: _gram(_normal(rng, n, n // 3)),
    "linear program": lambda rng, n: (
        _twist(rng, n) * ((np.arange(n) < n // 3) != (np.arange(n) < n // 3)[:, None])
    ),
    "ill-conditioned": lambda rng, n: _gram(
        np.linalg.qr(_normal(rng, n, n))[0] * np.logspace(0, -2, n)
    ),
    "badly scaled": lambda rng, n: (
        _spread(rng, n)[..., None] * MATRICES["definite"](rng, n) * _spread(rng, n)[:, None]
    ),
    "small integers": lambda rng, n: (
        _gram(np.round(_normal(rng, n, 2))) + np.round(_twist(rng, n) / 2)
    ),
    "not monotone": lambda rng, n: _normal(rng, n, n),
}
TERMS = {"linear": (0, 0), "cubic": (1, 0), "exponential": (0, 1)}


def _planted(rng: Rng, n: int, boxed: bool) -> tuple[Floats, Floats, Floats, Floats]:
    """A solution x, F there, and the bounds. A tenth of the rows are degenerate."""
    lower, upper = np.zeros((COUNT, n)), np.full((COUNT, n), np.inf)
    if boxed:
        lower = np.where(rng.random(lower.shape) < 0.25, -np.inf, lower)
        upper = np.where(rng.random(upper.shape) < 0.25, 1.0, upper)
    z = _normal(rng, n) * (rng.random((COUNT, n)) > 0.1)
    x = np.clip(z, lower, upper)
    return x, x - z, lower, upper


def _run(solver: Callable[..., Any], dtype: str, *data: Floats) -> Any:
    return jax.tree.map(np.asarray, solver(*(array.astype(dtype) for array in data)))


def _holds(x: Floats, f: Floats, terms: Floats, lower: Any, upper: Any, dtype: str) -> Floats:
    error = np.minimum(x - lower, np.maximum(x - upper, f / np.maximum(terms, 1)))
    return np.abs(error).max(axis=1) <= ACCEPTED[dtype]


_lcps = jax.jit(jax.vmap(jaxncp.solve_lcp))


def _solve_lcps(M: Floats, q: Floats, x0: Floats, dtype: str) -> Outcome:
    found = _run(_lcps, dtype, M, q, x0)
    f, terms = np.matvec(M, found.x) + q, np.matvec(np.abs(M), np.abs(found.x))
    return found.success, _holds(found.x, f, terms, 0, np.inf, dtype)


def _lcp(kind: str, n: int, warm: bool, rng: Rng, dtype: str) -> Outcome:
    M, (x, f, _, _) = MATRICES[kind](rng, n), _planted(rng, n, False)
    if kind == "small integers":
        x, f = np.round(x), np.round(f)
    return _solve_lcps(M, f - np.matvec(M, x), warm * (x + 0.1 * _normal(rng, n)), dtype)


def _proof(n: int, rng: Rng, dtype: str) -> Outcome:
    M, q = infeasible_monotone(n, COUNT, rng.integers(2**30))
    found = _run(_lcps, dtype, M, q, 0 * q)
    y = found.certificate
    flat = np.vecmat(y, M) <= ACCEPTED[dtype] * np.vecmat(y, np.abs(M))
    proved = flat.all(axis=1) & (y >= 0).all(axis=1) & (np.vecdot(y, q) < 0)
    return found.success | (found.status == jaxncp.Status.INFEASIBLE), proved


def _bimatrix(rows: int, columns: int, rng: Rng, dtype: str) -> Outcome:
    first = np.arange(rows + columns) < rows
    M = rng.uniform(0.1, 1.1, (COUNT, len(first), len(first))) * (first != first[:, None])
    q = -np.ones(M.shape[:2])
    return _solve_lcps(M, q, 0 * q, dtype)


def _friction(n: int, rng: Rng, dtype: str) -> Outcome:
    M, q = problems.friction(n, COUNT, int(rng.integers(2**30)))
    return _solve_lcps(M, q, 0 * q, dtype)


def _bend(x: Any, weights: Any, xp: Any = jnp) -> Any:
    return 0.2 * weights[..., :1] * x**3 + xp.expm1(weights[..., 1:] * x)


def _function(M: Any, q: Any, weights: Any, lower: Any, upper: Any, **options: Any) -> Any:
    F = lambda x: M @ x + q + _bend(x, weights)
    return jaxncp.solve(F, jnp.zeros_like(q), lower=lower, upper=upper, **options)


_functions = jax.jit(jax.vmap(_function))
_with_own_g = jax.jit(jax.vmap(functools.partial(_function, G=lambda x: x)))
_with_sparsity = jax.jit(jax.vmap(functools.partial(_function, sparsity="auto")))
_boxed_lcps = jax.jit(
    jax.vmap(lambda M, q, _, lower, upper: jaxncp.solve_lcp(M, q, lower=lower, upper=upper))
)


def _boxed(
    solver: Callable[..., Any], kind: str, n: int, cubic: int, rising: int, rng: Rng, dtype: str
) -> Outcome:
    M, (x, f, *bounds) = MATRICES[kind](rng, n), _planted(rng, n, True)
    weights = np.tile([cubic, rising], (COUNT, 1))
    q = f - np.matvec(M, x) - _bend(x, weights, np)
    found = _run(solver, dtype, M, q, weights, *bounds)
    x = found.x.astype(float)
    with np.errstate(all="ignore"):
        f, terms = np.matvec(M, x) + q + _bend(x, weights, np), np.matvec(np.abs(M), np.abs(x))
        return found.success, _holds(x, f, terms, *bounds, dtype)


def _markup_error(price: Any, quality: Any, cost: Any, xp: Any = jnp) -> Any:
    demand = xp.exp(quality - price)
    return (price - cost) * (1 - demand / (1 + demand.sum(axis=-1, keepdims=True))) - 1


def _logit(firms: int, rng: Rng, dtype: str) -> Outcome:
    quality, cost = rng.uniform(0.5, 6, (2, COUNT, firms))
    solve = lambda x0, *args: jaxncp.solve(_markup_error, x0, args=args, lower=args[1])
    found = _run(jax.vmap(solve), dtype, cost * rng.uniform(1, 3, cost.shape), quality, cost)
    f = _markup_error(found.x.astype(float), quality, cost, np)
    return found.success, _holds(found.x, f, found.x, cost, np.inf, dtype)


_programs = jax.jit(jax.vmap(jaxncp.solve_qp))
_boxed_programs = jax.jit(jax.vmap(lambda *a: jaxncp.solve_qp(*a[:6], lower=a[6], upper=a[7])))


def _program(
    kind: str, n: int, equations: int, rows: int, boxed: bool, rng: Rng, dtype: str
) -> Outcome:
    rank = {"singular": n // 2, "linear": 0}.get(kind, 2 * n)
    P, A, G = _gram(_normal(rng, n, rank)) / n, _normal(rng, equations, n), _normal(rng, rows, n)
    (x, push, lower, upper), (z, slack, _, _) = _planted(rng, n, True), _planted(rng, rows, False)
    if not boxed:
        push, lower, upper = 0 * x, 0 * x - np.inf, 0 * x + np.inf
    if kind == "repeated rows":
        G[:, 1], slack[:, 1], z[:, 1] = 2 * G[:, 0], 2 * slack[:, 0], z[:, 0]
    q = push - np.matvec(P, x) - np.vecmat(_normal(rng, equations), A) - np.vecmat(z, G)
    b, h = np.matvec(A, x), np.matvec(G, x) + slack
    if kind == "in conflict":
        G[:, 2], h[:, 2] = -G[:, 0] - G[:, 1], -h[:, 0] - h[:, 1] - rng.uniform(0.1, 1, COUNT)
    data = P, q, A, b, G, h, lower, upper
    found = _run(_boxed_programs, dtype, *data) if boxed else _run(_programs, dtype, *data[:6])
    if kind == "in conflict":
        return found.status != jaxncp.Status.STALLED, found.status == jaxncp.Status.INFEASIBLE
    members = zip(*data, found.x, found.y, found.z, strict=True)
    errors = np.array([Program(*member[:8]).error(*member[8:]) for member in members])
    return found.success, errors <= ACCEPTED[dtype]


@functools.cache
def _contacts(facets: int | None) -> Callable[..., Any]:
    return jax.jit(jax.vmap(functools.partial(jaxncp.solve_contact, facets=facets)))


def _contact(
    dim: int, contacts: int, facets: int | None, freedoms: int, most: float, rng: Rng, dtype: str
) -> Outcome:
    J = _normal(rng, contacts * dim, freedoms)
    J[:, ::dim, 0] = np.abs(J[:, ::dim, 0]) + 2  # so that all can separate
    W, b = _gram(J), np.matvec(J, _normal(rng, freedoms))
    mu = most * rng.uniform(0.1, 1, (COUNT, contacts))
    found = _run(_contacts(facets), dtype, W, b, mu)
    r = found.impulse.astype(float)
    error = natural_map(W, b, mu, r)
    if facets and dim == 3:  # the pyramid shares only its normal rows with the cone
        error = np.minimum(r, np.matvec(W, r) + b)[:, ::dim]
    terms = np.maximum(np.matvec(np.abs(W), np.abs(r)).max(axis=1), 1)
    return found.success, np.abs(error).max(axis=1) <= ACCEPTED[dtype] * terms
