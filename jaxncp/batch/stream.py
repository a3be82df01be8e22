"""Sending a batch from host memory through a compiled function, piece by piece.

XLA runs a loop of small operations on one core, and it releases the interpreter lock meanwhile. So
on a CPU one thread for each core keeps them all busy.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def import_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm: install jaxncp with the extra "progress", as in '
            'pip install ".[progress]".'
        ) from error
    return tqdm


def on_host(leaf: Any) -> Any:
    """A NumPy view of the leaf, which is quicker to slice. Random keys cannot be viewed so."""
    return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)


def stream(
    compiled: Any,
    mapped: list[Any],
    shared: list[Any],
    *,
    piece: int,
    threads: int,
    to_host: bool,
    progress: bool,
) -> Any:
    """Join the results of `compiled(mapped, shared)` on pieces of the mapped arrays."""
    count = len(mapped[0])
    x64 = jnp.result_type(float) == np.float64
    allocate = lambda like: np.empty((count, *like.shape[1:]), like.dtype)
    results = jax.tree.map(allocate, compiled.out_info) if to_host else None

    def work(start: int) -> Any:
        # The last piece reaches back over the one before, so that all have one shape.
        rows = slice(min(start, count - piece), start + piece)
        with jax.enable_x64(x64):  # a thread does not inherit its caller's settings
            out = compiled([leaf[rows] for leaf in mapped], shared)
        if not to_host:
            return jax.block_until_ready(out)
        for result, leaf in zip(*map(jax.tree.leaves, (results, out)), strict=True):
            result[start : rows.stop] = np.asarray(leaf)[start - rows.start :]
        return None

    starts = range(0, count, piece)
    done = (_pool(threads).map if threads > 1 else map)(work, starts)
    pieces = list(import_tqdm()(done, total=len(starts), unit="chunk") if progress else done)
    return results if to_host else _join(pieces, -count % piece)


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Kept between calls, since starting a thread takes as long as a thousand small solves."""
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxncp")


@functools.partial(jax.jit, static_argnums=1)
def _join(pieces: list[Any], overlap: int) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate([*parts[:-1], parts[-1][overlap:]]), *pieces)
