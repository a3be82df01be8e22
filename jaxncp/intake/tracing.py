"""A user's function as a pytree: the program it runs, and the values that it closes over.

Tracing anew at each call picks up whatever the function reads now. Two traces that differ only in
values compare equal, so `jit` compiles once for them.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core


class Code:
    """A jaxpr that is equal to any other that computes the same values from its inputs."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: Any) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self._key = (_fingerprint(jaxpr), outputs)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A function of one array, whose leaves are everything else that it depends on."""

    code: Code = dataclasses.field(metadata={"static": True})
    values: Sequence[Any]

    def __call__(self, x: Array) -> Any:
        run = core.jaxpr_as_fun(core.ClosedJaxpr(self.code.jaxpr, self.values))
        return jax.tree.unflatten(self.code.outputs, run(x))

    def uses(self, primitive: str) -> bool:
        def search(jaxpr: core.Jaxpr) -> bool:
            found = any(eqn.primitive.name == primitive for eqn in jaxpr.eqns)
            return found or any(map(search, core.subjaxprs(jaxpr)))

        return search(self.code.jaxpr)


class Traced(NamedTuple):
    """The user's own functions."""

    values: Program
    jacobians: Program

    @property
    def has_own_g(self) -> bool:
        return len(self.values.code.jaxpr.outvars) == 2

    @property
    def reverse_only(self) -> bool:
        return self.values.uses("custom_vjp_call")


def trace(fn: Callable[[Array], Any], x: Array) -> Program:
    """Trace `fn` at the type of `x`. It must be a new object, or JAX reuses an earlier trace."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(x)
    variables, values = list(closed.jaxpr.constvars), list(closed.consts)

    def lift(atom: Any) -> Any:
        """Python floats are written into a jaxpr, but they are values like any other."""
        like = atom.aval
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(like.dtype, jnp.floating)):
            return atom
        variables.append(core.Var(like))
        values.append(np.asarray(atom.val, like.dtype))
        return variables[-1]

    eqns = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in closed.jaxpr.eqns]
    jaxpr = closed.jaxpr.replace(constvars=variables, eqns=eqns)
    return Program(Code(jaxpr, jax.tree.structure(shapes)), values)


def _fingerprint(value: Any) -> Any:
    """A key that two parts of a jaxpr share only if they compute the same values."""
    if isinstance(value, core.Jaxpr):
        return _jaxpr_fingerprint(value)
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint((value.jaxpr, value.consts))
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _fingerprint(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, which costs a compilation and is never wrong
    return type(value), repr(value) if isinstance(value, float) else value


def _jaxpr_fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _fingerprint(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = eqn.params
        if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # The rules are new objects in every trace, and have no bearing on the values.
            params = {"call_jaxpr": params["call_jaxpr"]}
        atoms = tuple(map(name, (*eqn.invars, *eqn.outvars)))
        return eqn.primitive, atoms, _fingerprint(sorted(params.items()))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
