"""The pattern of the Jacobians: the one that the user gives, or the one that is found."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ...linalg.sparse.pattern import REMEMBERED, Content, Pattern, arrange
from .. import inputs
from ..functions import Traced
from ..tracing import Code, trace
from .detection import dependence
from .matrices import triplets
from .reach import is_index


def pattern_of(sparsity: Any, functions: Traced, x: Array) -> Pattern:
    n = len(x)
    if isinstance(sparsity, str) and sparsity == "auto":
        rows, columns = _detected(functions, x)
    else:
        rows, columns = _given(sparsity, n)
    inputs.check_sparse_size(n, len(rows))
    return arrange(n, rows, columns)[0]


def _given(sparsity: Any, n: int) -> tuple[Any, Any]:
    if isinstance(sparsity, str | bool) or not hasattr(sparsity, "__len__"):
        raise ValueError(f'sparsity must be None, "auto" or a matrix, got {sparsity!r}.')
    if (shape := getattr(sparsity, "shape", None) or np.shape(sparsity)) != (n, n):
        raise ValueError(
            f"sparsity must have shape ({n}, {n}), with a row and a column for each entry of the "
            f"flat x, in the order of jax.tree.leaves(x0); got shape {shape}."
        )
    _, rows, columns = triplets(inputs.Data(), "sparsity", sparsity)
    if isinstance(sparsity, jax.core.Tracer) or isinstance(rows, jax.core.Tracer):
        raise TypeError(
            "sparsity must be known while tracing: close over a NumPy or SciPy matrix, rather "
            "than pass it through jit or vmap or build it with jax.numpy there."
        )
    return rows, columns


def _detected(functions: Traced, x: Array) -> list[Any]:
    """The entries that are not zero for some value of the floats that the functions read."""

    def values(pair: tuple[Array, Array]) -> list[Array]:
        """A custom rule may couple other entries than F does, so the rule is followed."""
        if functions.reverse_only:
            both, pull_back = jax.vjp(functions.values, pair[1])
            return list(pull_back(jax.tree.map(lambda _: pair[0], both)))
        if functions.has_rules:
            return jax.tree.leaves(jax.jvp(functions.values, pair[1:], pair[:1])[1])
        return jax.tree.leaves(functions.values(pair[0]))

    program = trace(values, (x, x))[0] if functions.has_rules else functions.program
    indices = (Content(a) if is_index(a, jax.typeof(a)) else None for a in program.values)
    found = _remembered(program.code, *indices)
    if not found:
        found += dependence(lambda *pair: values(pair), x, x)
    return found[::-1] if functions.reverse_only else found


@functools.lru_cache(REMEMBERED)
def _remembered(code: Code, *indices: Content | None) -> list[Any]:
    """A list in which the caller keeps the pattern of this program with these integer values."""
    return []
