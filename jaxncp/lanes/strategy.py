"""What differs between a CPU and an accelerator, which is decided while tracing."""

from contextlib import AbstractContextManager
from typing import Any, Literal

import jax
import jax.numpy as jnp

SMALL = 48
"""The largest n for which loops across the lanes beat one BLAS or LAPACK call for each lane."""

TINY = 16
"""The same for very few lanes, where the loops at least compile faster."""

CACHE_BYTES = 2**17
"""Room for the matrices of all lanes: a few copies of them then fit a core's level 2 cache."""

CPU_LANES = (32, 256)
"""With fewer, XLA vectorises the loops poorly; with more, the vectors outgrow the cache."""

ROW_BYTES = (80, 104)
"""Of a tableau. Up to the first, twice the least lanes pay; from the second, a row needs none."""

ACCELERATOR_BYTES = 2**23
"""The same on an accelerator: enough to hide the cost of a launch, and no more for stragglers."""

ACCELERATOR_LANES = 32
"""The least, for matrices too large for that room."""

_chosen = jax.make_user_context(None)


def compile_for(platform: Literal["cpu", "gpu", "tpu"]) -> AbstractContextManager:
    """Within this context, solves are traced with the strategy for `platform`.

    Use it to export or compile for another machine. Otherwise the strategy is that of JAX's
    default device. Every strategy is correct on every platform.
    """
    if platform not in ("cpu", "gpu", "tpu"):
        raise ValueError(f'platform must be "cpu", "gpu" or "tpu", got {platform!r}.')
    return _chosen(platform)


def default_device() -> Any:
    """What `jax.default_device` has chosen, if anything."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def default_platform() -> str:
    device = default_device()
    return getattr(device, "platform", device or jax.default_backend())


def on_cpu() -> bool:
    return (_chosen.value or default_platform()) == "cpu"


def fuses_loops() -> bool:
    """Since JAX 0.12, a small loop on a CPU becomes one function, so few lanes cost little."""
    return on_cpu() and jax.__version_info__ >= (0, 12)


def across_lanes(n: int, lanes: int) -> bool:
    """Whether to loop across the lanes, rather than call a library for each."""
    return 0 < n <= (SMALL if lanes >= 8 else TINY)


def eliminates(n: int, lanes: int) -> bool:
    """The same for a linear system. A call to LAPACK would keep the loop round it from fusing."""
    return across_lanes(n, lanes) or (lanes == 1 and fuses_loops() and 0 < n <= SMALL)


def lane_width(n: int, dtype: Any) -> int:
    """How many lanes to give problems of size `n`."""
    matrix_bytes = max(n * n, 1) * jnp.dtype(dtype).itemsize
    if not on_cpu():
        return max(ACCELERATOR_BYTES // matrix_bytes, ACCELERATOR_LANES)
    least, most = CPU_LANES
    return 1 if n > SMALL else min(max(CACHE_BYTES // matrix_bytes, least), most)


def pivot_width(n: int, dtype: Any) -> int:
    """The same for paths of pivots, which differ much in length and so should not wait."""
    if not fuses_loops():
        return lane_width(n, dtype)
    row, (short, long) = n * jnp.dtype(dtype).itemsize, ROW_BYTES
    return 1 if row >= long or n >= TINY else CPU_LANES[0] * (2 if row <= short else 1)


def linear_width(n: int, dtype: Any) -> int:
    """The same for the steps of a linear problem. Pivots leave few members, and those are slow."""
    width = lane_width(n, dtype)
    return min(width, CPU_LANES[0]) if fuses_loops() else width


def cone_width(n: int, dtype: Any) -> int:
    """The same for cones, where one lane can also pack its system to its own contacts."""
    if not fuses_loops():
        return lane_width(n, dtype)
    return 1 if n >= TINY else CPU_LANES[0] * (2 if n <= TINY // 2 else 1)


def band_width(entries: int, dtype: Any) -> int:
    """The same for banded matrices. On a CPU, their long vectors fill the registers."""
    return 1 if on_cpu() else max(32 * ACCELERATOR_BYTES // (entries * dtype.itemsize), 1)
