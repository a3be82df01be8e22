"""Small published models whose F is a polynomial."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .example import MCPLIB, Model, like, make_model, matvec

_KOJIMA_STARTS = (
    (0, 0, 0, 0),
    (1, 1, 1, 1),
    (100, 100, 100, 100),
    (1, 0, 1, 0),
    (1, 0, 0, 0),
    (0, 1, 1, 0),
    (0, 1, 0, 1),
    (1.25, 0, 0, 0.5),
)
_KOJIMA_SOLUTION = (6**0.5 / 2, 0, 0, 0.5)

_COLVILLE_A = np.array(
    [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
)
_COLVILLE_C = np.array(
    [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
# fmt: off
_COLVILLE_SOLUTION = (
    0.3, 0.3334676065, 0.4, 0.4283101048, 0.2239648736, 0, 0, 5.174040728, 0, 3.061108688,
    11.83954566, 0, 0, 0.1038961908, 0,
)
# fmt: on


def kojshin() -> Model:
    """Kojima and Shindo's problem, n = 4. The first of its two solutions is degenerate."""
    return make_model(
        "kojshin",
        _kojima(x3_in_f2=10, x4_in_f3=9, offset_of_f3=-9),
        starts=_KOJIMA_STARTS,
        solutions=[_KOJIMA_SOLUTION, (1, 0, 3, 0)],
        source=f"Kojima and Shindo (1986); {MCPLIB}",
    )


def josephy() -> Model:
    """Josephy's problem, n = 4. It differs from `kojshin` in three coefficients."""
    return make_model(
        "josephy",
        _kojima(x3_in_f2=3, x4_in_f3=3, offset_of_f3=-1),
        starts=_KOJIMA_STARTS,
        solutions=[_KOJIMA_SOLUTION],
        source=MCPLIB,
    )


def billups() -> Model:
    """Billups's problem `F = (x − 1)² − 1.01`, n = 1.

    The start 0 is ours. It is a trap: F(0) = −0.01, yet the only solution is beyond 2.
    """
    return make_model(
        "billups",
        lambda x: (x - 1) ** 2 - 1.01,
        starts=[[3], [0]],
        solutions=[[1 + 1.01**0.5]],
        source=MCPLIB,
    )


def colville_primal() -> Model:
    """The optimality conditions of a program with a cubic objective, n = 15.

    It minimises `eᵀx + xᵀCx + Σ d_j x_j³` subject to `Ax ≥ b` and `x ≥ 0`. The unknowns are the
    five x and then ten multipliers, which start at 0.
    """
    b = (-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1)
    d = (4, 8, 10, 6, 2)
    e = (-15, -27, -36, -18, -12)

    def F(z: jax.Array) -> jax.Array:
        x, multipliers = jnp.split(z, [5])
        gradient = like(z, e) + 2 * matvec(_COLVILLE_C, x) + 3 * like(z, d) * x**2
        stationarity = gradient - matvec(_COLVILLE_A.T, multipliers)
        return jnp.concatenate([stationarity, matvec(_COLVILLE_A, x) - like(z, b)])

    return make_model(
        "colville_primal",
        F,
        starts=[np.eye(15)[4]],
        solutions=[_COLVILLE_SOLUTION],
        source="problem 86 of Hock and Schittkowski (1981)",
    )


def _kojima(x3_in_f2: int, x4_in_f3: int, offset_of_f3: int) -> Callable[[jax.Array], jax.Array]:
    def F(x: jax.Array) -> jax.Array:
        x1, x2, x3, x4 = x
        return jnp.stack(
            [
                3 * x1**2 + 2 * x1 * x2 + 2 * x2**2 + x3 + 3 * x4 - 6,
                2 * x1**2 + x1 + x2**2 + x3_in_f2 * x3 + 2 * x4 - 2,
                3 * x1**2 + x1 * x2 + 2 * x2**2 + 2 * x3 + x4_in_f3 * x4 + offset_of_f3,
                x1**2 + 3 * x2**2 + 2 * x3 + 3 * x4 - 3,
            ]
        )

    return F
