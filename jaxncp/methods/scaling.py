"""Scales read off a Jacobian, which make `Auto` indifferent to the units of F and x."""

import jax.numpy as jnp
from jax import Array, lax

from ..lanes.ops import over_columns, select, while_loop

PASSES = 2
"""Rounds of equilibration. More than two leave the iteration counts as they are."""


def row_lengths(matrix: Array, fallback: Array | float, columns: Array | None = None) -> Array:
    """The Euclidean length of each row of `matrix * columns`.

    A row of zeros takes the greatest length, and a matrix of zeros takes `fallback`, or one.
    """
    factors = () if columns is None else (columns,)
    square = lambda entries, factor=1.0: (entries * factor) ** 2
    length = jnp.sqrt(over_columns(lax.add, square, matrix, *factors))
    longest = length.max(axis=0)
    longest = jnp.where(longest > 0, longest, jnp.where(fallback > 0, fallback, 1))
    return jnp.where(length > 0, length, longest)


def column_units(matrix: Array, wanted: Array, otherwise: Array) -> Array:
    """Units for x in which the columns have equal lengths once the rows do, in the wanted lanes."""

    def balance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, units = carry
        rows = 1 / row_lengths(matrix, 1.0, select(left < PASSES, units, jnp.ones_like(units)))
        return left - 1, select(wanted, 1 / row_lengths(matrix.swapaxes(0, 1), 1.0, rows), units)

    passes = jnp.where(wanted.any(), PASSES, 0)
    return while_loop(lambda carry: carry[0] > 0, balance, (passes, otherwise))[1]
