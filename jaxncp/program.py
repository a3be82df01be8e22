"""The optimality conditions of `min ½ xᵀPx + qᵀx` with constraints on `C x − d`, and their dual."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg.matrix import Dense, Matrix
from .linalg.saddle import Saddle
from .linalg.scaling import reciprocal
from .linalg.vectors import dot
from .problem import Linear


class Dual(NamedTuple):
    """With `P = L Lᵀ` and `B = C L⁻ᵀ`, the multipliers alone solve an LCP in `B Bᵀ`."""

    inverse: Array  # (n, n) of L, or nan if P is not definite
    B: Array  # (m, n)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conditions(Linear):
    """`F = (P x + q + Cᵀλ, d − C x)`."""

    P: Array  # (n, n) symmetric
    q: Array  # (n,)
    C: Array  # (m, n) the equations, then the inequalities
    d: Array  # (m,)
    equations: int = dataclasses.field(metadata={"static": True})
    dual: Dual | None = None  # None if x has bounds

    @property
    def matrix(self) -> Matrix:
        if 0 in self.C.shape:
            return Dense(self.P if len(self.q) else jnp.zeros((len(self.d),) * 2, self.d.dtype))
        return Saddle(Dense(self.P), Dense(self.C))

    @property
    def offset(self) -> Array:
        return jnp.concatenate([self.q, self.d])

    def jacobians(self, x: Array) -> tuple[Matrix, None]:
        return Dense(self.matrix.dense()), None

    def with_dual(self) -> "Conditions":
        """This is done before the members of a batch part, so a shared P is factorised once."""
        P, C = lax.stop_gradient((self.P, self.C))
        L = lax.linalg.cholesky(P, symmetrize_input=False)
        inverse = lax.linalg.triangular_solve(L, jnp.eye(len(P), dtype=P.dtype), lower=True)
        return dataclasses.replace(self, dual=Dual(inverse, dot(C, inverse.T)))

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
