"""Feeding the members of a stack through a fixed number of lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .ops import fenced, select, vary, varying_axes, when, while_loop
from .stacks import size, take
from .strategy import CPU_LANES
from .tables import Tables

REFILL = 1 / 4
"""Refilling costs a few steps, so it waits until only this share of the lanes is running."""


class Job(Protocol):
    """An iteration on the members now in the lanes. State and result have the lanes last.

    `examine` finds out which lanes have finished, and what `advance` needs to move the others. It
    may be called again before they move, or after they have finished, and then changes nothing.
    """

    def start(self) -> Any: ...
    def examine(self, state: Any) -> tuple[Any, Any]: ...
    def running(self, state: Any) -> Array: ...
    def advance(self, state: Any, findings: Any) -> Any: ...
    def result(self, state: Any) -> Any: ...


def finish(job: Job, stack: Any, wanted: Array | bool = True) -> Any:
    """Run a job on the lanes that it has until all have ended. The result has the lanes last."""
    return job.result(_iterate(job, vary(Tables.of(job.start()), stack), wanted, 0).tree())


def run(
    make_job: Callable[[Any], Job],
    stack: Any,
    width: int,
    wanted: Array | None = None,
    others: Any = None,
) -> Any:
    """Run a job to its end on each member of `stack`, and return the stack of results.

    The lanes stay full: a finished member makes way for the next, and a slow one rides on.
    With `wanted`, only those members run, and the rest keep their entry of `others`.
    """
    count = size(stack)
    if _fits(stack, width):
        at_once = lambda stack: finish(make_job(stack), stack, True if wanted is None else wanted)
        return run_direct(at_once, stack, width, wanted=wanted, others=others)
    if wanted is None or count == 0:
        return _run_on_belt(make_job, stack, width, None, None)
    on_belt = lambda: vary(_run_on_belt(make_job, stack, width, wanted, others), stack)
    return jax.lax.cond(wanted.any(), on_belt, lambda: vary(others, stack))


def _run_on_belt(
    make_job: Callable[[Any], Job], stack: Any, width: int, wanted: Array | None, others: Any
) -> Any:
    count = size(stack)
    queue = None if wanted is None else _front(wanted)
    length = count if wanted is None else wanted.sum(dtype="int32")

    def sample(chunk: Any) -> tuple[Tables, Any]:
        job = make_job(chunk)
        state = job.start()
        return Tables.of(state), job.result(state)

    def turn(belt: _Belt) -> _Belt:
        place = belt.taken + _running_count(~belt.busy) - 1
        # A lane left over repeats the last member, whose data are at least as good as any.
        member = jnp.clip(place, 0, length - 1)
        member = jnp.where(belt.busy, belt.member, member if queue is None else take(queue, member))
        occupied, taken = belt.busy | (place < length), place[-1] + 1
        job = make_job(take(stack, member))
        tables = select(belt.busy, belt.state, Tables.of(job.start()))
        tables = _iterate(job, tables, occupied, jnp.where(taken < length, int(REFILL * width), 0))
        state, row = tables.tree(), jnp.where(occupied, member, count)
        store = lambda out, new: _put(out, row, new)
        results = jax.tree.map(store, belt.results, _lanes_first(job.result(state)))
        return _Belt(taken, member, job.running(state) & occupied, tables, results)

    state, result = _shapes(sample, stack, width)
    results = _blank(result, count) if others is None else others
    if count > 0:
        empty = jnp.zeros(width, "int32")
        belt = _Belt(jnp.int32(0), empty, empty > 0, jax.tree.map(jnp.zeros_like, state), results)
        results = while_loop(lambda belt: belt.taken < length, turn, vary(belt, stack)).results
    return results


def run_direct(
    fn: Callable[[Any], Any],
    stack: Any,
    width: int,
    *,
    wanted: Array | None = None,
    others: Any = None,
) -> Any:
    """`run` for a computation that takes no steps: `fn` maps a stack to results, lanes last."""
    count = size(stack)
    if _fits(stack, width):
        if wanted is None:
            return _lanes_first(fn(stack))
        others = vary(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), others), stack)
        return _lanes_first(when(wanted, lambda: fn(stack), others))
    if wanted is None:
        fn = jax.jit(fn, inline=True)  # traced once, for the shapes and for the loop
        others = _blank(_shapes(fn, stack, width), count)
    if count == 0:
        return others
    queue = None if wanted is None else _front(wanted)
    length = count if wanted is None else wanted.sum(dtype="int32")

    def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        taken, results = carry
        if queue is None:  # the last turn reaches back over the one before
            first = jnp.minimum(taken, count - width)
            cut = lambda a: a if len(a) == 1 else _cut(a, first, width)
            put = lambda out, new: jax.lax.dynamic_update_slice_in_dim(out, new, first, 0)
            new = _lanes_first(fn(jax.tree.map(cut, stack)))
        else:
            member = take(queue, jnp.minimum(taken + jnp.arange(width, dtype="int32"), length - 1))
            put = lambda out, new: _put(out, member, new)
            new = _lanes_first(fn(take(stack, member)))
        return taken + width, jax.tree.map(put, results, new)

    return while_loop(lambda carry: carry[0] < length, turn, vary((jnp.int32(0), others), stack))[1]


class _Belt(NamedTuple):
    taken: Array  # () how many members have left the queue
    member: Array  # (lanes,) who is in each lane
    busy: Array  # (lanes,) whether that member is still running
    state: Tables  # the job's
    results: Any  # a stack, so that XLA can drop each leaf that the caller does not use


def _fits(stack: Any, width: int) -> bool:
    """Whether to run all members at once."""
    # Gathering would make a replicated leaf vary, which a function traced for it would refuse.
    replicated = any(
        len(leaf) > 1 and varying_axes(leaf) != varying_axes(stack)
        for leaf in jax.tree.leaves(stack)
    )
    return 0 < size(stack) <= width or replicated


def _iterate(job: Job, tables: Tables, occupied: Array | bool, down_to: Array | int) -> Tables:
    """Advance the lanes until no more than `down_to` of the occupied ones are running.

    The others move too. Held still, they would ask for the work of a first step at every step.
    """

    def turn(carry: tuple[Array, Tables]) -> tuple[Array, Tables]:
        state, findings = job.examine(carry[1].tree())
        running, tables = job.running(state), vary(Tables.of(state), carry)
        go = (running & occupied).sum(dtype="int32") > down_to

        def advance() -> Tables:
            return vary(
                select(running, Tables.of(job.advance(tables.tree(), findings)), tables), carry
            )

        with jax.named_scope("jaxncp_step"):  # by which a profile or a benchmark finds it
            return go, jax.lax.cond(go, advance, lambda: tables)

    return while_loop(lambda carry: carry[0], turn, (jnp.ones((), bool), tables))[1]


def _shapes(fn: Callable[[Any], Any], stack: Any, width: int) -> Any:
    """The shapes of `fn` on `width` members, for which an empty stack will do."""
    blank = lambda a: a if len(a) == 1 else vary(jnp.zeros((width, *a.shape[1:]), a.dtype), a)
    return jax.eval_shape(lambda: fn(jax.tree.map(blank, stack)))


def _blank(in_lanes: Any, count: int) -> Any:
    return jax.tree.map(lambda like: jnp.zeros((count, *like.shape[:-1]), like.dtype), in_lanes)


def _cut(leaf: Array, first: Array, width: int) -> Array:
    """XLA would copy a lone member again for each use, and not as one block."""
    rows = lambda: jax.lax.dynamic_slice_in_dim(leaf, first, width, allow_negative_indices=False)
    return fenced(first >= 0, rows) if width == 1 and leaf.ndim > 2 else rows()


def _put(out: Array, rows: Array, new: Array) -> Array:
    return out.at[rows].set(new, mode="drop", wrap_negative_indices=False)


def _lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _running_count(mask: Array) -> Array:
    if len(mask) > CPU_LANES[1]:
        return jnp.cumsum(mask, dtype="int32")
    # For few lanes this is one kernel, where `cumsum` is several.
    return (np.tri(len(mask), dtype="float32") @ mask.astype("float32")).astype("int32")


def _front(mask: Array) -> Array:
    """The positions where `mask` holds, followed by zeros."""
    rank = jnp.where(mask, _running_count(mask) - 1, len(mask))
    return _put(jnp.zeros_like(rank), rank, jnp.arange(len(mask), dtype="int32"))
