"""From data as people pass it to checked arrays."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..schedule.stacks import check_fixed_size
from .axes import Labelled, has_axes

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
    """A sparse matrix or another library's array as a plain one, and anything else as it is."""
    if isinstance(leaf, Labelled):
        return leaf.array
    if is_sparse(leaf):
        _check_dense_size(leaf.shape)
        return leaf.toarray() if hasattr(leaf, "toarray") else leaf.todense()
    if hasattr(leaf, "to_numpy") and hasattr(leaf, "__array__"):
        return _from_table(leaf)
    return np.asarray(leaf) if isinstance(leaf, np.matrix) else leaf


def _check_dense_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_UNKNOWNS**2:
        raise ValueError(
            f"A sparse matrix of shape {shape} would have to be made dense here, which would take "
            f"{8 * math.prod(shape) / 1e9:,.0f} GB of memory in float64. In args it stays sparse "
            'if you pass sparsity="auto". The mass of solve_bodies may be given as its diagonal.'
        )


def _from_table(leaf: Any) -> Any:
    """An object of pandas, xarray or polars as an array, with `nan` for each missing number."""
    array = np.asarray(leaf)
    if array.dtype != object:
        return array if has_axes(leaf) or array.dtype.kind in "biuf" else leaf
    try:
        missing = leaf.isna() if hasattr(leaf, "isna") else False  # pandas' NA is not a number
        return np.where(missing, np.nan, array).astype(float)
    except (TypeError, ValueError):
        return leaf


def without_wrapping(leaf: Any) -> Any:
    """NumPy's integers as floats, if JAX would wrap any of them round to fit into 32 bits."""
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iu":
        return leaf
    held = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype.newbyteorder("=")))
    if held.bits == 8 * leaf.itemsize:
        return leaf
    values: Any = np.asarray(leaf)
    fits = held.min <= values.min(initial=0) and values.max(initial=0) <= held.max
    return leaf if fits else leaf.astype(float)


def plain(leaf: Any) -> Any:
    """A leaf as a function of the user's gets it."""
    return without_wrapping(densify(leaf))


def _as_array(value: Any, parts: list[Any]) -> Any:
    """One array from a value whose leaves are `parts`. It is NumPy's unless a part is JAX's."""
    if isinstance(value, Array):
        return jnp.asarray(value)
    if any(isinstance(part, Array) for part in parts):
        in_range = lambda a: float(a) if type(a) is int and abs(a) >= 2**31 else without_wrapping(a)
        return jnp.asarray(jax.tree.map(in_range, value))
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(entry, int | float) for entry in array.flat):
        return array.astype(float)  # Python's integers may be wider than any of NumPy's
    return without_wrapping(array)


class Data:
    """Converts the arguments of one call, and finds the dtype that they promote to."""

    def __init__(self) -> None:
        self.floats: list[np.dtype] = []

    def array(self, name: str, value: Any) -> Any:
        """Convert one argument to an array, and note its precision if it is a typed float."""
        value = densify(value)
        parts = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
        if any(hasattr(part, "to_numpy") for part in parts):  # such as a list of Series
            parts = jax.tree.leaves(value := jax.tree.map(densify, value))
        try:
            array = _as_array(value, parts)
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


def check_not_time(name: str, dtype: Any) -> None:
    """NumPy counts a duration as an integer, whose value depends on its unit."""
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        raise TypeError(
            f"{name} holds dates or durations ({dtype}), and must hold real numbers. Divide a "
            "duration by its unit, as in t / np.timedelta64(1, 's'). From a date, first subtract "
            "an origin."
        )


def check_real(name: str, dtype: Any) -> None:
    check_not_time(name, dtype)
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
    check_not_time(name, getattr(value, "dtype", None))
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
