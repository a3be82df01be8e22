"""Compiling and timing, with the two kept apart."""

import functools
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax

Key = TypeVar("Key", bound=Hashable)

# A contender sits out further rounds once it has run twice and for this long: noise is small
# beside a long run, and the slowest peers would take most of the benchmark's time.
_ENOUGH_SECONDS = 1.0

# A short run is repeated for this long in each turn. The idle threads of the contender before spin
# for some milliseconds, and would otherwise slow every run of the next.
_TURN_SECONDS = 0.03


class Runner(NamedTuple):
    """A call that is ready to be timed, with its inputs in place."""

    call: Callable[[], Any]
    compile_seconds: float


class Timing(NamedTuple):
    """The best time of a `Runner`, and what it returned."""

    seconds: float
    compile_seconds: float
    output: Any


def ahead_of_time(fn: Callable[..., Any], *inputs: Any) -> Runner:
    """Trace and compile `fn`, once for each set of shapes, and put `inputs` on the device."""
    placed = jax.block_until_ready(jax.device_put(inputs))
    specs = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in placed)
    compiled, seconds = _compile(fn, specs)
    return Runner(lambda: compiled(*placed), seconds)


def on_first_call(fn: Callable[..., Any], *inputs: Any) -> Runner:
    """For a function that compiles itself: that takes its first call's time, less its second's."""
    runner = Runner(lambda: fn(*inputs), 0.0)
    first, second = (_clock(runner.call)[0] for _ in range(2))
    return runner._replace(compile_seconds=max(0.0, first - second))


def race(runners: Mapping[Key, Runner], repeats: int) -> dict[Key, Timing]:
    """The best run of each in up to `repeats` turns, so that a busy spell slows them all."""
    times: dict[Key, list[float]] = {key: [] for key in runners}
    outputs = {}
    for turn in range(repeats):
        for key, runner in runners.items():
            if turn < 2 or sum(times[key]) < _ENOUGH_SECONDS:
                end = sum(times[key]) + _TURN_SECONDS
                while sum(times[key]) < end:
                    seconds, outputs[key] = _clock(runner.call)
                    times[key].append(seconds)
    return {
        key: Timing(min(times[key]), runner.compile_seconds, outputs[key])
        for key, runner in runners.items()
    }


def forget_compilations() -> None:
    """Make the next compilation start from nothing."""
    _compile.cache_clear()
    jax.clear_caches()


@functools.cache
def _compile(
    fn: Callable[..., Any], specs: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[Callable[..., Any], float]:
    seconds, compiled = _clock(lambda: jax.jit(fn).lower(*specs).compile())
    return compiled, seconds


def _clock(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - start, output
