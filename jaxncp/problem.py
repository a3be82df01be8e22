"""The problem `lower ≤ G(x) ≤ upper ⊥ F(x)` on flat vectors, and its equation `H(x) = 0`."""

import abc
import dataclasses
import functools
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .cones import Cones
from .lanes import stacks
from .lanes.ops import in_order, lanes_last, max_abs
from .linalg.matrix import Matrix, Table, as_matrix
from .linalg.sparse.pattern import Places


class Functions(Protocol):
    """F and G of one problem, as a pytree. Each pair has `None` for G if `G(x) = x`.

    A Jacobian is an array, or a `Matrix` without lanes. If it is sparse, it has `places`, and
    `omits_slope` tells whether a pattern that was only claimed has missed an entry at x.
    """

    @property
    def has_own_g(self) -> bool: ...
    @property
    def has_rules(self) -> bool: ...
    @property
    def reverse_only(self) -> bool: ...
    @property
    def places(self) -> Places | None: ...
    def values(self, x: Array, /) -> tuple[Array, Array | None]: ...
    def jacobians(self, x: Array, /) -> tuple[Any, Any]: ...
    def omits_slope(self, x: Array, /) -> Array | None: ...


class Linear(abc.ABC):
    """`Functions` with `F(x) = M @ x + q` and `G(x) = x`, however M and q are held."""

    has_own_g = False
    has_rules = False
    reverse_only = False

    @property
    def places(self) -> Places | None:
        return None

    def omits_slope(self, x: Array) -> None:
        return None

    @abc.abstractmethod
    def in_lanes(self) -> tuple[Matrix, Array]:
        """M and q for the members of a stack."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Affine(Linear):
    M: Any  # an array (n, n), or `Sparse`
    q: Array  # (n,)

    @property
    def places(self) -> Places | None:
        return getattr(self.M, "places", None)

    def in_lanes(self) -> tuple[Matrix, Array]:
        return jax.tree.map(lanes_last, (as_matrix(self.M), self.q))

    def values(self, x: Array) -> tuple[Array, None]:
        return as_matrix(self.M).times(x) + self.q, None

    def jacobians(self, x: Array) -> tuple[Any, None]:
        return self.M, None


class Problem(NamedTuple):
    functions: Functions
    x0: Array  # (n,)
    lower: Array  # (n,)
    upper: Array  # (n,)
    units: Array | None = None  # (n,) of x, if the form that states the problem knows them
    data_error: Array | None = None  # () the share by which it knows that constants may disagree
    cones: Cones | None = None  # which bind the leading rows of a linear problem


class Point(NamedTuple):
    x: Array  # (n, lanes)
    f: Array  # (n, lanes)
    own_g: Array | None  # (n, lanes), or None if G(x) = x

    @property
    def g(self) -> Array:
        return self.x if self.own_g is None else self.own_g

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.x) & jnp.isfinite(self.f) & jnp.isfinite(self.g)


class Jacobians(NamedTuple):
    f: Matrix
    own_g: Matrix | None  # None if G(x) = x

    @classmethod
    def of(cls, pair: tuple[Any, Any]) -> "Jacobians":
        return cls(*map(as_matrix, pair))

    def finite(self) -> "Jacobians":
        return Jacobians(self.f.finite(), None if self.own_g is None else self.own_g.finite())

    def times(self, d: Array) -> tuple[Array, Array]:
        """`F'(x) d` and `G'(x) d`."""
        return self.f.times(d), d if self.own_g is None else self.own_g.times(d)

    def stacked(self) -> Table:
        """The rows of F', followed by those of the user's own G'."""
        return self.f if self.own_g is None else self.f.above(self.own_g)

    def mixed(self, of_f: Array, of_g: Array) -> Matrix:
        """`diag(of_f) F'(x) + diag(of_g) G'(x)`."""
        return self.f.scaled(of_f).plus(of_g if self.own_g is None else self.own_g.scaled(of_g))


def min_map(f: Array, g: Array, lower: Array, upper: Array) -> Array:
    """H, which is (1.3b) for the bounds 0 and +∞."""
    return jnp.minimum(g - lower, jnp.maximum(g - upper, f))


def just_inside(x: Array, lower: Array, upper: Array) -> Array:
    """`x`, with the entries that sit on a bound moved inwards by a rounding error.

    A slope that is infinite on the bound, as that of `sqrt` is, is finite there.
    """
    eps = jnp.finfo(x.dtype).eps
    # Zero has no rounding error. Its shift must not grow with other entries, which may be huge.
    size = jnp.where(x == 0, eps**2, jnp.abs(x))
    return x + jax.lax.stop_gradient(eps * size) * ((x == lower).astype(x.dtype) - (x == upper))


class _Map(NamedTuple):
    M: Matrix
    q: Array  # (n, lanes)


class Lanes:
    """A stack of problems laid out side by side, with the lanes as the last axis."""

    def __init__(self, stack: Problem, *others: Any) -> None:
        x0, self.lower, self.upper = map(lanes_last, (stack.x0, stack.lower, stack.upper))
        self.x0 = jnp.broadcast_to(x0, (len(x0), stacks.size((stack, others))))
        self.units = jnp.ones_like(x0[:, :1]) if stack.units is None else lanes_last(stack.units)
        self.data_error = 0.0 if stack.data_error is None else stack.data_error
        self.cones: Cones | None = jax.tree.map(lanes_last, stack.cones)
        self.has_own_g, self.places = stack.functions.has_own_g, stack.functions.places
        # The data are built and transposed once, rather than at each use.
        functions, self.affine = stack.functions, None
        if isinstance(functions, Linear):
            self.affine = _Map(*functions.in_lanes())
        else:
            self._functions = jax.tree.map(lambda a: lanes_last(a) if _axis(a) else a, functions)

    def evaluate(self, x: Array) -> Point:
        if self.affine:
            return Point(x, self.affine.M.times(x) + self.affine.q, None)
        return Point(x, *_in_each_lane("values", self._functions, x))

    def evaluate_each(self, *xs: Array) -> list[Point]:
        """`evaluate` at several points, with F compiled only once."""
        points = jax.lax.map(self.evaluate, jnp.stack(jnp.broadcast_arrays(*xs)))
        return [jax.tree.map(itemgetter(k), points)._replace(x=x) for k, x in enumerate(xs)]

    @property
    def origin(self) -> Array:
        """The point within the bounds that is nearest to zero."""
        return self.project(jnp.zeros_like(self.x0))

    def jacobians(self, x: Array) -> Jacobians:
        if self.affine:
            return Jacobians(self.affine.M, None)
        return Jacobians.of(_in_each_lane("jacobians", self._functions, x))

    def inner_jacobians(self, x: Array) -> Jacobians:
        """The Jacobians as seen from within the bounds, with zero for what is still not finite."""
        if self.affine:  # F itself would not be finite
            return self.jacobians(x)
        inside = x if self.has_own_g else just_inside(x, self.lower, self.upper)
        return self.jacobians(inside).finite()

    def omits_slope(self, x: Array) -> Array | None:
        claimed = self.places and not self.affine
        return _in_each_lane("omits_slope", self._functions, x) if claimed else None

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds, if they are bounds on x."""
        if self.has_own_g:
            return x
        # Unlike a clip, this leaves x finite when a bound is nan.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def within_bounds(self, x: Array) -> Array:
        return (self.project(x) == x).all(axis=0)

    def h(self, point: Point) -> Array:
        h = min_map(point.f, point.g, self.lower, self.upper)
        return h if self.cones is None else self.cones.natural_map(point.x, point.f, h)

    def pooled(self, sizes: Array) -> Array:
        """The sizes by which rows are judged. Those of one cone share theirs."""
        return sizes if self.cones is None else self.cones.pooled(sizes)

    def residual(self, point: Point) -> Array:
        """`‖H‖∞`, or `inf` if x, F, G or a bound is not fit to judge it by."""
        size = jnp.abs(self.h(point))
        return max_abs(jnp.where(point.finite & (size < jnp.inf), size, jnp.inf))


def _axis(leaf: Array) -> int:
    """Of the members in the data of F. Vectors lie as x does, and matrices as a product needs."""
    return int(leaf.ndim == 2)


@functools.partial(jax.jit, static_argnums=0)  # traced once, for all the places that call it
def _in_each_lane(method: str, data: Functions, x: Array) -> Any:
    call = lambda functions, x: getattr(functions, method)(x)
    shared = lambda leaf: leaf.shape[_axis(leaf)] == 1
    axes = jax.tree.map(lambda leaf: None if shared(leaf) else _axis(leaf), data)
    functions = jax.tree.map(lambda leaf: leaf.squeeze(_axis(leaf)) if shared(leaf) else leaf, data)
    if x.shape[-1] == 1:  # without vmap, a `cond` in the user's function still skips a branch
        return jax.tree.map(lambda out: out[..., None], call(functions, x[:, 0]))
    in_lanes = functools.partial(jax.vmap(call, (axes, -1), -1), functions)
    if any(leaf.ndim > 2 and not shared(leaf) for leaf in jax.tree.leaves(data)):
        return jax.tree.map(in_order, in_lanes(in_order(x)))  # or its layout would spread
    return in_lanes(x)
