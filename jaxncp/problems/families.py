"""Seeded random families. Each returns `count` solvable problems of size `n` as one batch.

Entries are standard normal unless said otherwise. A *planted* problem has `q = w − M x` for
complementary `x, w ≥ 0` drawn at random, so it has a solution whatever M is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .example import Family, Floats, floating, like, matvec, require_size


def definite(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """Positive definite and not symmetric: `M = AAᵀ/n + 0.1 I + 0.5 (B − Bᵀ)/√n`."""
    return _definite(np.random.default_rng(seed), n, count)


def skew(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """Barely definite, with a large skew part: `M = 0.01 I + B − Bᵀ`."""
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((count, n, n))
    return 0.01 * np.eye(n) + B - _transpose(B), rng.standard_normal((count, n))


def redundant_contacts(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """Three frictionless contacts for each degree of freedom: `M = JJᵀ` has rank n/3.

    It is planted, and a fifth of the indices are degenerate, with `x_i = w_i = 0`.
    """
    rng = np.random.default_rng(seed)
    J = rng.standard_normal((count, n, max(1, n // 3)))
    return _plant(rng, J @ _transpose(J), degenerate=round(n / 5))


def linear_program(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """The optimality conditions of a linear program, `M = [[0, −Aᵀ], [A, 0]]`; planted."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((count, n - n // 2, n // 2))
    return _plant(rng, _off_diagonal(-_transpose(A), A))


def friction(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """One time step of Stewart and Trinkle's scheme for n/4 planar contacts with friction.

    The unknowns are the normal impulses, the friction impulses along each tangent, those against
    it, and the sliding speeds. With unit masses, free velocity v, normals N, tangents T,
    `J = [N; T; −T]` and `E = [I; I]`,

        M = [[JJᵀ, [0; E]], [[diag(μ), −Eᵀ], 0]],    q = [Jv; 0].

    There are four contact directions for every three degrees of freedom, μ is uniform in
    (0.1, 1), and the normals lie in one half-space, so that the contacts can all separate.
    """
    require_size("n", n, least=4, multiple=4)
    rng = np.random.default_rng(seed)
    contacts = n // 4
    freedoms = 3 * contacts // 2
    normals, tangents = rng.standard_normal((2, count, contacts, freedoms))
    normals[..., 0] = np.abs(normals[..., 0])
    mu = rng.uniform(0.1, 1.0, (count, contacts))
    velocity = rng.standard_normal((count, freedoms))

    # The sliding speeds move no mass: their rows of J are zero.
    J = np.concatenate([normals, tangents, -tangents, np.zeros_like(normals)], axis=1)
    M = J @ _transpose(J)
    normal, along, against, speed = np.arange(n).reshape(4, contacts)
    M[:, speed, normal] = mu
    for tangent in (along, against):
        M[:, tangent, speed] = 1.0
        M[:, speed, tangent] = -1.0
    return M, np.einsum("bij,bj->bi", J, velocity)


def badly_scaled(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """`definite` in mixed units: each row and each column is scaled by 10^U(−3, 3)."""
    rng = np.random.default_rng(seed)
    M, q = _definite(rng, n, count)
    rows, columns = 10 ** rng.uniform(-3, 3, (2, count, n))
    return rows[:, :, None] * M * columns[:, None, :], rows * q


def bimatrix_game(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """Lemke and Howson's form of a two-player game: `M = [[0, A], [B, 0]]` and `q = −1`.

    The losses A and B are uniform in (0.1, 1.1). Each half of a solution, scaled to sum to 1,
    is one player's strategy in a Nash equilibrium.
    """
    require_size("n", n, least=2)
    rng = np.random.default_rng(seed)
    A, B = rng.uniform(0.1, 1.1, (2, count, n // 2, n - n // 2))
    return _off_diagonal(A, _transpose(B)), -np.ones((count, n))


def planted_normal(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """A standard normal M, planted: solvable, but with no structure for a method to use."""
    rng = np.random.default_rng(seed)
    return _plant(rng, rng.standard_normal((count, n, n)))


def cubic(n: int, count: int, seed: int = 0) -> Family:
    """`F(x, M, q) = Mx + q + 0.2 x³` with M and q from `definite`, started at 0."""
    return Family(cubic_map, np.zeros(n), definite(n, count, seed))


def cournot(n: int, count: int, seed: int = 0) -> Family:
    """Cournot markets of n firms, started at 1; `F(x, cost, slope)` is each firm's marginal loss.

    With supply `Q = 1 + Σx` and price `p = 30/√Q`,

        F = cost + slope∘x + 0.1 x² − p + x p/(2Q),

    where `cost` is uniform in (1, 8) and `slope` in (0.5, 2).
    """
    rng = np.random.default_rng(seed)
    cost = rng.uniform(1.0, 8.0, (count, n))
    slope = rng.uniform(0.5, 2.0, (count, n))
    return Family(marginal_loss, np.ones(n), (cost, slope))


def cubic_map(x: ArrayLike, M: ArrayLike, q: ArrayLike) -> jax.Array:
    """The F of `cubic`."""
    x = floating(x)
    return matvec(M, x) + like(x, q) + 0.2 * x**3


def marginal_loss(x: ArrayLike, cost: ArrayLike, slope: ArrayLike) -> jax.Array:
    """The F of `cournot`: marginal cost less marginal revenue."""
    x = floating(x)
    supply = 1 + jnp.sum(x)
    price = 30 / jnp.sqrt(supply)
    return like(x, cost) + like(x, slope) * x + 0.1 * x**2 - price + x * price / (2 * supply)


def _definite(rng: np.random.Generator, n: int, count: int) -> tuple[Floats, Floats]:
    A, B = rng.standard_normal((2, count, n, n))
    M = A @ _transpose(A) / n + 0.1 * np.eye(n) + 0.5 * (B - _transpose(B)) / np.sqrt(n)
    return M, rng.standard_normal((count, n))


def _plant(rng: np.random.Generator, M: Floats, degenerate: int = 0) -> tuple[Floats, Floats]:
    """M and a q for which a random x is a solution, with `degenerate` indices at `x = w = 0`."""
    count, n, _ = M.shape
    strict = rng.permuted(np.tile(np.arange(n) >= degenerate, (count, 1)), axis=1)
    z = strict * rng.standard_normal((count, n))
    x, w = np.maximum(z, 0), np.maximum(-z, 0)
    return M, w - np.einsum("bij,bj->bi", M, x)


def _off_diagonal(above: Floats, below: Floats) -> Floats:
    """The batch of matrices `[[0, above], [below, 0]]`."""
    count, rows, columns = above.shape
    M = np.zeros((count, rows + columns, rows + columns))
    M[:, :rows, rows:] = above
    M[:, rows:, :rows] = below
    return M


def _transpose(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)
