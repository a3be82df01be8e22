"""The anonymous resident memory of a process, on Linux."""

import importlib
import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

STATUS = Path("/proc/self/status")
_SAMPLING_SECONDS = 0.001


class Usage(NamedTuple):
    """The memory of a process around a call, in bytes, and the time that the call took."""

    before: int
    peak: int
    seconds: float


def watch(call: Callable[[], Any]) -> tuple[Any, Usage]:
    """Run `call` while a thread samples the memory of this process."""
    before = peak = _anonymous_bytes()
    done = threading.Event()

    def sample() -> None:
        nonlocal peak
        while not done.wait(_SAMPLING_SECONDS):
            peak = max(peak, _anonymous_bytes())

    sampler = threading.Thread(target=sample)
    sampler.start()
    start = time.perf_counter()
    try:
        result = jax.block_until_ready(call())
    finally:
        done.set()
        sampler.join()
    return result, Usage(before, max(peak, _anonymous_bytes()), time.perf_counter() - start)


def in_fresh_process(fn: Callable[..., list[object]], *args: object) -> list[object]:
    """`fn(*args)` in a new interpreter, in float64 on the CPU."""
    context = multiprocessing.get_context("spawn")
    # The new process does not import a package's `__main__`, so the function goes by its name.
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_call, fn.__globals__["__spec__"].name, fn.__name__, *args).result()


def _call(module: str, name: str, *args: object) -> list[object]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    return getattr(importlib.import_module(module), name)(*args)


def _anonymous_bytes() -> int:
    fields = dict(line.split(":", 1) for line in STATUS.read_text().splitlines())
    return 1024 * int(fields["RssAnon"].split()[0])
