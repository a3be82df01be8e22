"""Devices, threads and chunks."""

from .mapping import batched

__all__ = ["batched"]
