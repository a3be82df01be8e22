"""The user's F and G, and their Jacobians, as functions of a flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from ..derivatives.shield import with_finite_slopes
from ..lanes.ops import vary
from .layout import Layout
from .tracing import Program, trace

Mode = Literal["forward", "reverse"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """The `Functions` of a program that maps x to the leaves of F, and of G if there is one."""

    layout: Layout = dataclasses.field(metadata={"static": True})
    mode: Mode = dataclasses.field(metadata={"static": True})
    program: Program
    slopes: Program | None = None  # the Jacobians, where equal programs may have different ones

    @property
    def has_own_g(self) -> bool:
        return len(self.program.code.outputs.children()) == 2

    @property
    def has_rules(self) -> bool:
        return bool(self.program.code.rules)

    @property
    def reverse_only(self) -> bool:
        return "custom_vjp_call" in self.program.code.rules

    def values(self, x: Array) -> tuple[Array, Array | None]:
        f, *g = (self.layout.ravel(out, x.dtype) for out in self.program(self.layout.unravel(x)))
        return vary((jnp.asarray(f), jnp.asarray(g[0]) if g else None), x)

    def jacobians(self, x: Array) -> tuple[Array, Array | None]:
        if self.slopes is not None:
            return self.slopes(x)
        return (jax.jacfwd if self.mode == "forward" else _reverse_jacobians)(self.values)(x)

    def with_rules_applied(self, x: Array) -> "Traced":
        """The same functions, with what their custom rules say now recorded as a program."""
        if not self.has_rules:
            return self
        try:
            return dataclasses.replace(self, slopes=trace(self.jacobians, x)[0])
        except TypeError as error:
            if self.mode == "forward" and self.reverse_only:
                raise TypeError(
                    'F or G has only a reverse derivative (a custom_vjp): pass jacobian="reverse".'
                ) from error
            raise


def _reverse_jacobians(values: Callable) -> Callable:
    """`jax.jacrev`, except that an infinite slope stays in its row, as it does in forward mode."""

    def jacobians(x: Array) -> tuple[Array, Array | None]:
        both, pull_back = jax.vjp(lambda x: jnp.concatenate(jax.tree.leaves(values(x))), x)
        basis = vary(jnp.eye(len(both), dtype=x.dtype), x)
        (rows,) = jax.vmap(with_finite_slopes(pull_back))(basis)
        rows = jnp.where(jnp.abs(rows) > float(jnp.finfo(x.dtype).max) ** 0.5, jnp.inf, rows)
        return rows[: len(x)], rows[len(x) :] if len(both) > len(x) else None

    return jacobians
