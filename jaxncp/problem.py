"""A problem on flat vectors: find G(x) in a set, with −F(x) normal to the set there."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .linalg.blocks import Blocks
from .linalg.matrix import Matrix, as_matrix
from .linalg.sparse.pattern import Places
from .linalg.vectors import max_of
from .machine import flushed
from .sets import Set


class Functions(Protocol):
    """F and G of one problem, as a pytree. Each pair has `None` for G if `G(x) = x`.

    A Jacobian is an array or a `Matrix`. If it is sparse, it has `places`, and `omits_slope` tells
    whether a pattern that was only claimed has missed an entry at x. `units` are typical sizes of
    the unknowns, if the form that states the problem knows them.
    """

    @property
    def has_own_g(self) -> bool: ...
    @property
    def has_rules(self) -> bool: ...
    @property
    def reverse_only(self) -> bool: ...
    @property
    def places(self) -> Places | None: ...
    @property
    def units(self) -> Array | None: ...
    def values(self, x: Array, /) -> tuple[Array, Array | None]: ...
    def jacobians(self, x: Array, /) -> tuple[Any, Any]: ...
    def omits_slope(self, x: Array, /) -> Array | None: ...


@dataclasses.dataclass(frozen=True)
class Wrapped:
    """`Functions` that take from the `original` whatever a subclass does not define."""

    original: Functions

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)


class Linear(abc.ABC):
    """`Functions` with `F(x) = M @ x + q` and `G(x) = x`, however M and q are held."""

    has_own_g = has_rules = reverse_only = False
    units: Array | None

    @property
    @abc.abstractmethod
    def matrix(self) -> Matrix:
        """M."""

    @property
    @abc.abstractmethod
    def offset(self) -> Array:
        """q."""

    @property
    def places(self) -> Places | None:
        return getattr(self.matrix, "places", None)

    def values(self, x: Array) -> tuple[Array, None]:
        return self.matrix.times(x) + self.offset, None

    def jacobians(self, x: Array) -> tuple[Matrix, None]:
        return self.matrix, None

    def omits_slope(self, x: Array) -> None:
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Affine(Linear):
    M: Any  # an array (n, n), or a `Matrix`
    q: Array  # (n,)
    units: Array | None = None  # (n,)

    @property
    def matrix(self) -> Matrix:
        return as_matrix(self.M)

    @property
    def offset(self) -> Array:
        return self.q


class Point(NamedTuple):
    x: Array  # (n,)
    f: Array  # (n,)
    own_g: Array | None  # (n,), or None if G(x) = x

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

    def mixed(self, of_f: Array, of_g: Array) -> Matrix:
        """`diag(of_f) F'(x) + diag(of_g) G'(x)`."""
        return self.f.scaled(of_f).plus(of_g if self.own_g is None else self.own_g.scaled(of_g))

    def combined(self, of_f: Blocks, of_g: Blocks) -> Matrix:
        """The same for block diagonal factors. With the user's own G they must be diagonal."""
        if self.own_g is None:
            return of_f.combined(self.f, of_g)
        return self.mixed(of_f.diagonal(), of_g.diagonal())


class Problem(NamedTuple):
    functions: Functions
    set: Set
    x0: Array  # (n,)

    @property
    def lower(self) -> Array:
        return self.set.lower

    @property
    def upper(self) -> Array:
        return self.set.upper

    @property
    def is_linear(self) -> bool:
        return isinstance(self.functions, Linear)

    @property
    def has_own_g(self) -> bool:
        return self.functions.has_own_g

    @property
    def units(self) -> Array:
        return jnp.ones_like(self.x0) if self.functions.units is None else self.functions.units

    @property
    def is_free(self) -> Array:
        """The rows without bounds, which are equations."""
        return (self.lower == -jnp.inf) & (self.upper == jnp.inf)

    @property
    def origin(self) -> Array:
        """The point of the set that is nearest to zero."""
        return self.project(jnp.zeros_like(self.x0))

    def evaluate(self, x: Array) -> Point:
        return Point(x, *jax.tree.map(flushed, _call("values", self.functions, x)))

    def jacobians(self, x: Array) -> Jacobians:
        if isinstance(self.functions, Linear):
            return Jacobians(self.functions.matrix, None)
        return Jacobians.of(_call("jacobians", self.functions, x))

    def inner_jacobians(self, x: Array) -> Jacobians:
        """The Jacobians as seen from within the bounds, with zero for what is still not finite."""
        if self.is_linear:  # F itself would not be finite
            return self.jacobians(x)
        inside = x if self.has_own_g else just_inside(x, self.lower, self.upper)
        return self.jacobians(inside).finite()

    def project(self, x: Array) -> Array:
        """A point of the set near x, or x itself if it is the user's own G that is confined."""
        return x if self.has_own_g else self.set.project(x)

    def on_bound(self, x: Array) -> Array:
        """The entries that are exactly on a bound, if those are bounds on x."""
        return ((x == self.lower) | (x == self.upper)) & (not self.has_own_g)

    def h(self, point: Point) -> Array:
        return self.set.natural_map(point.g, point.f)

    def residual(self, point: Point) -> Array:
        """`‖H‖∞`, or `inf` if x, F, G or a bound is not fit to judge it by."""
        size = jnp.abs(self.h(point))
        return max_of(jnp.where(point.finite & (size < jnp.inf), size, jnp.inf))


def just_inside(x: Array, lower: Array, upper: Array) -> Array:
    """`x`, with the entries that sit on a bound moved inwards by a rounding error.

    A slope that is infinite on the bound, as that of `sqrt` is, is finite there.
    """
    eps = jnp.finfo(x.dtype).eps
    # Zero has no rounding error. Its shift must not grow with other entries, which may be huge.
    size = jnp.where(x == 0, eps**2, jnp.abs(x))
    return x + jax.lax.stop_gradient(eps * size) * ((x == lower).astype(x.dtype) - (x == upper))


@functools.partial(jax.jit, static_argnums=0)  # traced once, for all the places that call it
def _call(method: str, functions: Functions, x: Array) -> Any:
    return getattr(functions, method)(x)
