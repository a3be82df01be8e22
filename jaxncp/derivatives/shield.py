"""Derivative rules that a failed member of a batch cannot spoil.

A zero cotangent is not enough: on its way to a parameter that the batch shares, it meets the failed
member's slopes, and `0 · nan` is `nan`. Masking afterwards would take a copy of that parameter for
each member. So a failed member is differentiated at the data of one that succeeded.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..compiled import compiled
from ..control import standard_promotion
from ..precision import full_precision
from ..schedule.stacks import explicit_sharding
from .undefined import applied, can_follow, is_float, with_finite_slopes

T = TypeVar("T")


class Derivative(Protocol):
    """The derivative of an output: JAX differentiates `data`, and `response` is linear."""

    always_finite: bool  # whether success implies that all the slopes of `data` are finite

    def __init__(self, inputs: Any, output: Any, success: Array, /) -> None: ...
    def data(self, inputs: Any, /) -> Any: ...
    def response(self, change: Any, /) -> Any: ...


def attach(
    derivative: type[Derivative], inputs: Any, output: T, success: Array, *, reverse_only: bool
) -> T:
    """Give `output` this derivative in `inputs`. Without `success`, the derivative is zero."""
    leaves, structure = jax.tree.flatten(inputs)
    # JAX cannot batch the forward derivative of a `custom_vjp`, even to transpose it.
    rule = _reverse_rule if reverse_only else _forward_rule
    return rule(functools.partial(_Shielded, derivative, structure))(leaves, output, success)


class Evaluation:
    """The plain `Derivative` of a function, which is a pytree, at a point."""

    always_finite = False

    def __init__(self, *_: object) -> None:
        pass

    def data(self, inputs: tuple[Callable, Any]) -> Any:
        return inputs[0](inputs[1])

    def response(self, change: T) -> T:
        return change


def evaluated(program: Any, x: Any, success: Array) -> Any:
    """A traced program at x, with no derivative where the solve that found x has failed."""
    rules = functools.partial(program.rules_key, x) if program.has_rules else None
    return compiled(_evaluated, rules=rules)(program, x, success)


def _evaluated(program: Any, x: Any, success: Array) -> Any:
    constant, at = lax.stop_gradient((program, x))
    return attach(
        Evaluation, (program, x), constant(at), success, reverse_only=program.reverse_only
    )


def freeze_unless(condition: Array, value: Array) -> Array:
    """`value`, which passes on no derivative, not even a `nan`, unless `condition` holds."""
    return jnp.where(condition, value, lax.stop_gradient(value))


def stand_in(success: Array, tree: T) -> T:
    """In a failed member, replace `tree` by the values of one that succeeded, as constants."""
    # The structure stays out of `jit`, which would hand back that of an earlier call.
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _stand_in(success, leaves))


@jax.jit
def _stand_in(success: Array, leaves: list[Array]) -> list[Array]:
    used, spares = _survivors(success, lax.stop_gradient(leaves))
    return _blank_if_exposed(success, leaves, list(map(_where, used, leaves, spares)))


@jax.custom_batching.custom_vmap
def _survivors(success: Array, leaves: list[Array]) -> tuple[list[Array], list[Array]]:
    """For each leaf, whether a member that succeeded uses it, and the value to take otherwise."""
    return [success] * len(leaves), leaves


@_survivors.def_vmap
def _(count: int, mapped: Any, success: Array, leaves: list[Array]) -> Any:
    success_mapped, own = mapped
    if count == 0 or not success_mapped or explicit_sharding(success):
        return ([success] * len(leaves), leaves), ([success_mapped] * len(leaves), own)
    first = jnp.argmax(success)
    picked = [leaf[first] if is_own else leaf for leaf, is_own in zip(leaves, own, strict=True)]
    used, spares = _survivors(success.any(), picked)  # for an enclosing vmap
    spares = list(map(_where, used, picked, spares))
    used = [success if is_own else shared for shared, is_own in zip(used, own, strict=True)]
    return (used, spares), (own, [False] * len(leaves))


def _where(condition: Array, leaf: Any, otherwise: Any) -> Any:
    return jnp.where(condition, leaf, otherwise) if can_follow(condition, leaf) else leaf


def _blank_if_exposed(success: Array, inputs: Any, tree: T) -> T:
    """On a device where every member has failed, replace the floats of `tree` by ones.

    That is needed only if some of the `inputs` are replicated. The others pass on no derivative
    there.
    """
    exposed = [leaf for leaf in jax.tree.leaves(inputs) if not can_follow(success, leaf)]
    if not exposed:
        return tree
    used = functools.reduce(jnp.logical_and, _survivors(success, lax.stop_gradient(exposed))[0])
    return jax.tree.map(lambda a: _where(used, a, 1) if is_float(a) else a, tree)


class _Shielded:
    """A `Derivative` that is guarded against failed members in both forward and reverse mode."""

    def __init__(
        self, kind: type[Derivative], structure: Any, leaves: list, output: Any, success: Array
    ) -> None:
        self.structure, self.leaves, self.success = structure, leaves, success
        self.derivative = kind(structure.unflatten(leaves), output, success)

    def linearise(self, transform: Callable, varied: Any) -> tuple[Any, Callable]:
        """`jax.linearize` or `jax.vjp` of the data, for a dict of the `varied` leaves by index."""

        def data(moved: dict[int, Array]) -> Any:
            leaves = (moved.get(i, leaf) for i, leaf in enumerate(self.leaves))
            return self.derivative.data(stand_in(self.success, self.structure.unflatten(leaves)))

        value, linear_map = transform(data, {i: self.leaves[i] for i in varied})
        linear_map = _blank_if_exposed(self.success, self.leaves, linear_map)
        if self.derivative.always_finite:
            return value, with_finite_slopes(linear_map)
        return value, functools.partial(applied, linear_map, transposable=transform is not jax.vjp)

    def response(self, change: Any) -> Any:
        return jax.tree.map(lambda a: _where(self.success, a, 0), self.derivative.response(change))


def _forward_rule(shielded: Callable[..., _Shielded]) -> Callable[..., Any]:
    @jax.custom_jvp
    def attached(leaves: list[Array], output: T, success: Array) -> T:
        return output

    @standard_promotion()
    @full_precision()
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        leaves, _, success = primals
        output = attached(*primals)  # differentiable in turn, for higher derivatives
        at = shielded(leaves, output, success)
        moving = {i: t for i, t in enumerate(tangents[0]) if type(t) is not SymbolicZero}
        _, push_forward = at.linearise(jax.linearize, moving)
        return output, at.response(push_forward(moving))

    attached.defjvp(rule, symbolic_zeros=True)
    return attached


def _reverse_rule(shielded: Callable[..., _Shielded]) -> Callable[..., Any]:
    @jax.custom_vjp
    def attached(leaves: list[Array], output: T, success: Array) -> T:
        return output

    def forward(leaves: list[Array], output: T, success: Array) -> tuple[T, tuple]:
        output = attached(leaves, output, success)
        return output, (leaves, output, success)

    @standard_promotion()
    @full_precision()
    def backward(saved: tuple, cotangent: Any) -> tuple:
        at = shielded(*saved)
        floats = [i for i, leaf in enumerate(at.leaves) if is_float(leaf)]
        data, pull_back = at.linearise(jax.vjp, floats)
        (pulled,) = pull_back(*jax.linear_transpose(at.response, data)(cotangent))
        return [pulled.get(i) for i in range(len(at.leaves))], None, None

    attached.defvjp(forward, backward)
    return attached
