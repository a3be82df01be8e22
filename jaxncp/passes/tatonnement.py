"""Walras' tâtonnement: each unknown moves against the sign of its own row.

Only signs are used, so it cannot be lured to where F fades, as Newton's method is wherever a row's
own slope is negative. Each unknown has a stride that grows while the sign persists and halves when
it flips, as in Riedmiller and Braun's Rprop. For one unknown that ends as a bisection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..control import vary, while_loop
from ..linalg.vectors import max_abs
from ..methods.options import Options
from ..precision import negligible
from ..problem import Problem
from ..statuses import Stage, StepKind
from .state import State

MOVES = 160
"""Enough to cross ten decades, and then to find several digits."""

FIRST_STRIDE, GROWTH = 1 / 4, 1.3
"""The first stride as a fraction of x, and its factor while the sign of the row persists."""


class _Walk(NamedTuple):
    x: Array  # (n,)
    way: Array  # (n,) the sign of the last move
    stride: Array  # (n,) its length
    lost: Array  # (n,) whether the row had no sign before it, being zero or nan
    settled: Array  # (n,) whether the unknown rests on a bound, or its stride has become short
    going: Array  # ()
    moves: Array  # ()


def tatonnement(problem: Problem, options: Options, state: State, variant: Array) -> State:
    """The pass. It starts from x0, and counts as one step if every unknown settles.

    An equation may be written with either sign, so variant 1 reverses the rows without bounds.
    """
    turned = (variant == 1) & problem.is_free
    x = problem.project(problem.x0)
    wanted = state.may_step(options) & (turned.any() | (variant == 0))
    usual = max_abs(x / problem.units)
    size = jnp.where(x != 0, jnp.abs(x), problem.units * jnp.where(usual > 0, usual, 1))

    def move(old: _Walk) -> _Walk:
        f = problem.evaluate(old.x).f
        f = jnp.where(turned, -f, f)
        lost = ~(jnp.abs(f) > 0)  # then it turns back, and keeps on until the row has a sign again
        way = jnp.where(lost, jnp.where(old.lost, old.way, -old.way), -jnp.sign(f))
        stride = old.stride * jnp.where(way == old.way, jnp.asarray(GROWTH, f.dtype), 1 / 2)
        x = problem.project(old.x + way * stride)
        rests = problem.on_bound(x) & (x == old.x)
        stride = jnp.where(rests, old.stride, jnp.where(x == old.x, stride, jnp.abs(x - old.x)))
        settled = rests | (stride < FIRST_STRIDE**3 * jnp.maximum(size, jnp.abs(x)))
        going = ~(rests | (stride <= negligible(f.dtype) * jnp.abs(x))).all()
        return _Walk(x, way, stride, lost, settled, going & (old.moves < MOVES), old.moves + 1)

    inwards = jnp.where(problem.lower > -jnp.inf, -1, -jnp.sign(x))
    first = _Walk(x, inwards, FIRST_STRIDE * size, x == x, x != x, wanted, jnp.int32(0))
    end = while_loop(lambda walk: walk.going, move, vary(first, problem))
    arrived = end.settled.all()
    log = state.log._replace(evaluations=state.log.evaluations + end.moves)
    state = state._replace(log=log).at_stage(Stage.SMOOTHING, wanted)
    state = state.after_leap(problem, options, end.x, StepKind.SWEEPS, arrived)
    return state._replace(arrived=arrived, stuck=jnp.zeros_like(arrived))
