"""From a problem on pytrees, as the user states it, to the flat `Problem`."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..derivatives.shield import with_finite_slopes
from ..lanes.ops import vary
from ..problem import Affine, Problem
from . import inputs
from .tracing import Traced, trace

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Layout(NamedTuple):
    """Where each leaf of `x0` lies in the flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, x0: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(x0)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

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
        flat = [
            jnp.broadcast_to(jnp.asarray(leaf, dtype), shape).ravel()
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return flat[0] if len(flat) == 1 else jnp.concatenate(flat)

    def paths(self) -> list[str]:
        tree = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def linear_problem(M: Any, q: Any, x0: Any, lower: Any, upper: Any) -> Problem:
    data = inputs.Data()
    M = inputs.square_matrix(data, "M", M, "solve_lcp")
    q = inputs.vector(data, "q", q, len(M))
    named = {"x0": 0.0 if x0 is None else x0, "lower": lower, "upper": upper}
    rest = [inputs.vector(data, *item, len(M), or_scalar=True) for item in named.items()]
    inputs.check_bounds(*rest[1:])

    def cast(array: Any, shape: tuple[int, ...]) -> Array:
        library: Any = jnp if isinstance(array, Array) else np
        return library.broadcast_to(library.asarray(array, data.dtype), shape)

    functions = Affine(cast(M, M.shape), cast(q, q.shape))
    return Problem(functions, *(cast(array, q.shape) for array in rest))


def general_problem(
    F: Callable, x0: Any, G: Callable | None, args: Any, lower: Any, upper: Any, jacobian: str
) -> tuple[Problem, Layout]:
    inputs.check_jacobian(jacobian)
    named = {"F": F} if G is None else {"F": F, "G": G}
    for name, fn in named.items():
        if not callable(fn):
            hint = " For a matrix, use solve_lcp(M, q)." if name == "F" else ""
            raise TypeError(f"{name} must be a function of x, got {type(fn).__name__}.{hint}")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, as F is called as F(x, *args); got {type(args).__name__}. "
            "Write args=(value,)."
        )
    args = jax.tree.map(inputs.densify, args)

    data = inputs.Data()
    x0 = data.tree("x0", x0)
    layout = Layout.of(x0)
    if not layout.shapes:
        raise ValueError(f"x0 must be a scalar, an array or a pytree of them, got {x0!r}.")
    inputs.check_size(layout.size)
    bounds = [_bound(data, layout, *item) for item in (("lower", lower), ("upper", upper))]
    for pair in zip(*bounds, strict=True):
        inputs.check_bounds(*pair)

    def leaves_at(x: Any) -> list[list[Any]]:
        return [_call(name, fn, x, args, layout) for name, fn in named.items()]

    # The precision of what F closes over shows only in its result.
    like = lambda a: jax.ShapeDtypeStruct(a.shape, data.dtype, weak_type=not data.floats)
    probe = jax.make_jaxpr(leaves_at)(jax.tree.map(like, x0))
    for out in probe.out_avals:
        if jnp.issubdtype(out.dtype, jnp.floating) and not out.weak_type:
            data.floats.append(out.dtype)

    def values(x: Array) -> tuple[Array, Array | None]:
        f, *g = (layout.ravel(out, x.dtype) for out in leaves_at(layout.unravel(x)))
        return f, g[0] if g else None

    vectors = [layout.ravel(leaves, data.dtype) for leaves in (jax.tree.leaves(x0), *bounds)]
    vectors = vary(vectors, (vectors, probe.consts))
    return Problem(trace_functions(values, vectors[0], jacobian), *vectors), layout


def trace_functions(values: Callable, x: Array, jacobian: str) -> Traced:
    """Trace `values`, which maps x to F and G, and its Jacobians."""
    pair = lambda x: vary(values(x), x)
    program = trace(pair, x)
    try:
        differentiate = jax.jacfwd if jacobian == "forward" else _reverse_jacobians
        return Traced(program, trace(differentiate(pair), x))
    except TypeError as error:
        if jacobian == "forward" and program.uses("custom_vjp_call"):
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


def _bound(data: inputs.Data, layout: Layout, name: str, bound: Any) -> list[Any]:
    """One array for each leaf of x0."""
    if bound is None:
        raise TypeError(f"{name} must hold numbers; for no bound, use -inf or inf, not None.")
    is_one_array = jax.tree_util.treedef_is_leaf(layout.structure)
    if is_one_array and not isinstance(bound, dict):
        leaves = [data.array(name, bound)]
    elif jax.tree_util.treedef_is_leaf(jax.tree.structure(bound)) and np.ndim(bound) == 0:
        leaves = [data.array(name, bound)] * len(layout.shapes)
    else:
        leaves = [data.array(name, leaf) for leaf in _match(name, bound, layout)]
    for leaf, shape, path in zip(leaves, layout.shapes, layout.paths(), strict=True):
        pairs = zip(leaf.shape[::-1], shape[::-1], strict=False)
        if leaf.ndim > len(shape) or any(a not in (1, b) for a, b in pairs):
            raise ValueError(
                f"{name}{path} must broadcast to the shape of x0{path}, {shape}; got shape "
                f"{leaf.shape}. For a batch, use jax.vmap or jaxncp.batched."
            )
    return leaves


def _match(name: str, tree: Any, layout: Layout) -> list[Any]:
    try:
        parts = layout.structure.flatten_up_to(tree)
        if not any(isinstance(part, dict | tuple | None) for part in parts):
            return parts
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} must have the structure of x0, {layout.structure}; got {jax.tree.structure(tree)}."
    )


def _call(name: str, fn: Callable, x: Any, args: Any, layout: Layout) -> list[Any]:
    """The leaves of `fn(x, *args)`, checked against those of x."""
    try:
        out = fn(x, *args)
    except (TypeError, ValueError, IndexError) as error:
        # NumPy reports a traced value stored in one of its arrays as an error of its own.
        if not any(isinstance(e, _NOT_JAX) for e in (error, error.__cause__, error.__context__)):
            raise
        raise TypeError(
            f"{name} must be written in JAX, so that it can be traced: use jax.numpy in place of "
            "NumPy or math, and jnp.where in place of a Python `if` on x."
        ) from error
    leaves = [jnp.asarray(leaf) for leaf in _match(f"The result of {name}", out, layout)]
    for leaf, shape, path in zip(leaves, layout.shapes, layout.paths(), strict=True):
        inputs.check_real(f"The result of {name}", leaf.dtype)
        if leaf.shape != shape:
            raise ValueError(
                f"{name}(x){path} must have the shape of x0{path}, {shape}; got shape "
                f"{leaf.shape}. If x0 or args hold a batch, use jax.vmap or jaxncp.batched."
            )
    return leaves
