"""Many small arrays as a few tables. XLA compiles a kernel for each array that a loop writes."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

LONG = 256
"""An array with more entries in a lane has a table of its own, where it is updated in place."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables:
    """A pytree of arrays with the lanes last."""

    tables: list[Array]  # (entries, lanes) each
    structure: Any = dataclasses.field(metadata={"static": True})
    places: tuple = dataclasses.field(metadata={"static": True})  # table, row, shape and dtype

    @classmethod
    def of(cls, tree: Any) -> "Tables":
        leaves, structure = jax.tree.flatten(tree)
        groups: dict[Any, list[Array]] = {}
        places = []
        for index, leaf in enumerate(leaves):
            shape = leaf.shape[:-1]
            stored = jnp.dtype("int32") if leaf.dtype == bool else leaf.dtype
            key = stored.name if math.prod(shape) <= LONG else index
            group = groups.setdefault(key, [])
            places.append((list(groups).index(key), sum(map(len, group)), shape, leaf.dtype))
            rows = lax.reshape(leaf, (math.prod(shape), leaf.shape[-1]))
            group.append(lax.convert_element_type(rows, stored))
        return cls([jnp.concatenate(group) for group in groups.values()], structure, tuple(places))

    def tree(self) -> Any:
        def leaf(table: int, row: int, shape: tuple[int, ...], dtype: Any) -> Array:
            rows = lax.slice_in_dim(self.tables[table], row, row + math.prod(shape))
            return lax.convert_element_type(lax.reshape(rows, (*shape, rows.shape[-1])), dtype)

        return self.structure.unflatten(leaf(*place) for place in self.places)
