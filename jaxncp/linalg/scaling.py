"""Factors for the rows and columns of a matrix, which undo the units that it was written in."""

import jax.numpy as jnp
from jax import Array, lax

from ..control import vary, while_loop
from .matrix import Matrix, largest_linked, largest_terms

REACH = 16
"""The most links that a search for coupled rows follows. Each costs a pass over the matrix."""


def reciprocal(size: Array, otherwise: Array | float = 1.0) -> Array:
    """`1 / size`, or `otherwise` for zero. A GPU keeps subnormal sizes, which count as zero too."""
    usable = size >= jnp.finfo(size.dtype).tiny
    return jnp.where(usable, 1 / jnp.where(usable, size, 1), otherwise)


def equilibrate(matrix: Matrix) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the largest entry of each to about one.

    They are powers of two, so that scaling rounds nothing.
    """
    rows = reciprocal_power(largest_terms(matrix))
    return rows, reciprocal_power(largest_terms(matrix.T, rows))


def reciprocal_power(size: Array) -> Array:
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, f"int{info.bits}")
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
    return 1 / jnp.where(power > 0, power, 1)


def balanced_columns(matrix: Matrix, columns: Array, passes: Array | int = 3) -> Array:
    """Factors with which the columns have equal sums of magnitudes once the rows do.

    This is Sinkhorn's iteration, from the given `columns`. Unlike a scaling by the largest entries,
    its limit does not depend on how the matrix was scaled before.
    """

    def balance(_: int, columns: Array) -> Array:
        rows = reciprocal(matrix.magnitude_times(columns))
        return reciprocal(matrix.T.magnitude_times(rows), columns)

    return lax.fori_loop(0, passes, balance, vary(columns, matrix))


def better_columns(matrix: Matrix, columns: Array, sizes: Array) -> Array:
    """Choose between two sets of column factors: `columns`, and those from a solution's `sizes`.

    The sizes follow any change of units at once, which Sinkhorn's iteration does only in the limit.
    But a size may be tiny by chance. So the scaling wins that has the larger determinant when its
    rows have size one.
    """
    rows = reciprocal(matrix.magnitude_times(sizes), 0)
    others = reciprocal(matrix.T.magnitude_times(rows), columns)
    volume = lambda by: (jnp.log(by) + jnp.log(reciprocal(matrix.magnitude_times(by)))).sum()
    return jnp.where(volume(others) > volume(columns), others, columns)


def largest_in_block(matrix: Matrix, sizes: Array) -> Array:
    """For each index, the largest of `sizes` over all the indices that the matrix couples it to.

    The search stops after `REACH` links. A size that is still spreading then is given to every
    index.
    """

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, old = carry
        new = jnp.maximum(largest_linked(matrix, old), largest_linked(matrix.T, old))
        gain = jnp.where(new > old, new, 0).max()
        new = jnp.maximum(jnp.maximum(new, old), jnp.where(left == 1, gain, 0))
        return jnp.where(gain > 0, left - 1, 0), new

    first = vary((jnp.int32(REACH), sizes), matrix)
    return while_loop(lambda carry: carry[0] > 0, spread, first)[1]


def symmetric_factors(matrix: Matrix, first: Array, passes: int = 6) -> tuple[Array, Array]:
    """Ruiz's row and column factors, from the `first`. They are equal if `|A|` is symmetric."""

    def balance(_: int, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = factors
        sizes = largest_terms(matrix, columns), largest_terms(matrix.T, rows)
        return jnp.sqrt(rows * reciprocal(sizes[0])), jnp.sqrt(columns * reciprocal(sizes[1]))

    return lax.fori_loop(0, passes, balance, vary((first, first), matrix))
