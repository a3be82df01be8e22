"""Solving for the few contacts that matter, among MJX's slots for all that could ever occur."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..contact import BodiesSolution, solve_bodies
from ..control import most_needed
from ..linalg.vectors import dot
from .laws import Laws

FEW = 32
"""So many slots are solved as they are, since a second size would take as long again to compile."""


def solve_likely_first(rows: Laws, **options: Any) -> BodiesSolution:
    """Solve for the likeliest contacts, and for all only if that answer breaks another one.

    Those that bore a load in the last step come first, and then those that come nearest unhindered.
    """
    count, dim, free = len(rows.mu), rows.mu.shape[1] + 1, rows.velocity
    solve = lambda rows: solve_bodies(**rows._asdict(), **options)
    if count <= FEW:
        return solve(rows)
    normal = lambda vector: vector[: count * dim : dim]
    velocity = lambda motion: dot(rows.jacobian, motion) + rows.bias
    nearness = jnp.where(normal(rows.warm_start) > 0, jnp.inf, -normal(velocity(free)))
    nearness = lax.stop_gradient(jnp.where(rows.mask, nearness, -jnp.inf))
    chosen = lax.top_k(nearness, max(FEW // 2, min(count // 2, len(free))))[1]
    kept = jnp.append(
        chosen[:, None] * dim + jnp.arange(dim), jnp.arange(count * dim, len(rows.bias))
    )
    of_rows = {
        name: getattr(rows, name)[kept] for name in ("jacobian", "bias", "compliance", "warm_start")
    }
    found = solve(rows._replace(mu=rows.mu[chosen], mask=rows.mask[chosen], **of_rows))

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
    again = lambda: solve(rows._replace(warm_start=found.impulse))
    return lax.cond(most_needed(broken), again, lambda: found)
