"""The QP (2.25) of a sparse problem, solved as the sparse LCP of its optimality conditions.

With N the normals of the polyhedron, they are `d = Nᵀy` and `offset + N d ⊥ y`, where y is free on
an equation, not negative on an inequality, and zero on any other row.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...lanes import schedule
from ...lanes.ops import all_finite
from ...linalg.matrix import largest_terms
from ...linalg.scaling import reciprocal
from ...linalg.sparse.matrix import Sparse
from ...problem import Affine, Jacobians, Problem
from ...solution import Stage, Status
from ..auto.stages import Stages
from ..iteration import RUNNING
from ..options import Auto, LineSearched, Options, step_limit
from .kinks import Sides

_MONOTONE = Auto(stages=(Stage.NEWTON, Stage.SMOOTHING))  # which gains nothing from restarts


def least_norm(
    method: LineSearched, s: Sides, kink: Array, jacobians: Jacobians, wanted: Array
) -> tuple[Array, Array]:
    """The direction and its status. The choice of `method.qp` is for dense problems."""
    one, n = jnp.ones_like(s.f), len(s.f)
    normals, offsets, free = [], [], []
    for value, slopes, follows in (
        (s.f, jacobians.f, s.on_f),
        (s.gap, jacobians.mixed(0 * one, one), ~s.on_f),
    ):
        weights = jnp.where(follows | kink, s.sign * reciprocal(largest_terms(slopes)), 0)
        normals.append(slopes.scaled(weights))
        offsets.append(jnp.where(follows | kink, weights * value, 0))
        free.append(jnp.where(follows & ~kink, jnp.inf, 0 * one))
    of_f, of_g = normals
    assert isinstance(of_f, Sparse) and isinstance(of_g, Sparse)
    M = Sparse.of_blocks(
        [[one, of_f.T.scaled(-one), of_g.T.scaled(-one)], [of_f, None, None], [of_g, None, None]]
    )
    q, most = jnp.concatenate([0 * one, *offsets]), jnp.concatenate([jnp.inf * one, *free])
    upper = jnp.where(jnp.concatenate([kink] * 3), jnp.inf, most)
    problem = Problem(Affine(M, q), jnp.zeros_like(q), -most, upper)
    options = Options(_MONOTONE, 0, np.full(1, step_limit(n, sparse=True), "int32"))  # type: ignore[arg-type]
    stack = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), problem), options
    record = schedule.finish(Stages(stack), stack, wanted)
    status = jnp.select(
        [record.status == Status.SUCCESS, ~all_finite(M.times(q)), record.status == Status.STALLED],
        [RUNNING, Status.NON_FINITE, Status.EMPTY_POLYHEDRON],
        Status.QP_FAILED,
    )
    return record.point.x[:n], status.astype("int32")
