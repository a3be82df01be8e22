"""Sending a batch from host memory through a compiled function, piece by piece.

XLA runs a loop of small operations on one core, and it releases the interpreter lock meanwhile. So
on a CPU one thread for each core keeps them all busy.
"""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np


def import_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm: install jaxncp with the extra "progress", as in '
            'pip install ".[progress]".'
        ) from error
    return tqdm


def stream(
    jitted: Any,
    static: tuple,
    mapped: list[Any],
    shared: list[Any],
    *,
    piece: int,
    threads: int,
    progress: bool,
) -> Any:
    """`jitted(*static, mapped, shared)` on pieces of the mapped arrays, joined as NumPy arrays."""
    mapped = [np.asarray(leaf) for leaf in mapped]  # no copy, on a CPU or from a file
    count = len(mapped[0])
    # Compiled here, as a thread would not see the caller's settings. JAX caches both stages.
    compiled = jitted.lower(*static, [leaf[:piece] for leaf in mapped], shared).compile()
    shapes, structure = jax.tree.flatten(compiled.out_info)
    results = [np.empty((count, *like.shape[1:]), like.dtype) for like in shapes]
    x64 = jax.config.jax_enable_x64

    def work(start: int) -> int:
        # The last piece reaches back over the one before, so that all have one shape.
        end = min(start + piece, count)
        with jax.enable_x64(x64):
            out = compiled([leaf[end - piece : end] for leaf in mapped], shared)
        for result, leaf in zip(results, jax.tree.leaves(out), strict=True):
            result[start:end] = np.asarray(leaf)[start - end :]
        return end - start

    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(import_tqdm()(total=count, unit=" problems")) if progress else None
        pool = ThreadPoolExecutor(threads)
        stack.callback(pool.shutdown, cancel_futures=True)  # an interrupt drops the pieces left
        for done in pool.map(work, range(0, count, piece)):
            if bar is not None:
                bar.update(done)
    return structure.unflatten(results)
