"""What the Newton matrix at a point says of the forward error: how far x may be from a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..control import select, vary, while_loop
from ..linalg.matrix import Matrix, largest_terms
from ..linalg.scaling import balanced_columns, reciprocal
from .probes import uneven
from .tolerance import REGULAR


class Conditioning(NamedTuple):
    pivot: Array  # () the smallest, with rows and columns balanced
    errors: Array  # (3, n) the next Newton step, and two moves that rounding alone could cause


def conditioning(
    matrix: Matrix, values: Array, terms: Array, x: Array, units: Array
) -> Conditioning:
    """For the equations `values = 0` with this Jacobian, whose rows have these `terms`.

    Bad units can make a regular matrix look singular. So after a small pivot it is factorised once
    more, in units of the errors that were found. That is a step of the power method towards the
    scaling with the least condition number (Bauer 1963). If it still seems singular, x gives units.
    """
    eps = float(jnp.finfo(values.dtype).eps)
    rhs = jnp.vstack([-values, eps / 4 * terms * uneven(values, 2)])

    def factorised(carry: tuple[Array, Array, Conditioning]) -> tuple[Array, Array, Conditioning]:
        turn, units, old = carry
        units = balanced_columns(matrix, units)
        rows = reciprocal(largest_terms(matrix, units))
        errors, pivot = matrix.scaled(rows, units).solve((rows * rhs).T)
        new = Conditioning(pivot, units * errors.T)
        sizes = jnp.maximum(*jnp.abs(new.errors[1:]))
        sizes = jnp.where(jnp.isfinite(sizes).all() & (turn == 0), sizes, jnp.abs(x))
        return turn + 1, jnp.where(sizes > 0, sizes, units), select(pivot > old.pivot, new, old)

    def in_doubt(carry: tuple[Array, Array, Conditioning]) -> Array:
        turn, pivot = carry[0], carry[2].pivot
        return jnp.where(
            turn < 2, ~(pivot > eps ** REGULAR[0]), (turn == 2) & ~(pivot > eps ** REGULAR[1])
        )

    first = jnp.int32(0), units, Conditioning(jnp.zeros((), rhs.dtype), jnp.zeros_like(rhs))
    return while_loop(in_doubt, factorised, vary(first, (matrix, rhs)))[2]
