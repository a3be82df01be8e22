"""Derivatives of a solution, by the implicit function theorem.

At a solution each row of `H(x, p) = 0` follows either `F_i = 0` or `G_i = bound_i`. Holding that
choice fixed and differentiating gives the linear system

    F_i'(x) dx = −∂F_i/∂p dp                on the rows that follow F,
    G_i'(x) dx = d bound_i − ∂G_i/∂p dp     on the others.

Nothing here sees the iteration that found x.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .lanes.ops import standard_promotion, varying_axes
from .linalg.least_norm import least_norm_solve
from .methods.stopping import negligible_change, room_to_bounds
from .problem import Jacobians, Point, Problem, just_inside


def with_derivatives(problem: Problem, point: Point, success: Array) -> Point:
    """`point`, as a differentiable function of the `problem` that it solves."""
    if point.x.size == 0:
        return point
    leaves, structure = jax.tree.flatten(problem)
    # JAX cannot batch the forward derivative of a `custom_vjp`, even to transpose it.
    rule = _reverse_rule if problem.functions.reverse_only else _forward_rule
    return rule(functools.partial(jax.tree.unflatten, structure))(leaves, point, success)


def freeze_unless(condition: Array, tree: Any) -> Any:
    """`tree`, which passes on no derivative, not even a `nan`, unless `condition` holds."""
    return jax.tree.map(lambda leaf: _where(condition, leaf, lax.stop_gradient(leaf)), tree)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _where(condition: Array, leaf: Any, otherwise: Any) -> Any:
    # Under `shard_map`, a function that was traced for a replicated leaf refuses one that varies.
    if _is_float(leaf) and varying_axes(condition) <= varying_axes(leaf):
        return jnp.where(condition, leaf, otherwise)
    return leaf


def _with_finite_slopes(linear_map: Any) -> Any:
    """A result of `jax.linearize` or `jax.vjp` that maps zero to zero, where it gave `0 · inf`.

    Its leaves are the slopes of the single operations. An infinite one becomes the largest float.
    """
    return jax.tree.map(lambda a: jnp.nan_to_num(a, nan=1) if _is_float(a) else a, linear_map)


class Changes(NamedTuple):
    """How the data of a problem change, at a fixed x."""

    f: Array
    own_g: Array | None
    lower: Array
    upper: Array


def on_bound(point: Point, jacobians: Jacobians, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The rows that stay on their lower bound, and on their upper, as the data change a little.

    A degenerate row, on its bound with `F_i = 0` to rounding, follows F: a contact that just
    touches counts as closed. That keeps the whole of a redundant set of contacts in play.
    """
    x, f, g = point.x, point.f, point.g
    room = room_to_bounds(x, lower, upper) if point.own_g is None else jnp.full_like(x, jnp.inf)
    slopes = jnp.abs(jacobians.f)
    noise = 2 * (slopes * negligible_change(x, room, unit=0)).sum(axis=1)
    # A gap and a value of F are compared as the changes of x that would close them.
    of_f = slopes.sum(axis=1)
    of_g = 1 if jacobians.own_g is None else jnp.abs(jacobians.own_g).sum(axis=1)
    pressed = lambda gap, push: (push > noise) & (gap * of_f <= push * of_g)
    at_upper = pressed(upper - g, -f)
    return (pressed(g - lower, f) | (lower == upper)) & ~at_upper, at_upper


class _Linearised:
    """The equation at a solution."""

    def __init__(self, build: Callable, leaves: list[Array], point: Point, success: Array) -> None:
        self.build, self.success = build, success
        self.leaves = freeze_unless(success, leaves)  # for second derivatives
        problem: Problem = build(self.leaves)
        self.x = point.x
        if point.own_g is None:
            self.x = just_inside(point.x, problem.lower, problem.upper)
        self.jacobians = Jacobians(*problem.functions.jacobians(self.x))
        constants = lax.stop_gradient((point, self.jacobians, problem.lower, problem.upper))
        self.at_lower, self.at_upper = on_bound(*constants)

    def gate(self, tangent: Array) -> Array:
        """Zero after a failure. Both ends of the map need it: either may be where it starts."""
        return _where(self.success, tangent, 0)

    def data(self, varied: dict[int, Array]) -> Changes:
        """The data at the solution, as a function of some of the problem's leaves."""
        problem = self.build([varied.get(i, leaf) for i, leaf in enumerate(self.leaves)])
        f, own_g = problem.functions.values(self.x)
        return Changes(f, own_g, problem.lower, problem.upper)

    def response(self, change: Changes) -> Point:
        """The change of x, F and G. It is linear in `change`."""
        held = self.at_lower | self.at_upper
        bound = jnp.where(self.at_lower, change.lower, jnp.where(self.at_upper, change.upper, 0))
        jf, jg = self.jacobians
        if change.own_g is None:  # the held entries of x are known, which leaves a smaller system
            dx = bound + least_norm_solve(jf, -change.f - _times(jf, bound), ~held & self.success)
            dg = None
        else:
            assert jg is not None
            rhs = jnp.where(held, bound - change.own_g, -change.f)
            keep = jnp.broadcast_to(self.success, held.shape)
            dx = least_norm_solve(jnp.where(held[:, None], jg, jf), rhs, keep)
            dg = change.own_g + _times(jg, dx)
        return jax.tree.map(self.gate, Point(dx, change.f + _times(jf, dx), dg))


def _times(jacobian: Array, dx: Array) -> Array:
    return jnp.matmul(jnp.where(jnp.isfinite(jacobian), jacobian, 0), dx, precision="highest")


def _forward_rule(build: Callable) -> Callable[..., Point]:
    @jax.custom_jvp
    def attach(leaves: list[Array], point: Point, success: Array) -> Point:
        return point

    @standard_promotion()
    def rule(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
        leaves, _, success = primals
        point = attach(*primals)  # differentiable in turn, for higher derivatives
        at = _Linearised(build, leaves, point, success)
        moving = {i: at.gate(t) for i, t in enumerate(tangents[0]) if type(t) is not SymbolicZero}
        _, push_forward = jax.linearize(at.data, {i: at.leaves[i] for i in moving})
        return point, at.response(_with_finite_slopes(push_forward)(moving))

    attach.defjvp(rule, symbolic_zeros=True)
    return attach


def _reverse_rule(build: Callable) -> Callable[..., Point]:
    @jax.custom_vjp
    def attach(leaves: list[Array], point: Point, success: Array) -> Point:
        return point

    def forward(leaves: list[Array], point: Point, success: Array) -> tuple[Point, tuple]:
        point = attach(leaves, point, success)
        return point, (leaves, point, success)

    @standard_promotion()
    def backward(saved: tuple, cotangent: Point) -> tuple:
        at = _Linearised(build, *saved)
        floats = {i: a for i, a in enumerate(at.leaves) if _is_float(a)}
        data, pull_back = jax.vjp(at.data, floats)
        (change,) = jax.linear_transpose(at.response, data)(cotangent)
        (pulled,) = _with_finite_slopes(pull_back)(change)
        leaves = [at.gate(pulled[i]) if i in pulled else None for i in range(len(at.leaves))]
        return leaves, None, None

    attach.defvjp(forward, backward)
    return attach
