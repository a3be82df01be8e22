"""The point of least norm in a polyhedron, by a dual active-set method of fixed shape.

This is the method of Goldfarb and Idnani (1983) for the identity Hessian. It starts from d = 0,
the unconstrained minimum, and makes one violated constraint active after another, releasing any
inequality whose multiplier falls to zero on the way. The active rows stay independent: a dependent
one either displaces another or proves that the polyhedron is empty.

A row may be elastic, with a cap on its multiplier. A multiplier that reaches the cap rests there,
and its row is turned round: it is violated if it has slack, and enters to lower the multiplier.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..control import select, vary, when, while_loop
from ..machine import over_few
from . import square
from .exchange import less_outer
from .scaling import reciprocal
from .vectors import chosen_rows, dot, entry, front_of, is_at, largest, max_of, opaque

CANCELLED = 1 / 256
"""A unit vector has lost digits to cancellation if this much of its square is left."""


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


class Iterate(NamedTuple):
    """There are at most n active rows. Each has a slot, and an empty slot holds zeros."""

    d: Array  # (n,)
    rows: Array  # (n,) the row in each slot, or −1
    normals: Array  # (n, n) theirs, with their signs; what an empty slot holds here is not used
    dual_basis: Array  # (n, n) the pseudoinverse of those, transposed
    weights: Array  # (n,) the multiplier of each slot, from where it last rested
    signs: Array  # (m,) −1 for a row that is turned round
    active: Array  # (m,)
    redundant: Array  # (m,) implied by the active rows, to within rounding
    entering: Array  # () the row on its way in, or −1
    weight: Array  # () its multiplier so far
    outcome: Array  # ()
    pivots: Array  # ()


class ActiveSet:
    """The method, for a polyhedron whose rows have length one or zero."""

    def __init__(self, polyhedron: Polyhedron, caps: Array | None = None) -> None:
        self.normals, self.offset, self.equality, _ = polyhedron
        self.caps, self.eps = caps, float(jnp.finfo(self.offset.dtype).eps)
        self.first_violation = max_of(jnp.where(self.equality, abs(self.offset), -self.offset))

    def begin(self, wanted: Array) -> Iterate:
        (m, n), zeros, none = self.normals.shape, jnp.zeros_like(self.normals[0]), jnp.int32(-1)
        outcome = jnp.where(wanted, Outcome.SEARCHING, Outcome.FOUND).astype("int32")
        empty = jnp.zeros((n, n), zeros.dtype)
        slots = jnp.full(n, none), empty, empty, zeros
        rows = jnp.ones_like(self.offset), jnp.zeros(m, bool), jnp.zeros(m, bool)
        first = Iterate(zeros, *slots, *rows, none, zeros[0], outcome, none + 1)
        return vary(first, (self.normals, self.offset, self.caps, wanted))

    def is_searching(self, it: Iterate) -> Array:
        """The method is finite in exact arithmetic. The limit only guards against rounding."""
        return (it.outcome == Outcome.SEARCHING) & (it.pivots < 10 * (len(self.offset) + 1))

    def of_slots(self, rows: Array, values: Array) -> Array:
        """The values of the rows that are in the slots."""
        taken = chosen_rows(values, jnp.maximum(rows, 0))
        return jnp.where((rows >= 0).reshape(-1, *[1] * (values.ndim - 1)), taken, 0)

    def multipliers(self, it: Iterate) -> Array:
        """Of all the rows, so that `d = multipliers @ normals`."""
        index = lax.iota("int32", len(self.offset))
        moved = jnp.where(index[:, None] == it.rows, it.weights, 0).sum(axis=1)
        moved = it.signs * (moved + jnp.where(index == it.entering, it.weight, 0))
        return moved if self.caps is None else moved + jnp.where(it.signs < 0, self.caps, 0)

    def corrected(self, it: Iterate, slack: Array) -> tuple[Array, Iterate]:
        """The least change of d that takes this slack from the active rows, and its multipliers."""
        change = -dot(self.of_slots(it.rows, it.signs * slack), it.dual_basis)
        return change, it._replace(weights=it.weights + dot(it.dual_basis, change))

    def from_guess(self, it: Iterate, active: Array, capped: Array) -> Iterate:
        """The iterate at which these rows are active and those rest at their caps.

        One factorisation makes them all active. Any whose multiplier is then out of range is left
        out, for another try. If the rows are not independent, none is taken.
        """
        n = len(it.d)
        if self.caps is not None:
            rested = dot(jnp.where(capped, self.caps, 0), self.normals)
            it = it._replace(d=rested, signs=jnp.where(capped, -it.signs, it.signs))
        slack, order = self.offset + dot(self.normals, it.d), front_of(active)[0][:n]
        rows = jnp.pad(
            jnp.where(chosen_rows(active, order), order, -1),
            (0, n - len(order)),
            constant_values=-1,
        )

        def tried(carry: tuple[Array, Iterate]) -> tuple[Array, Iterate]:
            rows, used = carry[0], carry[0] >= 0
            normals = self.of_slots(rows, self.normals)
            gram = over_few(lambda row: dot(normals, row), normals) + jnp.diag(~used)
            dual_basis, pivot = square.solve(gram, normals, among=used)
            new = it._replace(rows=rows, normals=normals, dual_basis=dual_basis)
            change, new = self.corrected(new, slack)
            fits = (new.weights >= 0) & (pivot > self.eps**0.5)
            fits &= True if self.caps is None else new.weights <= self.of_slots(rows, self.caps)
            return jnp.where(fits, rows, -1), new._replace(d=it.d + change)

        going = lambda carry: (carry[0] != carry[1].rows).any() & self.is_searching(it)
        end = while_loop(going, tried, (rows, it))[1]
        in_slot = (lax.iota("int32", len(active))[:, None] == end.rows).any(axis=1)
        return end._replace(active=in_slot)

    def chosen(self, it: Iterate) -> Iterate:
        """With the most violated row entering, unless one is already. Equations come first."""
        slack = it.signs * (self.offset + opaque(dot(self.normals, it.d)))
        violation = jnp.where(self.equality, jnp.abs(slack), -slack)
        size = jnp.abs(self.offset) + jnp.sqrt(dot(it.d, it.d))
        counts = (violation > 8 * self.eps * size) & ~it.active & ~it.redundant
        violation = jnp.where(counts, violation, 0)
        violation = jnp.where(self.equality & (violation > 0), violation / self.eps, violation)
        tiny = jnp.finfo(slack.dtype).tiny
        worst = largest(jnp.pad(violation, (1, 0), constant_values=tiny)) - 1
        p = jnp.where(it.entering < 0, worst, it.entering)
        turns = is_at(p, len(slack)) & self.equality & (slack > 0) & (it.entering < 0)
        outcome = jnp.where((p < 0) & (it.outcome == Outcome.SEARCHING), Outcome.FOUND, it.outcome)
        signs = jnp.where(turns, -it.signs, it.signs)
        return it._replace(entering=p, signs=signs, outcome=outcome.astype("int32"))

    def pivot(self, it: Iterate) -> Iterate:
        """Raise the entering multiplier until its row holds, or some multiplier meets a limit."""
        (m, n), p = self.normals.shape, it.entering
        normal = entry(it.signs, p) * entry(self.normals, p)
        violation = -entry(it.signs, p) * entry(self.offset, p) - dot(normal, it.d)

        # Split the normal into r in the span of the active rows and z across it. If little is left,
        # a second pass removes what the updates of the dual basis have lost to rounding.
        def split(r: Array, z: Array) -> tuple[Array, Array]:
            more = opaque(dot(it.dual_basis, z))
            return r + more, z - opaque(dot(more, it.normals))

        r, z = split(jnp.zeros_like(normal), normal)
        r, z = when(dot(z, z) < CANCELLED, lambda: split(r, z), (r, z))
        noise, z_squared = 8 * self.eps * (n + jnp.abs(r).sum()), dot(z, z)
        independent = (z_squared > noise * noise) & (it.rows < 0).any()

        falling = (r > noise) & (self.of_slots(it.rows, self.equality) == 0)
        room, own = jnp.where(falling, it.weights, jnp.inf), jnp.full_like(noise, jnp.inf)
        if self.caps is not None:
            room = jnp.where(r < -noise, self.of_slots(it.rows, self.caps) - it.weights, room)
            own = entry(self.caps, p) - it.weight
        room = jnp.maximum(room, 0) / jnp.maximum(jnp.abs(r), noise)
        k = largest(1 / (room + jnp.finfo(room.dtype).tiny))
        full = jnp.where(independent, violation / z_squared, jnp.inf)
        t = jnp.minimum(jnp.minimum(full, own), entry(room, k))
        scale = jnp.sqrt(dot(it.d, it.d)) + self.first_violation
        implied = ~independent & (it.weight == 0) & (violation <= noise * scale)
        moves = ~implied & (t < jnp.inf)
        adds, rests = moves & (t == full), moves & (t < full) & (t == own)
        releases, t = moves & ~adds & ~rests, jnp.where(moves, t, 0)

        # Both changes to the pseudoinverse have rank one (Greville, 1960).
        place = jnp.where(adds, largest((it.rows < 0).astype(t.dtype)), k)
        slot, held = is_at(place, n), jnp.where(adds, normal, entry(it.normals, place))
        leaving = opaque(entry(it.dual_basis, k))
        left = jnp.where(adds, r - slot, dot(it.dual_basis, leaving))
        right = jnp.where(adds, z, leaving)
        right *= (adds | releases) * reciprocal(dot(right, right), 0)
        emptied, is_p, is_k = slot & releases, is_at(p, m), is_at(entry(it.rows, k), m)
        rows = jnp.where(slot & adds, p, jnp.where(emptied, -1, it.rows))
        turned = (is_p & rests) | (is_k & releases & (entry(r, k) < 0))
        kept = (1 - emptied.astype(t.dtype))[:, None]
        return Iterate(
            d=it.d + jnp.where(independent, t, 0) * z,
            rows=rows,
            normals=lax.dynamic_update_index_in_dim(it.normals, opaque(held), place, 0),
            dual_basis=kept * less_outer(it.dual_basis, left, right),
            weights=jnp.where(
                slot & adds, it.weight + t, jnp.where(emptied, 0, it.weights - t * r)
            ),
            signs=jnp.where(turned, -it.signs, it.signs),
            active=(it.active | (is_p & adds)) & ~(is_k & releases),
            redundant=(it.redundant | (is_p & implied)) & ~releases,
            entering=jnp.where(releases, p, -1),
            weight=jnp.where(releases, it.weight + t, 0),
            outcome=jnp.where(moves | implied, it.outcome, jnp.int32(Outcome.EMPTY)),
            pivots=it.pivots + 1,
        )


def least_norm_point(
    polyhedron: Polyhedron, wanted: Array, good_enough: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The point and an `Outcome`. It stops early at a `good_enough` d, and at once if unwanted."""
    method = ActiveSet(polyhedron.normalised())

    def chosen(it: Iterate) -> Iterate:
        it = method.chosen(it)
        return it._replace(outcome=select(good_enough(it.d), jnp.int32(Outcome.FOUND), it.outcome))

    end = while_loop(
        method.is_searching, lambda it: chosen(method.pivot(it)), chosen(method.begin(wanted))
    )
    return end.d, end.outcome
