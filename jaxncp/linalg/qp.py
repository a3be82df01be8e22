"""The point of least norm in a polyhedron, by a dual active-set method of fixed shape.

This is the method of Goldfarb and Idnani (1983) for the identity Hessian. It starts from d = 0,
the unconstrained minimum, and makes one violated constraint active after another, releasing any
inequality whose multiplier falls to zero on the way. The active rows stay independent: a dependent
one either displaces another or proves that the polyhedron is empty.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..control import select, while_loop
from .vectors import dot


class Polyhedron(NamedTuple):
    """The d with `offset + normals @ d` zero on some rows and not negative on others."""

    normals: Array  # (m, n)
    offset: Array  # (m,)
    equality: Array  # (m,)
    inequality: Array  # (m,) a row that is neither is ignored

    def normalised(self) -> "Polyhedron":
        """The same set, with rows of length one and the ignored rows zero."""
        used = self.equality | self.inequality
        normals = jnp.where(used[:, None], self.normals, 0)
        length = jnp.linalg.norm(normals, axis=1)
        length = jnp.where(length > 0, length, 1)
        offset = jnp.where(used, self.offset, 0)
        return self._replace(normals=normals / length[:, None], offset=offset / length)


class Outcome(enum.IntEnum):
    SEARCHING = 0
    FOUND = 1
    EMPTY = 2


class _State(NamedTuple):
    d: Array  # (n,)
    dual_basis: Array  # (m, n) the pseudoinverse of the active normals, transposed; else zero
    multipliers: Array  # (m,)
    active: Array  # (m,)
    redundant: Array  # (m,) implied by the active rows, to within rounding
    entering: Array  # () the row on its way in, or -1
    outcome: Array  # ()
    iterations: Array  # ()


def least_norm_point(
    polyhedron: Polyhedron, wanted: Array, good_enough: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The point and an `Outcome`. It stops early at a `good_enough` d, and at once if unwanted."""
    normals, offset, equality, _ = polyhedron.normalised()
    m, n = normals.shape
    eps = jnp.finfo(offset.dtype).eps
    rows = jnp.arange(m)

    def step(s: _State) -> _State:
        slack = offset + dot(normals, s.d)
        size = jnp.abs(offset) + jnp.linalg.norm(s.d)
        violation = jnp.where(equality, jnp.abs(slack), -slack)
        violated = (violation > 8 * eps * size) & ~s.active & ~s.redundant
        first = jnp.where((violated & equality).any(), violated & equality, violated)
        p = jnp.where(s.entering < 0, jnp.argmax(jnp.where(first, violation, -1)), s.entering)
        found = ((s.entering < 0) & ~violated.any()) | good_enough(s.d)

        # Split the normal into r in the span of the active rows and z across it. The second pass
        # removes what the updates of the dual basis have lost to rounding.
        r, z = jnp.zeros_like(offset), normals[p]
        for _ in range(2):
            more = dot(s.dual_basis, z)
            r, z = r + more, z - dot(more, normals)
        noise = 8 * eps * (n + jnp.abs(r).sum())
        independent = jnp.linalg.norm(z) > noise
        z_squared = jnp.where(independent, dot(z, z), 1)

        sign = jnp.where(equality[p] & (slack[p] > 0), -1, 1)
        falling = s.active & ~equality & (sign * r > noise)
        room = jnp.where(falling, s.multipliers / jnp.where(falling, sign * r, 1), jnp.inf)
        k = jnp.argmin(room)
        full = jnp.where(independent, violation[p] / z_squared, jnp.inf)
        t = sign * jnp.minimum(full, room[k])
        moved = s._replace(
            d=s.d + jnp.where(independent, t, 0) * z,
            multipliers=s.multipliers - t * (r - (rows == p)),
        )
        add = full <= room[k]
        # Both changes to the pseudoinverse have rank one (Greville, 1960).
        leaving = s.dual_basis[k]
        left = jnp.where(add, r - (rows == p), dot(s.dual_basis, leaving))
        right = jnp.where(add, z / z_squared, leaving / dot(leaving, leaving))
        active = jnp.where(add, s.active | (rows == p), s.active & (rows != k))
        moved = moved._replace(
            dual_basis=jnp.where(active[:, None], s.dual_basis - jnp.outer(left, right), 0),
            multipliers=jnp.where(add | (rows != k), moved.multipliers, 0),
            active=active,
            redundant=s.redundant & add,
            entering=jnp.where(add, -1, p).astype("int32"),
        )

        implied = ~independent & (s.entering < 0) & (violation[p] <= noise * size.max())
        empty = ~independent & ~falling.any()
        new = select(empty, s._replace(outcome=jnp.int32(Outcome.EMPTY)), moved)
        new = select(implied, s._replace(redundant=s.redundant | (rows == p)), new)
        new = select(found, s._replace(outcome=jnp.int32(Outcome.FOUND)), new)
        return new._replace(iterations=s.iterations + 1)

    nothing = jnp.zeros(m, bool)
    start = _State(
        d=jnp.zeros_like(normals[0]),
        dual_basis=jnp.zeros_like(normals),
        multipliers=jnp.zeros_like(offset),
        active=nothing,
        redundant=nothing,
        entering=jnp.int32(-1),
        outcome=jnp.where(wanted, Outcome.SEARCHING, Outcome.FOUND).astype("int32"),
        iterations=jnp.int32(0),
    )
    # The method is finite in exact arithmetic; the limit only guards against rounding.
    searching = lambda s: (s.outcome == Outcome.SEARCHING) & (s.iterations < 10 * (m + 1))
    end = while_loop(searching, step, start)
    return end.d, end.outcome
