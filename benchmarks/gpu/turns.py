"""Counting how often each loop and branch of a program runs, and marking them for XLA."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxncp.intake.tracing import CONTROL_FLOW, bind


def marked(jaxpr: Any, turns: Counter[tuple[int, int]] | None = None) -> Callable[..., list[Any]]:
    """The function of a jaxpr, with each loop and branch in a scope `site<number>`.

    If `turns` is given, running the function counts each body there, by its site and its place.
    """
    sites = itertools.count()

    def rebuilt(jaxpr: Any, key: tuple[int, int] | None = None) -> Callable[..., list[Any]]:
        inner, calls = getattr(jaxpr, "jaxpr", jaxpr), []
        for eqn in inner.eqns:
            rebuild, names = CONTROL_FLOW.get(eqn.primitive.name, (None, ("call", "call_jaxpr")))
            bodies = jax.tree.leaves([eqn.params.get(name) for name in names])
            if eqn.primitive.name in ("while", "scan", "cond"):
                site, rebuild = (
                    next(sites),
                    _while if rebuild is CONTROL_FLOW["while"][0] else rebuild,
                )
                call = rebuild(eqn, *(rebuilt(body, (site, k)) for k, body in enumerate(bodies)))
                calls.append(jax.named_scope(f"site{site}")(call))
            else:
                calls.append(rebuilt(bodies[0]) if bodies else functools.partial(bind, eqn))

        def run(*inputs: Any) -> list[Any]:
            if key and turns is not None:
                jax.debug.callback(lambda: turns.update([key]))
            variables, values = [*inner.constvars, *inner.invars], [*jaxpr.consts, *inputs]
            known = dict(zip(variables, values, strict=True))
            read = lambda atom: atom.val if hasattr(atom, "val") else known[atom]
            for eqn, call in zip(inner.eqns, calls, strict=True):
                known.update(zip(eqn.outvars, call(*map(read, eqn.invars)), strict=True))
            return list(map(read, inner.outvars))

        return run

    return rebuilt(jaxpr)


def _while(eqn: Any, condition: Callable, body: Callable) -> Callable:
    """After `vmap` each member has a condition. JAX loops while any holds, and freezes the rest."""
    i = eqn.params["cond_nconsts"]
    j = i + eqn.params["body_nconsts"]

    def loop(*operands: Any) -> list[Any]:
        going = lambda carry: condition(*operands[:i], *carry)[0]

        def turn(old: list[Any]) -> list[Any]:
            new, moves = body(*operands[i:j], *old), going(old)
            chosen = lambda a, b: jnp.where(jnp.expand_dims(moves, range(moves.ndim, a.ndim)), a, b)
            return list(map(chosen, new, old)) if moves.ndim else new

        return jax.lax.while_loop(lambda carry: going(carry).any(), turn, [*operands[j:]])

    return loop
