"""The precision of matrix products and convolutions in code that is not ours."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace products with all their bits, where a GPU would keep only ten.

    A product that names its own precision keeps it, and so does a default that the user has set.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield
