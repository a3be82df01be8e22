"""The players and the constraints of a game, checked, and the F of their first-order conditions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...intake import flatten, inputs

MULTIPLIERS = {"y": "equalities", "z": "inequalities"}


class Game:
    def __init__(self, costs: Any, equalities: Any, inequalities: Any, args: tuple) -> None:
        self.costs, self.args = costs, args
        self.constraints = {"y": equalities, "z": inequalities}
        if not (callable(costs) or (isinstance(costs, dict | tuple) and costs)):
            raise TypeError(
                "costs must be a function cost(x, *args), or a dict or tuple with one for each "
                f"player; got {costs!r}."
            )
        named = {f"costs{path}": cost for path, cost in self.players(costs).items()}
        named |= {MULTIPLIERS[k]: fn for k, fn in self.constraints.items() if fn is not None}
        for name, fn in named.items():
            if not callable(fn):
                raise TypeError(f"{name} must be a function of x, got {type(fn).__name__}.")

    def players(self, whole: Any, name: str = "") -> dict[str, Any]:
        """Each player's part of `whole`, by the index that leads to it."""
        if callable(self.costs):
            return {"": whole}
        kind = dict if isinstance(self.costs, dict) else tuple
        keys = list(self.costs) if kind is dict else list(range(len(self.costs)))
        if not isinstance(whole, kind):
            got = type(whole).__name__
            raise TypeError(f"{name} must be a {kind.__name__} of players, as costs is; got {got}.")
        given = list(whole) if kind is dict else list(range(len(whole)))
        if missing := [key for key in keys if key not in given]:
            raise ValueError(f"{name} has nothing for player {missing[0]!r} of costs.")
        if extra := [key for key in given if key not in keys]:
            raise ValueError(f"{name} has a player {extra[0]!r} for whom costs has no function.")
        return {f"[{key!r}]": whole[key] for key in keys}

    def joined(self, parts: Any, like: Any) -> Any:
        """The reverse of `players`, as a container of the type of `like`."""
        if callable(self.costs):
            return next(iter(parts))
        if isinstance(like, dict):
            by_key = dict(zip(self.costs, parts, strict=True))
            parts = [by_key[key] for key in like]
            return type(like)(zip(like, parts, strict=True))
        return like._make(parts) if hasattr(like, "_make") else tuple(parts)

    def in_flat_order(self, x: Any) -> dict[str, int]:
        """The size of each player's choice, in the order in which JAX flattens x."""
        sizes = {k: sum(a.size for a in jax.tree.leaves(own)) for k, own in self.players(x).items()}
        return {player: sizes[player] for player in jax.tree.leaves(self.joined(list(sizes), x))}

    def cost(self, player: str, x: Any) -> Array:
        name = f"costs{player}"
        value = flatten.call_traced(name, self.players(self.costs)[player], x, self.args)
        if not isinstance(value, Array | int | float) or jnp.shape(value) != ():
            shape = getattr(value, "shape", None)
            got = type(value).__name__ if shape is None else f"shape {shape}"
            raise ValueError(f"{name} must return a scalar, got {got}. Sum its terms.")
        inputs.check_real(f"The result of {name}", jnp.result_type(value))
        return jnp.asarray(value * 1.0)

    def all_costs(self, x: Any) -> Any:
        return self.joined([self.cost(player, x) for player in self.players(x)], self.costs)

    def constraint(self, multiplier: str, x: Any) -> Any:
        """The values that go with `"y"` or with `"z"`."""
        fn: Callable[..., Any] | None = self.constraints[multiplier]
        if fn is None:
            return jnp.zeros(0, int)
        name = MULTIPLIERS[multiplier]

        def checked(path: Any, leaf: Any) -> Array:
            where = f"{name}(x){jax.tree_util.keystr(path)}"
            if (leaf := jnp.asarray(inputs.Data().array(where, leaf))).dtype == bool:
                raise TypeError(
                    f"{where} must be a number, not a comparison: for a ≤ b or a = b, return a - b."
                )
            return leaf

        return jax.tree.map_with_path(checked, flatten.call_traced(name, fn, x, self.args))

    def conditions(self, unknowns: dict[str, Any]) -> dict[str, Any]:
        """F. The constraints are negated, so that it is monotone for a convex program."""

        def shared(x: Any) -> tuple[Any, dict[str, Any]]:
            values = {key: self.constraint(key, x) for key in MULTIPLIERS}
            terms = jax.tree.map(jnp.multiply, values, {key: unknowns[key] for key in MULTIPLIERS})
            return sum(term.sum() for term in jax.tree.leaves(terms)) * 1.0, values

        x = unknowns["x"]
        own = [
            self.players(jax.grad(self.cost, 1)(player, x))[player] for player in self.players(x)
        ]
        of_constraints, values = jax.grad(shared, has_aux=True)(x)
        gradients = jax.tree.map(jnp.add, self.joined(own, x), of_constraints)
        return {"x": gradients} | jax.tree.map(jnp.negative, values)
