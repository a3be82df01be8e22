"""Whether a cost is flat only because its slope has underflowed, as `exp(−x)` is far out.

A cost may also be truly flat, as `max(x, 0)²` is. The two differ at the edge of the flat region. A
true slope begins there with a jump, or grows like a power of the distance. One that has underflowed
reappears at the least size that can be represented, and at first hardly grows.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..control import select, vary, when
from ..linalg.matrix import largest_terms
from ..linalg.vectors import max_abs
from ..problem import Point, Problem

HALVINGS = 40
"""In the search for that edge."""

BEYOND, GROWTH = 1024, 16
"""So many roundings of x past the edge, a true slope has grown by more than this factor."""


def has_faded(problem: Problem, point: Point) -> Array:
    assert problem.players is not None
    x, no = point.x, jnp.zeros((), bool)
    level = (jnp.arange(len(x)) < problem.players.choices) & (point.f == 0) & (x != 0)

    def if_flat() -> Array:
        flat = level & (largest_terms(problem.inner_jacobians(x).f) == 0)
        return when(flat.any(), lambda: _fades_at_edge(problem, x, flat), no)

    return when(level.any(), if_flat, no)


def _fades_at_edge(problem: Problem, x: Array, flat: Array) -> Array:
    """The edge is sought on the way back to the start, or to the origin if it is flat there too."""
    eps = float(jnp.finfo(x.dtype).eps)
    slope = lambda y: max_abs(jnp.where(flat, problem.evaluate(y).f, 0))
    ends = jnp.where(flat, jnp.stack([problem.project(problem.x0), problem.origin]), x)
    slopes = lax.map(slope, ends)
    end, far = select(slopes[0] > 0, (ends[0], slopes[0]), (ends[1], slopes[1]))

    def halved(turn: Array, bracket: tuple) -> tuple:
        """The last turn looks past the edge instead."""
        inner, outer, at_edge, _ = bracket
        past = BEYOND * max_abs(jnp.where(flat, eps * abs(outer) + abs(outer - inner), 0))
        last = turn == HALVINGS
        y = jnp.where(last, outer + past * (end - x) / max_abs(end - x), (inner + outer) / 2)
        here = slope(y)
        bracket = select(here > 0, (inner, y, here), (y, outer, at_edge))
        return *select(last, (inner, outer, at_edge), bracket), here

    *_, at_edge, beyond = lax.fori_loop(0, HALVINGS + 1, halved, vary((x, end, far, far), far))
    is_jump = at_edge > jnp.maximum(far * eps**0.5, jnp.finfo(x.dtype).tiny ** 0.75)
    return (far > 0) & ~is_jump & (beyond < GROWTH * at_edge)
