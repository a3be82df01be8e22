"""The problem `lower ≤ G(x) ≤ upper ⊥ F(x)` on flat vectors, and its equation `H(x) = 0`."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .cones import Cones
from .linalg.matrix import Matrix, as_matrix
from .linalg.sparse.pattern import Places
from .linalg.vectors import max_of
from .machine import flushed
from .players import Players


class Functions(Protocol):
    """F and G of one problem, as a pytree. Each pair has `None` for G if `G(x) = x`.

    A Jacobian is an array or a `Matrix`. If it is sparse, it has `places`, and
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
    data_error = 0.0
    """The share by which the constants of redundant rows may disagree, beyond rounding.

    A form that gives one also promises that all its rows have the same unit.
    """

    @property
    def places(self) -> Places | None:
        return None

    def omits_slope(self, x: Array) -> None:
        return None

    @property
    @abc.abstractmethod
    def matrix(self) -> Matrix:
        """M."""

    @property
    @abc.abstractmethod
    def offset(self) -> Array:
        """q."""

    def values(self, x: Array) -> tuple[Array, None]:
        return self.matrix.times(x) + self.offset, None

    def jacobians(self, x: Array) -> tuple[Matrix, None]:
        return self.matrix, None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Affine(Linear):
    M: Any  # an array (n, n), or `Sparse`
    q: Array  # (n,)

    @property
    def places(self) -> Places | None:
        return getattr(self.M, "places", None)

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


class Problem(NamedTuple):
    functions: Functions
    x0: Array  # (n,)
    lower: Array  # (n,)
    upper: Array  # (n,)
    known_units: Array | None = None  # (n,) of x, if the form that states the problem knows them
    cones: Cones | None = None  # which bind the leading rows of a linear problem
    players: Players | None = None  # whose first-order conditions it is

    @property
    def is_linear(self) -> bool:
        return isinstance(self.functions, Linear)

    @property
    def has_own_g(self) -> bool:
        return self.functions.has_own_g

    @property
    def has_one_cost(self) -> bool:
        """Whether it has one player, with a cost that a descent can evaluate."""
        return self.players is not None and self.players.is_one and not self.is_linear

    @property
    def takes_turns(self) -> bool:
        """Whether it has several players and no shared constraint, so that each can move alone."""
        players = self.players
        return players is not None and not players.is_one and players.choices == len(self.x0)

    @property
    def data_error(self) -> float:
        return self.functions.data_error if isinstance(self.functions, Linear) else 0.0

    @property
    def units(self) -> Array:
        return jnp.ones_like(self.x0) if self.known_units is None else self.known_units

    @property
    def origin(self) -> Array:
        """The point within the bounds that is nearest to zero."""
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
        """The nearest point within the bounds, if they are bounds on x."""
        if self.has_own_g:
            return x
        # Unlike a clip, this leaves x finite when a bound is nan.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def on_bound(self, x: Array) -> Array:
        """The entries that are exactly on a bound, if those are bounds on x."""
        return ((x == self.lower) | (x == self.upper)) & (not self.has_own_g)

    def h(self, point: Point) -> Array:
        h = min_map(point.f, point.g, self.lower, self.upper)
        return h if self.cones is None else self.cones.natural_map(point.x, point.f, h)

    def residual(self, point: Point) -> Array:
        """`‖H‖∞`, or `inf` if x, F, G or a bound is not fit to judge it by."""
        size = jnp.abs(self.h(point))
        return max_of(jnp.where(point.finite & (size < jnp.inf), size, jnp.inf))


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


@functools.partial(jax.jit, static_argnums=0)  # traced once, for all the places that call it
def _call(method: str, functions: Functions, x: Array) -> Any:
    return getattr(functions, method)(x)
