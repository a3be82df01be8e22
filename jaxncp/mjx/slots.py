"""Solving for the few contacts that matter, among MJX's slots for all that could ever occur."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..contact import BodiesSolution
from ..control import most_needed
from ..linalg.vectors import dot

FEW = 8
"""So many slots are solved as they are."""


class Rows(NamedTuple):
    """The arguments of `solve_bodies` that have an entry for each contact, or for each row."""

    mu: Array  # (contacts, dim − 1)
    mask: Array  # (contacts,)
    jacobian: Array  # (rows, freedoms)
    bias: Array  # (rows,)
    compliance: Array  # (rows,)
    warm_start: Array  # (rows,)


def solve_likely_first(
    solve: Callable[..., BodiesSolution], rows: Rows, free: Array
) -> BodiesSolution:
    """Solve for the likeliest contacts, and for all only if that answer breaks another one.

    Those that bore a load in the last step come first, and then those that `free` brings nearest.
    """
    count, dim = len(rows.mu), rows.mu.shape[1] + 1
    if count <= FEW:
        return solve(**rows._asdict())
    normal = lambda vector: vector[: count * dim : dim]
    velocity = lambda motion: dot(rows.jacobian, motion) + rows.bias
    nearness = jnp.where(normal(rows.warm_start) > 0, jnp.inf, -normal(velocity(free)))
    nearness = lax.stop_gradient(jnp.where(rows.mask, nearness, -jnp.inf))
    chosen = lax.top_k(nearness, max(FEW, min(count // 2, len(free))))[1]
    kept = jnp.append(
        chosen[:, None] * dim + jnp.arange(dim), jnp.arange(count * dim, len(rows.bias))
    )
    few = Rows(*(a[chosen] for a in rows[:2]), *(a[kept] for a in rows[2:]))
    found = solve(**few._asdict())

    in_rows = lambda part: jnp.zeros(len(rows.bias), part.dtype).at[kept].set(part)
    in_slots = lambda flags, others: jnp.full(count, others).at[chosen].set(flags)
    found = dataclasses.replace(
        found,
        impulse=in_rows(found.impulse),
        clues=found.clues and found.clues._replace(rows=in_rows(found.clues.rows)),
        velocity=velocity(found.motion),
        sticking=in_slots(found.sticking, False),
        sliding=in_slots(found.sliding, False),
        separating=in_slots(found.separating, True),
    )
    broken = (in_slots(False, True) & rows.mask & (normal(found.velocity) < 0)).any()
    again = lambda: solve(**rows._replace(warm_start=found.impulse)._asdict())
    return lax.cond(most_needed(broken), again, lambda: found)
