"""The labels on the axes of an object of pandas, xarray or polars. None of those is imported."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Axis:
    """The labels of one axis. With several levels, each label is a tuple."""

    labels: tuple[Any, ...]
    levels: tuple[Any, ...] = (None,)  # their names

    @classmethod
    def of(cls, index: Any) -> "Axis":
        """From an index of pandas. All missing labels become one object, which equals itself."""
        levels = []
        for level in map(index.get_level_values, range(index.nlevels)):
            levels.append(level.tolist())
            for i in np.flatnonzero(level.isna()):
                levels[-1][i] = math.nan
        labels = zip(*levels, strict=True) if len(levels) > 1 else levels[0]
        return cls(tuple(labels), tuple(index.names))

    @functools.cached_property
    def is_default(self) -> bool:
        return self.labels == tuple(range(len(self.labels)))

    @functools.cached_property
    def is_unique(self) -> bool:
        return len(set(self.labels)) == len(self.labels)

    def is_named_like(self, other: "Axis") -> bool:
        """Whether names alone tell which level of `other` belongs to each of these."""
        names = set(self.levels)
        return names == set(other.levels) and len(names) == len(self.levels) == len(other.levels)

    def like(self, other: "Axis") -> tuple[Any, ...]:
        """These labels, with their levels in the order of `other` if both have the same names."""
        if self.levels == other.levels or not self.is_named_like(other):
            return self.labels
        order = [self.levels.index(name) for name in other.levels]
        return tuple(tuple(label[k] for k in order) for label in self.labels)

    def has_order_of(self, other: "Axis") -> bool:
        return self.like(other) == other.labels

    def has_labels_of(self, other: "Axis") -> bool:
        """Whether both have the same labels, in any order."""
        return len(self.labels) == len(other.labels) and set(self.like(other)) == set(other.labels)


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """A traced array with labels, which is how `batched` hands them to a solver."""

    array: Any
    axes: tuple[Axis | None, ...]
    dims: tuple[Any, ...] = ()  # the names that xarray gave the axes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def ndim(self) -> int:
        return self.array.ndim


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "axes")


def _is_xarray(value: Any) -> bool:
    return hasattr(value, "get_index") and hasattr(value, "ndim")


def _is_polars_frame(value: Any) -> bool:
    return hasattr(value, "get_column_index")


def has_axes(value: Any) -> bool:
    kinds = _is_pandas, _is_xarray, _is_polars_frame
    return isinstance(value, Labelled) or any(is_kind(value) for is_kind in kinds)


def axes_of(value: Any) -> tuple[Axis | None, ...]:
    """`None` for each axis that has no labels, and nothing at all for a plain array."""
    if isinstance(value, Labelled):
        return value.axes
    if _is_pandas(value):
        return tuple(map(Axis.of, value.axes))
    if _is_xarray(value):
        return tuple(Axis.of(value.indexes[d]) if d in value.indexes else None for d in value.dims)
    if _is_polars_frame(value):
        is_unnamed = value.columns == [f"column_{k}" for k in range(value.width)]
        return None, None if is_unnamed else Axis(tuple(value.columns))
    return ()


def dims_of(value: Any) -> tuple[Any, ...]:
    return value.dims if isinstance(value, Labelled) or _is_xarray(value) else ()


def in_order(value: Any, k: int, axis: Axis, order: Axis) -> Any:
    """`value`, whose axis k is `axis`, with that axis rearranged to have the labels of `order`."""
    place = {label: i for i, label in enumerate(axis.like(order))}
    taken = np.array([place[label] for label in order.labels], int)
    if isinstance(value, Labelled):
        axes = (*value.axes[:k], order, *value.axes[k + 1 :])
        return Labelled(value.array.take(taken, axis=k), axes, value.dims)
    return value.take(taken, axis=k) if _is_pandas(value) else value[(slice(None),) * k + (taken,)]


def with_dims(value: Any, dims: tuple[Any, ...]) -> Any:
    """`value` with the axes that are named `dims`, in that order. Those it lacks have one entry."""
    own, axes = dims_of(value), axes_of(value)
    array = value.array if isinstance(value, Labelled) else value.to_numpy()
    array = array.transpose([own.index(d) for d in dims if d in own])
    array = array[tuple(slice(None) if d in own else None for d in dims)]
    return Labelled(array, tuple(axes[own.index(d)] if d in own else None for d in dims), dims)
