"""What every form comes down to: the solution of a flat problem, with its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import methods
from ..derivatives.implicit import with_derivatives
from ..derivatives.smoothing import with_smoothed_derivatives
from ..intake.layout import Layout
from ..intake.tracing import under_transformation
from ..lanes.ops import standard_promotion
from ..methods.options import AUTO, Auto, Options, Pivots, stages_of, step_limit
from ..problem import Point, Problem
from ..solution import Solution, Stage

T = TypeVar("T")

FIRST_STAGE = Auto(stages=(Stage.NEWTON,))

LITTLE_DATA = 10_000
"""With fewer numbers than this, an eager solve takes less time to run than to dispatch."""

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
if jax.__version_info__ < (0, 11):  # which still has XLA's older emitters. They take half the time
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False


def solve_flat(layout: Layout, problem: Problem, options: Options) -> Solution:
    record = methods.run(problem, options)
    success, history, proof = record.success, record.history, record.certificate
    point = with_derivatives(problem, record.point, success)
    point = smoothed(problem, point, success, options.kappa)
    return Solution(
        x=layout.unravel(point.x),
        F=layout.unravel(point.f),
        G=layout.unravel(point.g),
        residual=record.residual,
        success=success,
        status=record.status,
        stage=record.stage,
        steps=record.steps,
        evaluations=record.evaluations,
        qp_solves=record.qp_solves,
        history=None if history is None else history._replace(x=layout.unravel(history.x)),
        certificate=layout.unravel(jnp.zeros_like(record.point.x) if proof is None else proof),
    )


def solve_path(path: Problem) -> tuple[Array, Array]:
    """The point at which smoothed derivatives are taken, and whether it was found."""
    options = Options(AUTO, 0, np.int32(step_limit(len(path.x0), bool(path.functions.places))))
    solution = solve_flat(Layout.of(path.x0), path, options)
    return solution.x, solution.success


@standard_promotion()
def smoothed(problem: Problem, point: Point, success: Array, kappa: Array | None) -> Point:
    """`point`, with the derivatives of the central path unless κ is `None`."""
    if kappa is None:
        return point
    return with_smoothed_derivatives(solve_path, problem, point, success, kappa)


def compiled(
    fn: Callable[..., T], static: Any, data: Any, options: Options, *, staged: bool = True
) -> T:
    """`fn(static, data, options)`, which solves a problem, with no more compiling than it needs.

    An eager call has values, so it compiles the later stages of `Auto` only if it reaches them.
    """
    if under_transformation():
        return _jitted(fn, False)(static, data, options)
    run = _jitted(fn, sum(leaf.size for leaf in jax.tree.leaves(data)) < LITTLE_DATA)
    options = dataclasses.replace(options, kappa=None)
    if staged and stages_of(options.method) and not options.verbose:
        first = dataclasses.replace(options, method=FIRST_STAGE, pivots=Pivots.NEVER)
        if options.pivots >= Pivots.IF_COLD:
            first = dataclasses.replace(options, pivots=Pivots.FIRST_TRY)
        result: Any = run(static, data, first)
        if int(result.status) in methods.FINAL:
            return result
    return run(static, data, options)


@functools.cache
def _jitted(fn: Callable[..., T], quickly: bool) -> Callable[..., T]:
    return jax.jit(fn, static_argnums=0, compiler_options=_UNOPTIMISED if quickly else None)
