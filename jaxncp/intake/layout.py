"""Between a pytree of unknowns and one flat vector."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Layout(NamedTuple):
    """Where each leaf of `x0` lies in the flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, x0: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(x0)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    def types(self, dtype: Any, weak: bool) -> Any:
        leaves = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape in self.shapes)
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, flat: Array) -> Any:
        """The pytree for `flat`, whose leading axes, if any, each leaf keeps."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        parts = jnp.split(flat, ends[:-1], axis=-1) if len(ends) > 1 else [flat]
        leaves = (a.reshape(flat.shape[:-1] + s) for a, s in zip(parts, self.shapes, strict=True))
        return jax.tree.unflatten(self.structure, leaves)

    def ravel(self, leaves: list[Any], dtype: Any) -> Array:
        """The flat vector. It is made on the host if it can be, which compiles nothing."""
        library: Any = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
        flat = [
            library.broadcast_to(library.asarray(leaf, dtype), shape).ravel()
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return flat[0] if len(flat) == 1 else library.concatenate(flat)

    def paths(self) -> list[str]:
        tree = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
