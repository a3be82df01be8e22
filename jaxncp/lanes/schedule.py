"""Feeding the members of a stack through a fixed number of lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .ops import SMALL, select, vary, varying_axes, while_loop
from .stacks import size, take

CACHE_BYTES = 2**17
"""Room for the matrices of all lanes: a few copies of them then fit a core's level 2 cache."""

CPU_LANES = (32, 256)
"""With fewer, XLA vectorises the loops poorly; with more, the vectors outgrow the cache."""

ACCELERATOR_BYTES = 2**28
"""The room for matrices on an accelerator, which needs many lanes to hide the cost of a launch."""


class Job(Protocol):
    """An iteration on the members now in the lanes. State and result have the lanes last."""

    def start(self) -> Any: ...
    def step(self, state: Any) -> Any: ...
    def running(self, state: Any) -> Array: ...
    def result(self, state: Any) -> Any: ...


def default_device() -> Any:
    """What `jax.default_device` has chosen, if anything."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def on_cpu() -> bool:
    device = default_device()
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def lane_widths(n: int, dtype: Any, *, narrow: bool = False) -> tuple[int, ...]:
    """How many lanes to give problems of size `n`: at first, and then for the stragglers.

    A CPU keeps one width, which should be `narrow` if a few members may take very many steps.
    """
    matrix_bytes = max(n * n, 1) * jnp.dtype(dtype).itemsize
    if not on_cpu():
        width = max(ACCELERATOR_BYTES // matrix_bytes, 1)
        return width, max(width // 64, 1), min(width, 256)
    if n > SMALL:
        return (1,)
    least, most = CPU_LANES
    return (least if narrow else min(max(CACHE_BYTES // matrix_bytes, least), most),)


def run(
    make_job: Callable[[Any], Job],
    stack: Any,
    widths: tuple[int, ...],
    *,
    wanted: Array | None = None,
    others: Any = None,
) -> Any:
    """Run a job to its end on each member of `stack`, and return the stack of results.

    With `wanted`, only those members run, and the rest keep their entry of `others`.
    """
    count = size(stack)
    if count == 0 and wanted is not None:
        return others
    # Gathering would make a replicated leaf vary, which a function traced for it would refuse.
    replicated = any(
        len(leaf) > 1 and varying_axes(leaf) != varying_axes(stack)
        for leaf in jax.tree.leaves(stack)
    )
    if 0 < count <= widths[-1] or replicated:
        if wanted is None:
            return _run_at_once(make_job(stack), jnp.ones(count, bool))

        def run_wanted() -> Any:
            new = _run_at_once(make_job(stack), wanted)
            pick = lambda a, b: jnp.where(jnp.expand_dims(wanted, range(1, a.ndim)), a, b)
            return vary(jax.tree.map(pick, new, others), stack)

        return jax.lax.cond(wanted.any(), run_wanted, lambda: vary(others, stack))
    widths = tuple(sorted({min(width, max(count, 1)) for width in widths}, reverse=True))
    return _Conveyor(make_job, stack, wanted).run(widths, others)


def run_direct(fn: Callable[[Any], Any], stack: Any, widths: tuple[int, ...], **which: Any) -> Any:
    """`run` for a computation that takes no steps: `fn` maps a stack to results, lanes last."""
    return run(lambda chunk: _Direct(fn(chunk)), stack, widths[:1], **which)


class _Direct(NamedTuple):
    answer: Any

    def start(self) -> None:
        return None

    def step(self, state: None) -> None:
        return None

    def running(self, state: None) -> Array:
        return jnp.zeros((), bool)

    def result(self, state: None) -> Any:
        return self.answer


def _iterate(job: Job, state: Any, occupied: Array, down_to: Array | int) -> Any:
    """Step the occupied lanes until no more than `down_to` of them are running."""
    running = lambda state: job.running(state) & occupied
    return while_loop(
        lambda state: running(state).sum() > down_to,
        lambda state: select(running(state), job.step(state), state),
        state,
    )


def _results(job: Job, state: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), job.result(state))


def _run_at_once(job: Job, wanted: Array) -> Any:
    return _results(job, _iterate(job, job.start(), wanted, 0))


class _Belt(NamedTuple):
    taken: Array  # () how many members have left the queue
    member: Array  # (lanes,) who is in each lane
    busy: Array  # (lanes,) whether that member is still running
    state: Any  # the job's, lanes last
    results: Any  # a stack

    def narrowed(self, width: int) -> "_Belt":
        """The busy members, gathered into fewer lanes."""
        keep = _front(self.busy)[:width]
        state = jax.tree.map(lambda leaf: leaf[..., keep], self.state)
        return self._replace(member=self.member[keep], busy=self.busy[keep], state=state)


class _Conveyor:
    """Keeps the lanes full: a finished member makes way for the next, and a slow one rides on."""

    def __init__(self, make_job: Callable[[Any], Job], stack: Any, wanted: Array | None) -> None:
        self.make_job, self.stack, self.count = make_job, stack, size(stack)
        self.queue = None if wanted is None else _front(wanted)
        self.length = self.count if wanted is None else wanted.sum(dtype="int32")

    def run(self, widths: tuple[int, ...], results: Any) -> Any:
        state, result = jax.eval_shape(lambda: self._sample(widths[0]))
        zeros = lambda like, *lead: jnp.zeros((*lead, *like.shape[len(lead) :]), like.dtype)
        if results is None:
            results = jax.tree.map(lambda leaf: zeros(leaf, self.count), result)
        if self.count == 0:
            return results
        empty = jnp.zeros(widths[0], "int32")
        belt = _Belt(empty[0], empty, empty > 0, jax.tree.map(zeros, state), results)
        belt = self._drain(vary(belt, self.stack), (*widths, 0)[1])
        for width, narrower in zip(widths[1:], (*widths, 0)[2:], strict=True):
            belt = self._drain(belt.narrowed(width), narrower)
        return belt.results

    def _sample(self, width: int) -> tuple[Any, Any]:
        # Shapes only, so an empty stack will do.
        blank = lambda leaf: vary(jnp.zeros((width, *leaf.shape[1:]), leaf.dtype), leaf)
        job = self.make_job(jax.tree.map(lambda a: a if len(a) == 1 else blank(a), self.stack))
        state = job.start()
        return state, _results(job, state)

    def _drain(self, belt: _Belt, down_to: int) -> _Belt:
        """Go on until the queue is empty and no more than `down_to` lanes are busy."""
        return while_loop(
            lambda belt: (belt.taken < self.length) | (belt.busy.sum() > down_to),
            lambda belt: self._round(belt, down_to),
            belt,
        )

    def _round(self, belt: _Belt, down_to: int) -> _Belt:
        width = len(belt.busy)
        place = belt.taken + jnp.cumsum(~belt.busy, dtype="int32") - 1
        occupied = belt.busy | (place < self.length)
        # A lane left over repeats the last member, whose data are at least as good as any.
        place = jnp.clip(place, 0, self.length - 1)
        newcomer = place if self.queue is None else take(self.queue, place)
        member = jnp.where(belt.busy, belt.member, newcomer)
        taken = belt.taken + (occupied & ~belt.busy).sum(dtype="int32")

        job = self.make_job(take(self.stack, member))
        state = select(belt.busy, belt.state, job.start())
        # Refilling costs about one step, so it waits until three lanes in four are free.
        refill_at = jnp.where(taken < self.length, width // 4, down_to)
        state = _iterate(job, state, occupied, refill_at)

        row = jnp.where(occupied, member, self.count)
        store = lambda out, new: out.at[row].set(new, mode="drop", wrap_negative_indices=False)
        results = jax.tree.map(store, belt.results, _results(job, state))
        return _Belt(taken, member, job.running(state) & occupied, state, results)


def _front(mask: Array) -> Array:
    """The positions where `mask` holds, followed by a position where it does not, repeated."""
    positions = jnp.arange(len(mask), dtype="int32")
    rank = jnp.where(mask, jnp.cumsum(mask, dtype="int32") - 1, len(mask))
    return jnp.full_like(positions, jnp.argmin(mask)).at[rank].set(positions, mode="drop")
