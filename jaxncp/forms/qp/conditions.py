"""The optimality conditions of `min ½ xᵀPx + qᵀx` with constraints on `C x − d`, and their dual."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ... import methods
from ...lanes.ops import dot, gram, lanes_last
from ...linalg.matrix import Dense, Matrix
from ...linalg.saddle import Saddle
from ...linalg.scaling import reciprocal
from ...linalg.sparse.matrix import Sparse
from ...methods.options import Options
from ...methods.stopping import nominal_tolerance
from ...problem import Linear, Problem
from ...solution import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conditions(Linear):
    """`F = (P x + q + Cᵀλ, d − C x)`."""

    P: Array  # (n, n) symmetric
    q: Array  # (n,)
    C: Array  # (m, n) the equations, then the inequalities
    d: Array  # (m,)

    def values(self, unknowns: Array) -> tuple[Array, None]:
        x, multipliers = jnp.split(unknowns, [len(self.q)])
        gradient = dot(self.P, x) + self.q + dot(multipliers, self.C)
        return jnp.concatenate([gradient, self.d - dot(self.C, x)]), None

    def jacobians(self, unknowns: Array) -> tuple[Array, None]:
        return Saddle(Dense(self.P[..., None]), Dense(self.C[..., None])).dense()[..., 0], None

    def units(self) -> Array:
        """Those that give P a diagonal of ones, and C rows of size one; or else ones.

        Scaling the matrix as a whole could leave P negligible, since C has an entry in every line.
        An unknown without curvature, such as a slack, takes its unit from the rows that it is in.
        """
        curvature, C = lax.stop_gradient((jnp.abs(self.P.diagonal()), jnp.abs(self.C)))
        of_x = jnp.sqrt(reciprocal(curvature, 0))
        of_x = jnp.where(of_x > 0, of_x, reciprocal(dot(reciprocal(dot(C, of_x), 0), C), 0))
        units = jnp.concatenate([of_x, reciprocal(dot(C, of_x))])
        return jnp.where(((units > 0) & (units < jnp.inf)).all(), units, 1)

    def in_lanes(self) -> tuple[Matrix, Array]:
        P, q, C, d = map(lanes_last, (self.P, self.q, self.C, self.d))
        if 0 in C.shape:
            return (Dense(P), q) if len(q) else (Dense(jnp.zeros((len(d), *d.shape), d.dtype)), d)
        (lanes,) = jnp.broadcast_shapes(q.shape[1:], d.shape[1:])
        constants = jnp.concatenate([jnp.broadcast_to(v, (len(v), lanes)) for v in (q, d)])
        return Saddle(Dense(P), Dense(C)), constants


def sparse_conditions(parts: list, n: int, equations: int, size: int, dtype: Any) -> Sparse:
    """The matrix of `Conditions`, from the `Triplets` of P or `None`, of A and of G."""
    P, A, G = (part and part._replace(values=part.values.astype(dtype)) for part in parts)
    blocks = [] if P is None else [P.moved(0, 0, 1 / 2), P.T.moved(0, 0, 1 / 2)]
    for rows, first in ((A, n), (G, n + equations)):
        blocks += [rows.T.moved(0, first), rows.moved(first, 0, -1)]
    return Sparse.of(size, blocks)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Dual(Linear):
    """`F = B Bᵀλ + offset`. Its matrix is built in the cache, for the problems in the lanes."""

    B: Array  # (m, n)
    offset: Array  # (m,)

    def in_lanes(self) -> tuple[Matrix, Array]:
        return Dense(gram(self.B)), lanes_last(self.offset)


def by_the_dual(problem: Problem, options: Options) -> tuple[Array, Array]:
    """The unknowns if x has no bounds, and whether they were found, which takes a definite P.

    With `P = L Lᵀ` and `B = C L⁻ᵀ`, the multipliers alone solve the LCP in `B Bᵀ`. Under `vmap`,
    whatever the members share is computed once.
    """
    assert isinstance(problem.functions, Conditions)
    P, q, C, d = (getattr(problem.functions, name) for name in "PqCd")
    n, L = len(q), lax.linalg.cholesky(P, symmetrize_input=False)
    inverse = lax.linalg.triangular_solve(L, jnp.eye(n, dtype=P.dtype), lower=True)
    rows, shift = dot(C, inverse.T), dot(inverse, q)
    multipliers, found = d, jnp.ones((), bool)
    if len(d):
        dual: Any = _Dual(rows, d + dot(rows, shift))  # only pivots see it
        dual = Problem(dual, jnp.zeros_like(d), problem.lower[n:], problem.upper[n:])
        multipliers, found, *_ = methods.only_pivot(dual, options)
    x = -dot(shift + dot(multipliers, rows), inverse)
    return jnp.concatenate([x, multipliers]), found & jnp.isfinite(x).all()


def infeasible_or_unbounded(
    problem: Problem, options: Options, refuted: Array, certificate: Array
) -> tuple[Array, Array]:
    """The status and the certificate of a program whose conditions have been `refuted`.

    A direction of descent shows that it is unbounded only if some point is feasible, so the
    feasible point of least norm is looked for, which may prove that there is none.
    """
    assert isinstance(problem.functions, Conditions)
    q, d = problem.functions.q, problem.functions.d
    n, is_x = len(q), jnp.arange(len(certificate)) < len(q)
    # The proof of a conflict can have rounding for its direction, which must not pass for one.
    terms = jnp.concatenate([q, d]) * certificate
    descends = terms[:n].sum() < -nominal_tolerance(q.dtype) / 2 * jnp.abs(terms).sum()
    unbounded = jnp.ones((), bool)
    if len(certificate) > n:
        assert problem.units is not None
        norm = jnp.diag(problem.units[:n] ** -2)
        nearest = dataclasses.replace(problem.functions, P=norm, q=jnp.zeros_like(q))
        end = methods.only_pivot(problem._replace(functions=nearest), options, refuted)
        unbounded = descends & ~end.infeasible
        certificate = jnp.where(end.infeasible, end.certificate, certificate)
    status = jnp.where(unbounded, Status.UNBOUNDED, jnp.int32(Status.INFEASIBLE))
    return status, jnp.where(is_x == unbounded, certificate, 0)
