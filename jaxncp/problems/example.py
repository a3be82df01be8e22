"""The records that hold example problems, and the helpers that their definitions share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

Floats = npt.NDArray[np.float64]

MCPLIB = "MCPLIB (Dirkse and Ferris, 1995)"


@dataclass(frozen=True, eq=False)
class Model:
    """A published problem `lower ≤ x ≤ upper ⊥ F(x)`.

    Attributes:
        name: the name under which the problem is known.
        F: a JAX function of `x` alone, which returns the dtype of `x`.
        starts: the starting points, of shape (k, n).
        lower: the lower bounds, of shape (n,).
        upper: the upper bounds, of shape (n,).
        solutions: known solutions to about ten digits, of shape (m, n); m may be 0.
        source: whom to credit.
    """

    name: str
    F: Callable[[ArrayLike], jax.Array]
    starts: Floats
    lower: Floats
    upper: Floats
    solutions: Floats
    source: str


@dataclass(frozen=True, eq=False)
class LCP:
    """A linear problem `0 ≤ x ⊥ M @ x + q ≥ 0`.

    Attributes:
        name: the name under which the problem is known.
        M: the matrix, of shape (n, n).
        q: the offset, of shape (n,).
        start: the starting point that shows what the problem is known for, of shape (n,).
        solution: its solution, or `None` if it has none.
        source: whom to credit.
    """

    name: str
    M: Floats
    q: Floats
    start: Floats
    solution: Floats | None
    source: str

    def F(self, x: ArrayLike) -> jax.Array:
        """`M @ x + q`, for what takes a function: `diagnose` and `plot.landscape`."""
        x = floating(x)
        return matvec(self.M, x) + like(x, self.q)


class Family(NamedTuple):
    """A batch of problems `0 ≤ x ⊥ F(x, *args) ≥ 0` that share `F` and the start.

    Attributes:
        F: a JAX function of `x` and of one member's arguments, which returns the dtype of `x`.
        x0: the start, of shape (n,).
        args: the arguments, each with a leading batch axis.
    """

    F: Callable[..., jax.Array]
    x0: Floats
    args: tuple[Floats, ...]


def make_model(
    name: str,
    F: Callable[[jax.Array], jax.Array],
    *,
    starts: npt.ArrayLike,
    source: str,
    solutions: npt.ArrayLike = (),
    lower: npt.ArrayLike = 0.0,
    upper: npt.ArrayLike = np.inf,
) -> Model:
    """A `Model` whose arrays have their full shapes, and whose `F` takes any real array."""
    points = np.array(starts, dtype=np.float64)
    n = points.shape[1]
    return Model(
        name=name,
        F=lambda x: F(floating(x)),
        starts=points,
        lower=np.full(n, lower, dtype=np.float64),
        upper=np.full(n, upper, dtype=np.float64),
        solutions=np.array(solutions, dtype=np.float64).reshape(-1, n),
        source=source,
    )


def floating(x: ArrayLike) -> jax.Array:
    """`x` as a JAX array of floats; integers get the default floating type."""
    array = jnp.asarray(x)
    return array.astype(jnp.result_type(array, float))


def like(x: jax.Array, data: ArrayLike | npt.ArrayLike) -> jax.Array:
    """`data` in the dtype of `x`, so that float64 constants do not promote a float32 problem."""
    return jnp.asarray(data, dtype=x.dtype)


def matvec(matrix: ArrayLike, x: jax.Array) -> jax.Array:
    """`matrix @ x` in the dtype of `x`, without the rounding to TF32 that GPUs default to."""
    return jnp.matmul(like(x, matrix), x, precision="highest")


def require_size(name: str, value: int, *, least: int = 1, multiple: int = 1) -> None:
    """Refuse a size for which a problem is not defined."""
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if value % multiple:
        raise ValueError(f"{name} must be a multiple of {multiple}, got {value}")
