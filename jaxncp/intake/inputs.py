"""From data as people pass it to checked arrays."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..schedule.stacks import check_fixed_size
from .labels import is_pandas

MAX_UNKNOWNS = 20_000
"""The most unknowns of a dense problem. More would outgrow the memory of a workstation."""

MATRICES_IN_MEMORY = 6
"""About how many n × n matrices a solve holds at its peak."""

MAX_SPARSE = (10_000_000, 100_000_000)
"""The most unknowns and the most entries of a sparse problem, for the same reason."""


class TooLarge(ValueError):
    """A sparse problem would not fit in memory."""


def check_size(n: int) -> None:
    if n > MAX_UNKNOWNS:
        gigabytes = MATRICES_IN_MEMORY * 8 * n * n / 1e9
        raise ValueError(
            f"The problem has {n:,} unknowns, past the dense solver's limit of {MAX_UNKNOWNS:,}: "
            f"it would take about {gigabytes:,.0f} GB of memory in float64. If these are many "
            "small problems, map over them with jax.vmap or jaxncp.batched. For one large sparse "
            'problem, pass sparsity="auto" to solve, or a sparse matrix to solve_lcp or solve_qp.'
        )


def check_sparse_size(n: int, entries: int = 0) -> None:
    for name, count, limit in zip(("unknowns", "entries"), (n, entries), MAX_SPARSE, strict=True):
        if count > limit:
            raise TooLarge(
                f"The problem has {count:,} {name}, past the sparse solver's limit of {limit:,}."
            )


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix of SciPy, or of `jax.experimental.sparse`."""
    return hasattr(value, "tocoo") or (hasattr(value, "todense") and hasattr(value, "nse"))


def is_number_list(value: Any) -> bool:
    """Whether `value` is an array written as nested lists, rather than a pytree of arrays."""
    is_entry = lambda v: isinstance(v, numbers.Number) or is_number_list(v)
    return isinstance(value, list) and all(map(is_entry, value))


def densify(leaf: Any) -> Any:
    """A sparse matrix, a NumPy matrix or a pandas object as an array; anything else as it is."""
    if is_sparse(leaf):
        return leaf.toarray() if hasattr(leaf, "toarray") else leaf.todense()
    if is_pandas(leaf):
        array = leaf.to_numpy()
        try:  # pandas' nullable dtypes come out as objects
            return leaf.to_numpy(float, na_value=np.nan) if array.dtype == object else array
        except (TypeError, ValueError):
            return leaf
    return np.asarray(leaf) if isinstance(leaf, np.matrix) else leaf


class Data:
    """Converts the arguments of one call, and finds the dtype that they promote to."""

    def __init__(self) -> None:
        self.floats: list[np.dtype] = []

    def array(self, name: str, value: Any) -> Any:
        """Convert one argument to an array, and note its precision if it is a typed float."""
        value = densify(value)
        parts = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
        try:
            traced = any(isinstance(part, Array) for part in parts)
            array = jnp.asarray(value) if traced else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
        check_real(name, array.dtype)
        check_fixed_size(*array.shape)
        typed = (p for p in parts if hasattr(p, "dtype") and not getattr(p, "weak_type", False))
        self.floats += [p.dtype for p in typed if jnp.issubdtype(p.dtype, jnp.floating)]
        return array

    def tree(self, name: str, value: Any) -> Any:
        return jax.tree.map(lambda leaf: self.array(name, leaf), value, is_leaf=is_number_list)

    @property
    def dtype(self) -> np.dtype:
        widest = np.result_type(*self.floats) if self.floats else float
        return jax.dtypes.canonicalize_dtype(widest)


def cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda a: a if a.dtype == dtype else a.astype(dtype), tree)


def check_real(name: str, dtype: Any) -> None:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex ({dtype}), and complementarity needs ordered numbers. Pass its "
            "real part, or treat real and imaginary parts as separate real unknowns."
        )
    if jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32:
        raise TypeError(
            f"{name} is in half precision ({dtype}), too coarse for Newton's method. Cast it with "
            ".astype(jnp.float32)."
        )
    if not (jnp.issubdtype(dtype, jnp.number) or jnp.issubdtype(dtype, bool)):
        raise TypeError(f"{name} must hold real numbers, got dtype {dtype}.")


def check_bounds(lower: Any, upper: Any) -> None:
    """Refuse crossed bounds if their values are known. Traced ones end in a status instead."""
    if isinstance(lower, jax.core.Tracer) or isinstance(upper, jax.core.Tracer):
        return
    lower, upper = np.broadcast_arrays(np.asarray(lower), np.asarray(upper))
    if (crossed := lower > upper).any():
        raise ValueError(
            f"lower must not exceed upper, but the bounds are crossed: lower={lower[crossed][0]} "
            f"and upper={upper[crossed][0]}."
        )


def nonnegative_scalar(name: str, value: Any) -> Any:
    """Check a number that must not be negative. A traced one is checked only for its shape."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | Array):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if shape := getattr(value, "shape", ()):
        raise ValueError(f"{name} must be a scalar, got shape {shape}.")
    if not isinstance(value, jax.core.Tracer) and not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}.")
    return value


def check_jacobian(jacobian: Any) -> None:
    if jacobian not in ("forward", "reverse"):
        raise ValueError(f'jacobian must be "forward" or "reverse", got {jacobian!r}.')


def earlier_parts(warm_start: Any, names: Collection[str], solver: str) -> dict[str, Any]:
    if not all(hasattr(warm_start, name) for name in names):
        kind = type(warm_start).__name__
        raise TypeError(f"warm_start must be an earlier result of {solver}, got {kind}.")
    return {name: getattr(warm_start, name) for name in names}


def square_matrix(data: Data, name: str, value: Any, solver: str) -> Any:
    shape: tuple[int, ...] = getattr(value, "shape", ())
    check_fixed_size(*shape)
    if len(shape) == 2 and shape[0] == shape[1]:
        check_size(shape[0])  # before a sparse matrix is made dense
    if len(shape) != 2 or shape[0] == shape[1]:
        value = data.array(name, value)
        shape = (0, 0) if value.shape == (0,) else value.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} must be one square matrix, of shape (n, n), got shape {shape}."
            + f" For a batch, use jax.vmap(jaxncp.{solver}) or jaxncp.batched." * (len(shape) > 2)
        )
    return value.reshape(shape)


def nonnegative_vector(data: Data, name: str, value: Any, n: int) -> Any:
    """A vector or a scalar, which is checked if its values are known."""
    array = vector(data, name, value, n, or_scalar=True)
    check_not_negative(name, array)
    return array


def check_not_negative(name: str, array: Any) -> None:
    if not isinstance(array, jax.core.Tracer) and (np.asarray(array) < 0).any():
        raise ValueError(f"{name} must not be negative, got {np.nanmin(np.asarray(array))}.")


def vector(data: Data, name: str, value: Any, n: int, *, or_scalar: bool = False) -> Any:
    """A vector of length n, which may be given as a column."""
    array = data.array(name, value)
    if or_scalar and array.shape in ((), (1,)):
        return array.reshape(())
    if array.shape in ((n,), (n, 1)):
        return array.reshape(n)
    message = f"{name} must have shape ({n},) or ({n}, 1), got shape {array.shape}."
    if array.shape == (1, n):
        message += f" If this row is one vector, transpose it or pass np.ravel({name})."
    if array.ndim > 1 and n in array.shape:
        message += " For a batch, map over it with jax.vmap or jaxncp.batched."
    raise ValueError(message)
