"""Batches of random problems, in one form for linear and nonlinear families."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxncp import problems
from jaxncp.problems.example import Floats

from .residuals import Function, affine, softplus_map

Generator = Callable[[int, int, int], tuple[Floats, Floats] | problems.Family]


@dataclass(frozen=True, eq=False)
class Workload:
    """The problems `0 ≤ x ⊥ F(x, *args) ≥ 0`, one for each row of `args`, all started at `x0`."""

    name: str
    F: Function
    x0: Floats
    args: tuple[Floats, ...]

    @property
    def n(self) -> int:
        """The size of each problem."""
        return len(self.x0)

    @property
    def count(self) -> int:
        """The number of problems."""
        return len(self.args[0])

    @property
    def dtype(self) -> str:
        """The name of the floating type."""
        return self.x0.dtype.name

    def astype(self, dtype: str) -> Self:
        """The same problems, rounded to `dtype`."""
        args = tuple(array.astype(dtype, copy=False) for array in self.args)
        return replace(self, x0=self.x0.astype(dtype), args=args)


def draw(family: Generator, n: int, count: int, seed: int = 0) -> Workload:
    """Draw from a family of `jaxncp.problems`. LCPs start at 0."""
    name = family.__name__.replace("_", " ")
    drawn = family(n, count, seed)
    if isinstance(drawn, problems.Family):
        return Workload(name, *drawn)
    return Workload(name, affine, np.zeros(n), drawn)


def symmetric_definite(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """The symmetric part of `definite`: a strictly convex QP with bounds."""
    M, q = problems.definite(n, count, seed)
    return (M + M.swapaxes(1, 2)) / 2, q


def softplus(n: int, count: int, seed: int = 0) -> problems.Family:
    """A definite linear map with a convex term, from zero."""
    return problems.Family(softplus_map, np.zeros(n), problems.definite(n, count, seed))


def contact_problems(contacts: int, count: int, seed: int = 0) -> tuple[Floats, Floats, Floats]:
    """`(W, b, mu)` for one body in space, whose contacts can all separate."""
    rng = np.random.default_rng(seed)
    J = rng.standard_normal((count, 3 * contacts, 6))
    J[:, ::3, 0] = np.abs(J[:, ::3, 0]) + 2
    b = np.matvec(J, rng.standard_normal((count, 6)))
    return J @ J.mT, b, rng.uniform(0.1, 0.8, (count, contacts))


def with_unsolvable(lcps: Workload, every: int) -> Workload:
    """Make one member in `every` unsolvable, by giving it an unsolvable leading block."""
    M, q = (array.copy() for array in lcps.args)
    block = problems.unsolvable()
    size = len(block.q)
    M[::every, :size, :] = M[::every, :, :size] = 0
    M[::every, :size, :size] = block.M
    q[::every, :size] = block.q
    return replace(lcps, args=(M, q))


def repeated(workload: Workload, times: int) -> Workload:
    """A batch `times` as long, which is exactly as hard for each problem."""
    return replace(workload, args=tuple(np.concatenate([a] * times) for a in workload.args))


def drifting_offsets(lcps: Workload, steps: int, forces: int) -> Floats:
    """Each member's q along a trajectory, of shape (count, steps, n), with M held fixed.

    The first `forces` unknowns get a growing external push. That moves q within the range of
    their block of M, as a change of velocity does, so contact problems stay solvable.
    """
    M, q = lcps.args
    push = np.random.default_rng(0).uniform(size=(lcps.count, forces, 1))
    drift = np.zeros_like(q)
    drift[:, :forces] = -(M[:, :forces, :forces] @ push)[..., 0]
    return q[:, None] + np.linspace(0, 0.5, steps)[:, None] * drift[:, None]


def infeasible_monotone(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """Monotone LCPs of any rank, half with a skew part, built round a y ≥ 0 that refutes them."""
    rng = np.random.default_rng(seed)
    y = rng.random((count, n)) * (rng.random((count, n)) < rng.uniform(0.2, 1, (count, 1)))
    y[:, 0] = 1
    J, B, C = rng.standard_normal((3, count, n, n))
    J *= np.arange(n) < rng.integers(1, n + 1, (count, 1, 1))
    for factor in (J, B, C):  # so that y is a null vector from the left
        factor[:, 0] = -np.einsum("bi,bij->bj", y[:, 1:], factor[:, 1:])
    skew = (rng.random((count, 1, 1)) < 0.5) * B @ C.swapaxes(1, 2) / n**0.5
    q = rng.standard_normal((count, n))
    q[:, 0] = -(y * q)[:, 1:].sum(axis=1) - rng.uniform(0.05, 1, count)
    return J @ J.swapaxes(1, 2) + skew - skew.swapaxes(1, 2), q


def convex_programs(n: int, count: int, seed: int = 0) -> tuple[Floats, Floats, Floats, Floats]:
    """`(P, q, G, h)` of strictly convex programs with 2 n inequalities, which some point obeys."""
    rng = np.random.default_rng(seed)
    B, G = rng.standard_normal((count, n, n)), rng.standard_normal((count, 2 * n, n))
    q, inside = rng.standard_normal((2, count, n))
    h = np.einsum("bij,bj->bi", G, inside) + rng.random((count, 2 * n))
    return B @ B.swapaxes(1, 2) / n + 0.1 * np.eye(n), q, G, h


def control_programs(count: int, seed: int = 0, horizon: int = 10) -> tuple[Floats, ...]:
    """`(P, q, A, b, lower, upper)` for a point mass in a plane, which is steered to the origin.

    Each step of 0.1 s has a position, a velocity and an acceleration. b holds the first state.
    """
    move = np.kron([[1, 0.1], [0, 1]], np.eye(2)), np.kron([[0.005], [0.1]], np.eye(2))
    A = np.kron(np.eye(horizon), np.c_[np.eye(4), -move[1]])
    A -= np.kron(np.eye(horizon, k=-1), np.pad(move[0], ((0, 0), (0, 2))))
    rng, most = np.random.default_rng(seed), np.tile([10, 10, 1, 1, 2, 2.0], horizon)
    b = np.pad(rng.uniform(-1, 1, (count, 4)) * [3, 3, 1, 1] @ move[0].T, ((0, 0), (0, len(A) - 4)))
    weights = np.tile(rng.uniform(0.5, 2, (count, 6)) * [10, 10, 1, 1, 0.1, 0.1], horizon)
    each = lambda array: np.repeat(array[None], count, axis=0)
    return weights[:, None] * np.eye(len(most)), 0 * weights, each(A), b, each(-most), each(most)
