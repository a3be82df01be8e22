"""Whether a point that meets the first-order conditions is a minimum of a player's own cost.

It is not if the Lagrangian curves downwards along a direction that the active constraints allow.
Where it does not curve at all, as at an inflection or on a plateau, the cost itself is tried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import vary, when, while_loop
from ..linalg.matrix import Matrix
from ..linalg.scaling import reciprocal
from ..linalg.vectors import dot, max_abs
from ..problem import Jacobians, Point, Problem
from .active import held_rows
from .evidence import PROBE, uneven
from .tolerance import negligible, nominal_tolerance

DISTANCES = PROBE * 2 ** (np.arange(29) / 2)
"""At which the cost is tried along a flat direction, as multiples of the size of x."""

TURNS = 4
"""How often a direction is sought anew, with the weakly active constraints that it broke held."""


class WayDown(NamedTuple):
    found: Array  # ()
    x: Array  # (n,) a point near by, from which a descent will not come back


class _Own(NamedTuple):
    """One player's second-order problem, in k choices and under m constraints."""

    places: Array  # (k,) of the choices in x
    hessian: Array  # (k, k)
    normals: Array  # (k + m, k) of the bounds and then the constraints, outwards and of length one
    active: Array  # (k + m,) those that a multiplier holds
    weak: Array  # (k + m,) those that are reached, with a multiplier of zero
    size: Array  # () of the terms of the Hessian


def are_minima(problem: Problem, point: Point) -> Array:
    """For each player of a dense problem."""
    return ~_ways_down(problem, point).found


def way_down(problem: Problem, point: Point) -> WayDown:
    """For a problem with one cost."""
    if problem.functions.places:
        return _along_axes(problem, point, problem.inner_jacobians(point.x).f)
    return jax.tree.map(lambda leaf: leaf[0], _ways_down(problem, point))


def _activity(problem: Problem, point: Point, slopes: Matrix) -> tuple[Array, Array, Array]:
    """Which unknowns are choices, and the bounds and constraints that are active, or weakly so."""
    assert problem.players is not None
    is_choice = jnp.arange(len(point.x)) < problem.players.choices
    held = jnp.logical_or(*held_rows(point, Jacobians(slopes, None), problem.lower, problem.upper))
    weak = ~held & ((point.x == problem.lower) | (point.x == problem.upper))
    return is_choice, jnp.where(is_choice, held, ~held & ~weak), weak


def _length(x: Array) -> Array:
    return jnp.where(max_abs(x) > 0, max_abs(x), 1)


def _along_axes(problem: Problem, point: Point, slopes: Matrix) -> WayDown:
    """All that a sparse Hessian shows at little cost: the curvature of unconstrained choices."""
    x, (is_choice, active, weak) = point.x, _activity(problem, point, slopes)
    tied = slopes.magnitude_times((~is_choice & (active | weak)).astype(x.dtype)) > 0
    least = jnp.finfo(x.dtype).eps ** 0.5 * max_abs(slopes.diagonal())
    falls = is_choice & ~active & ~tied & (slopes.diagonal() < -least)
    way = jnp.where(weak, jnp.where(x == problem.lower, 1, -1), uneven(x, 1)[0])
    move = PROBE * _length(jnp.where(is_choice, x, 0)) * jnp.where(falls, way, 0)
    return WayDown(falls.any(), problem.project(x + move))


def _ways_down(problem: Problem, point: Point) -> WayDown:
    assert problem.players is not None
    x, sizes, first = point.x, np.array(problem.players.sizes), problem.players.choices
    slopes = problem.inner_jacobians(x).f
    (_, active, weak), J = _activity(problem, point, slopes), slopes.dense()
    k = max(sizes.max(), 1)

    def of_player(case: tuple[Array, Array, Array]) -> WayDown:
        player, start, size = case
        padding = jnp.arange(k) >= size  # which counts as held
        index = jnp.where(padding, 0, start + jnp.arange(k))
        rows = jnp.where(padding[:, None], 0, J[index])
        hessian, gradients = jnp.where(padding, 0, rows[:, index]), rows[:, first:].T
        outwards = jnp.where(x == problem.lower, -jnp.ones_like(x), 1)[index]
        unit = gradients * reciprocal(jnp.linalg.norm(gradients, axis=1, keepdims=True))
        # The curvatures of the cost and of the constraints may cancel.
        hidden = max_abs(dot(jnp.abs(x[first:]), jnp.abs(gradients))) / _length(x[index])
        own = _Own(
            places=index,
            hessian=(hessian + hessian.T) / 2,
            normals=jnp.concatenate([jnp.diag(outwards), unit]),
            active=jnp.append(active[index] | padding, active[first:]),
            weak=jnp.append(weak[index] & ~padding, weak[first:]),
            size=max_abs(hessian) + hidden,
        )
        search = lambda: _search(problem, point, slopes, player, own)
        return when(~_is_convex(own), search, WayDown(jnp.zeros((), bool), x))

    return lax.map(of_player, (np.arange(len(sizes)), np.cumsum(sizes) - sizes, sizes))


def _is_convex(own: _Own) -> Array:
    """The usual case, which takes one factorisation."""
    free, identity = ~own.active[: len(own.places)], jnp.eye(len(own.places), dtype=own.size.dtype)
    margin = nominal_tolerance(own.size.dtype) * own.size * identity
    matrix = jnp.where(free & free[:, None], own.hessian - margin, identity)
    return (lax.linalg.cholesky(matrix).diagonal() > 0).all()


class _Search(NamedTuple):
    active: Array  # (k + m,)
    turns: Array  # () those left
    bends: Array  # () whether the direction curves downwards, and is allowed
    direction: Array  # (k,)
    flat: Array  # (k, k) the projector on the directions that had no curvature in the first turn


def _search(problem: Problem, point: Point, slopes: Matrix, player: Array, own: _Own) -> WayDown:
    x, k = point.x, len(own.places)
    eps, mixed = float(jnp.finfo(x.dtype).eps), uneven(own.hessian[0], 1)[0]
    identity, size = jnp.eye(k, dtype=x.dtype), jnp.where(own.size > 0, own.size, 1)

    def turn(old: _Search) -> _Search:
        normals = jnp.where(old.active[:, None], own.normals, 0)
        across = dot(jnp.linalg.pinv(normals, rtol=16 * eps), normals)
        reduced = dot(identity - across, dot(own.hessian / size, identity - across))
        curvatures, axes = jnp.linalg.eigh(reduced + across)
        onto = lambda chosen: dot(axes * chosen, axes.T)
        negative = curvatures < -(eps**0.5)
        # All such directions at once, unless weak constraints make that the harder choice.
        direction = jnp.where(own.weak.any(), axes[:, 0], dot(onto(negative), mixed))
        direction *= reciprocal(max_abs(direction))
        breach = jnp.where(own.weak, dot(own.normals, direction), 0)
        sign = jnp.where(breach.sum() > 0, -jnp.ones_like(size), 1)
        broken = sign * breach > eps**0.5
        turns = jnp.where(negative[0] & broken.any(), old.turns - 1, 0)
        flat = jnp.where(old.turns == TURNS, onto(curvatures < eps**0.5), old.flat)
        bends = negative[0] & ~broken.any()
        return _Search(old.active | broken, turns, bends, sign * direction, flat)

    first = _Search(own.active, jnp.int32(TURNS), jnp.zeros((), bool), mixed, identity)
    end = while_loop(lambda search: search.turns > 0, turn, vary(first, own))
    held, length = own.active[:k], _length(x[own.places])
    whole = lambda part: jnp.zeros_like(x).at[own.places].add(length * jnp.where(held, 0, part))
    bent = WayDown(end.bends, problem.project(x + PROBE * whole(end.direction)))

    def along_flat_directions() -> WayDown:
        inwards = jnp.where(own.weak[:k], -own.normals.diagonal() * jnp.abs(mixed), mixed)
        ways = dot(jnp.stack([inwards, x[own.places] / length]), end.flat)
        ways = jax.vmap(whole)(jnp.concatenate([ways, -ways]))
        return _by_trial(problem, point, slopes, player, own.size, ways)

    return when(~end.bends & (jnp.trace(end.flat) > 1 / 2), along_flat_directions, bent)


def _by_trial(
    problem: Problem, point: Point, slopes: Matrix, player: Array, size: Array, ways: Array
) -> WayDown:
    """Whether the first clear change of the cost along one of these ways is a fall."""
    assert problem.players is not None
    x, costs, dtype = point.x, problem.players.costs, point.x.dtype
    is_choice, cost = jnp.arange(len(x)) < problem.players.choices, costs(x)[player]
    multipliers, is_equation = jnp.where(is_choice, 0, x), problem.lower == -jnp.inf

    def change(y: Array) -> Array:
        """Of the Lagrangian; zero if it may be rounding, and `inf` outside the constraints."""
        f, move, terms = problem.evaluate(y).f, jnp.abs(y - x), slopes.magnitude_times(jnp.abs(y))
        slack = jnp.where(is_equation, -jnp.abs(f), f) + jnp.abs(point.f) * (x != 0)
        allowed = (is_choice | (slack >= -negligible(dtype) * terms)).all()
        value = costs(y)[player] - cost - dot(multipliers, jnp.where(is_choice, 0, f - point.f))
        noise = negligible(dtype) * (jnp.abs(cost) + dot(jnp.abs(y), terms))
        noise += dot(move, 2 * jnp.abs(point.f) + nominal_tolerance(dtype) * size * move)
        return jnp.where(allowed, jnp.where(jnp.abs(value) > noise, value, 0), jnp.inf)

    points = problem.project(x + jnp.asarray(DISTANCES, dtype)[:, None] * ways[:, None])
    changes = lax.map(change, lax.collapse(points, 0, 2)).reshape(points.shape[:2])
    nearest, each = jnp.argmax(changes != 0, axis=1), jnp.arange(len(ways))
    best = jnp.argmin(changes[each, nearest])
    return WayDown(changes[best, nearest[best]] < 0, points[best, nearest[best]])
