"""Programs with a known answer, whose unknowns, constraints and objective each have their own unit.

They are in float32, where such a matrix is hardest to scale: each of its lines holds an entry of a
constraint, beside which all of P can look negligible.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxncp import Status, solve_lcp, solve_qp

pytestmark = pytest.mark.slow

N, ROWS, COUNT = 6, 8, 1024


class Planted(NamedTuple):
    data: tuple  # q in natural units, then the rest as the solver sees it
    x: np.ndarray
    gradient: np.ndarray  # of `weights · x` in q
    regular: np.ndarray


def planted(decades, flat=0, conflict=False):
    """The first `flat` unknowns have no curvature."""
    rng = np.random.default_rng(decades)
    normal = lambda *shape: rng.standard_normal((COUNT, *shape))
    frame = np.linalg.qr(normal(N, N))[0]
    P = frame * rng.uniform(0.3, 3, (COUNT, 1, N)) @ frame.mT
    P[:, :flat] = P[:, :, :flat] = 0
    x, G, weights = normal(N), normal(ROWS, N), normal(N)
    active = np.arange(ROWS) < rng.integers(flat + 1, 5, (COUNT, 1))
    z, slack = np.where([active, ~active], rng.uniform(0.2, 2, active.shape), 0)
    h, q = np.matvec(G, x) + slack, -np.matvec(P, x) - np.vecmat(z, G)
    held = G * active[..., None]
    K = np.block([[P, held.mT], [held, np.eye(ROWS) * ~active[..., None]]])
    gradient = -np.matvec(np.linalg.inv(K)[:, :N, :N], weights)
    if conflict:
        G[:, 2], h[:, 2] = -G[:, 0] - G[:, 1], -h[:, 0] - h[:, 1] - rng.uniform(0.3, 1, COUNT)
    cost, unit, row = (10 ** rng.uniform(-decades, decades, (COUNT, k)) for k in (1, N, ROWS))
    P, G = (left[..., None] * A * unit[:, None] for left, A in ((cost * unit, P), (row, G)))
    data = q, cost * unit, P, G, row * h, unit, weights
    return Planted(tuple(map(np.float32, data)), x, gradient, np.linalg.cond(K) < 100)


def with_gradient(solver):
    def loss(q, factor, P, G, h, unit, weights):
        found = solver(P, factor * q, G, h, 50 / unit)
        return weights @ (found.x[:N] * unit), (found.x[:N] * unit, found.status)

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


@with_gradient
def as_a_program(P, q, G, h, limit):
    return solve_qp(P, q, G=G, h=h, lower=-limit, upper=limit)


@with_gradient
def as_its_conditions(P, q, G, h, limit):
    M = jnp.block([[P, G.T], [-G, jnp.zeros((ROWS, ROWS), P.dtype)]])
    return solve_lcp(M, jnp.append(q, h), lower=jnp.append(-limit, 0 * h))


def check_successes(solver, problems):
    """The share that is solved."""
    gradient, (x, status) = jax.tree.map(np.asarray, solver(*problems.data))
    solved = problems.regular & (status == Status.SUCCESS)
    assert np.abs(x - problems.x)[solved].max() < 1e-2
    size = np.maximum(np.abs(problems.gradient).max(axis=1, keepdims=True), 0.03)
    assert (np.abs(gradient - problems.gradient) / size)[solved].max() < 0.01
    return solved.sum() / problems.regular.sum()


@pytest.mark.parametrize("flat", [0, 2])
@pytest.mark.parametrize("decades", [0, 4, 6])
def test_units_change_neither_the_answer_nor_its_gradient(decades, flat):
    assert check_successes(as_a_program, planted(decades, flat)) == 1


def test_constraints_in_conflict_are_not_taken_for_an_unbounded_objective():
    status = as_a_program(*planted(4, conflict=True).data)[1][1]
    assert set(status.tolist()) <= {Status.INFEASIBLE, Status.STALLED}
    assert (status == Status.INFEASIBLE).mean() > 0.995


def test_stated_as_an_lcp_they_may_fail_but_are_never_wrong():
    assert check_successes(as_its_conditions, planted(4, flat=2)) > 0.9
