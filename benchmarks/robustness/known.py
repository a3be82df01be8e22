"""Random problems whose answer is known, in natural units and then in disguise.

Each has a core of well-conditioned rows, and a few more that are coupled to nothing. The solver
sees `x = columns ∘ y` and `rows ∘ F(y)`, from a start that may be anywhere.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxncp.problems.example import Floats

CORE, LOOSE = 6, 2
N = CORE + LOOSE


class Drawn(NamedTuple):
    """A batch in natural units. `F(y) = M shape(y) + q + bend(y)`, and G is y or `gaps(y)`."""

    M: Floats  # (count, N, N)
    q: Floats  # (count, N)
    curved: Floats  # (count, N) the weight of the nonlinear terms
    wavy: Floats  # (count, N) the weight of `sin(y)`, in a row that has no root
    lower: Floats  # (count, N)
    upper: Floats  # (count, N)
    rows: Floats  # (count, N)
    columns: Floats  # (count, N)
    start: Floats  # (count, N)
    answer: Floats  # (count, N) a solution, or nan if there is none
    unique: Floats  # (count,) whether y is; if not, F is
    held: Floats  # (count, N) the rows on a bound
    smooth: Floats  # (count,) whether the solution has a derivative


def values(y: Any, p: Drawn, xp: Any = jnp) -> Any:
    linear = (p.M * y[..., None, :]).sum(axis=-1) + p.q
    return linear + p.curved * (0.1 * y**3 + xp.tanh(y)) + p.wavy * xp.sin(y)


def gaps(y: Any, xp: Any = jnp) -> Any:
    """An increasing G that mixes pairs of the core's unknowns."""
    partner = np.r_[np.arange(CORE) ^ 1, CORE:N]
    return y + 0.2 * xp.sin(y) + 0.1 * y[..., partner]


def slopes(p: Drawn, own_g: bool) -> Floats:
    """The Jacobian of the rows that hold as equations at the answer."""
    y, eye = p.answer, np.eye(N)
    of_f = p.M + eye * (p.curved * (0.3 * y**2 + 1 - np.tanh(y) ** 2))[:, None]
    of_g = (gaps(y[:, None] + 1e-30j * eye, np).imag * 1e30).swapaxes(1, 2) if own_g else eye
    return np.where(p.held[..., None], of_g, of_f)


def solvable(rng: np.random.Generator, count: int, *, linear: bool, own_g: bool) -> Drawn:
    """Definite matrices, dense or sparse, and for a linear F a fifth of singular ones."""
    chance = lambda p, *shape: rng.uniform(size=(count, *shape)) < p
    A, B = rng.standard_normal((2, count, CORE, CORE))
    dense = A @ A.mT / CORE + 0.5 * np.eye(CORE) + 0.3 * (B - B.mT)
    sparse = np.where(chance(0.3, CORE, CORE), A, 0) * (1 - np.eye(CORE))
    sparse += np.eye(CORE) * (1 + (np.abs(sparse) + np.abs(sparse.mT)).sum(axis=2) / 2)[:, None]
    unique = ~(chance(0.2) & linear)
    frame = np.linalg.qr(A)[0][..., : CORE // 2]
    core = np.where(chance(0.5, 1, 1), dense, sparse)
    M = _with_loose_rows(np.where(unique[:, None, None], core, 2 * frame @ frame.mT))

    held, smooth = chance(0.5, N) | chance(0.03, 1), chance(0.8) & unique
    degenerate = held & chance(0.5, N) & ~smooth[:, None]
    boxed, free = chance(0.2, N) & chance(0.5, 1), chance(0.2, N) & chance(0.5, 1) & ~held
    at_upper = held & boxed & chance(0.5, N)
    y = np.where(at_upper, 2.5, np.where(held, 0, rng.uniform(0.3, 2, (count, N))))
    y *= np.where(free & chance(0.5, N), -1, 1)
    g = gaps(y, np) if own_g else y
    lower = np.where(free, -np.inf, np.where(held, np.where(at_upper, g - 2.5, g), g - np.abs(y)))
    upper = np.where(boxed, np.where(at_upper, g, g + 2.5 - y), np.inf)
    f = (held & ~degenerate) * np.where(at_upper, -1, 1) * rng.uniform(0.3, 2, (count, N))

    zero = np.zeros((count, N))
    curved = zero if linear else chance(0.7, N) * 1.0
    p = Drawn(M, zero, curved, zero, lower, upper, *_disguise(rng, y), y, unique, held, smooth)
    return p._replace(q=f - values(y, p, np))


def infeasible(rng: np.random.Generator, count: int, *, linear: bool, own_g: bool) -> Drawn:
    """Rows of F with a positive combination that is negative everywhere, or one rootless row."""
    del own_g
    chance = lambda p, *shape: rng.uniform(size=(count, *shape)) < p
    weights = rng.uniform(0.5, 2, (count, CORE)) * (chance(0.5, CORE) | (np.arange(CORE) < 2))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    across = np.eye(CORE) - weights[..., None] * weights[:, None]
    A, B = rng.standard_normal((2, count, CORE, CORE))
    core = across @ np.where(chance(0.7, 1, 1), (A @ A.mT / CORE + 0.3 * (B - B.mT)) @ across, A)
    q = (across @ B[..., :1])[..., 0] * chance(0.7, 1) - weights * rng.uniform(0.2, 2, (count, 1))
    M, q = _with_loose_rows(core), np.hstack([q, rng.choice([-1.0, 1.0], (count, LOOSE))])

    zero = np.zeros((count, N))
    wavy = (chance(0.4, 1) & (not linear)) * (np.arange(N) == 0)
    easy = _with_loose_rows(A @ A.mT / CORE + np.eye(CORE)) * (np.arange(N) > 0)[:, None]
    M = np.where(wavy[:, :1, None], easy, M)
    q = np.where(wavy, -rng.uniform(1.1, 2, (count, N)), q)
    lower = np.where(chance(0.3, 1) & chance(0.5, N), -np.inf, 0)
    no = zero[:, 0] > 0
    disguise = rows, _, _ = _disguise(rng, zero + 1)
    # A row that holds no unknown. It has the core's largest unit, or it might be their rounding.
    empty = chance(0.1, 1) & (np.arange(N) == 0) & ~wavy[:, :1]
    M, q = np.where(empty[:, :1, None], easy, M), np.where(empty, -1, q)
    rows[empty] = rows[:, :CORE].max(axis=1)[empty[:, 0]]
    return Drawn(
        M, q, zero, wavy * 1.0, lower, zero + np.inf, *disguise, zero + np.nan, no, zero, no
    )


def _with_loose_rows(core: Floats) -> Floats:
    M = np.tile(np.eye(N), (len(core), 1, 1))
    M[:, :CORE, :CORE] = core
    return M


def _disguise(rng: np.random.Generator, y: Floats) -> tuple[Floats, Floats, Floats]:
    """Units for the rows and for the unknowns, and a start."""
    count = len(y)
    sometimes = lambda most, width: (
        rng.uniform(-most, most, (count, width)) * (rng.uniform(size=(count, 1)) < 0.5)
    )
    loose = np.arange(N) >= CORE
    rows, columns = (
        10 ** (sometimes(6, 1) + np.where(loose, sometimes(8, N), sometimes(3, N))) for _ in "rc"
    )
    noise = rng.standard_normal((count, N))
    starts = [
        0 * y,
        y + noise * 10 ** rng.uniform(-8, 0, (count, 1)),
        np.abs(noise) * 10 ** rng.uniform(-2, 8, (count, 1)),
        np.minimum(10 ** rng.choice([0.0, 4.0], (count, 1)) / columns, 1e10),
    ]
    return rows, columns, np.choose(rng.integers(len(starts), size=(count, 1)), starts)


class Contacts(NamedTuple):
    """A batch of two contacts in space, each open, frictionless, sticking or sliding."""

    W: Floats  # (count, 6, 6)
    b: Floats  # (count, 6)
    mu: Floats  # (count, 2)
    mass: Floats  # (count,) its unit
    speed: Floats  # (count,) its unit
    start: Floats  # (count, 6)
    answer: Floats  # (count, 6) the velocity
    response: Floats  # (count, 6, 6) its derivative in b


def contacts(rng: np.random.Generator, count: int) -> Contacts:
    """The coupling is weak and μ below one, so that the solution is unique."""
    A = rng.standard_normal((count, 6, 6))
    sizes = np.repeat(10 ** rng.uniform(-0.5, 0.5, (count, 2)), 3, axis=1)
    coupling = 0.03 * (A + A.mT) * (rng.uniform(size=(count, 1, 1)) < 0.7)
    W = sizes[..., None] * (np.eye(6) + coupling) * sizes[:, None]
    is_open, frictionless, sticks, slides = np.eye(4)[:, rng.integers(4, size=(count, 2, 1))]
    mu = rng.uniform(0.1, 0.8, (count, 2, 1)) * (1 - frictionless)
    normal, speed = rng.uniform(0.3, 2, (2, count, 2, 1))
    edge = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])[rng.integers(4, size=(count, 2))]
    within = rng.uniform(-0.4, 0.4, (count, 2, 2))
    any_slip = rng.integers(-1, 2, (count, 2, 2)) * (rng.uniform(size=(count, 2, 1)) < 0.7)
    r = normal * np.dstack([1 - is_open, mu * (sticks * within + slides * edge)])
    slip = slides * (within - edge) + (is_open + frictionless) * any_slip
    r, v = (
        r.reshape(count, 6) / sizes,
        (speed * np.dstack([is_open, slip])).reshape(count, 6) * sizes,
    )

    # The law, linearised: `of_v dv + of_r dr = 0` for each contact.
    of_v, of_r = np.zeros((2, count, 2, 3, 2, 3))
    for c in range(2):
        of_v[:, c, :, c] = np.eye(3) * np.hstack([1 - is_open[:, c], *[sticks[:, c]] * 2])[:, None]
        of_r[:, c, :, c] = np.eye(3) - of_v[:, c, :, c]
        of_r[:, c, 1:, c, 0] = -(slides * mu * edge)[:, c]
    of_v, of_r = of_v.reshape(W.shape), of_r.reshape(W.shape)
    response = np.eye(6) - W @ np.linalg.solve(of_v @ W + of_r, of_v)
    mass, speed = 10 ** rng.uniform(-7, 7, (2, count))
    start = r * rng.choice([0, 0, 1, 1.1, 1e4], (count, 1))
    return Contacts(W, v - (W @ r[..., None])[..., 0], mu[..., 0], mass, speed, start, v, response)
