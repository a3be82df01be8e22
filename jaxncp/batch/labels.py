"""What becomes of the labels of a batch.

A solver gets each member with its labels, and matches them as in any other call. Any other function
gets plain arrays. A solve within it is refused if it orders the same labels in another way.
"""

import contextlib
import numbers
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..intake.axes import Axis, Labelled, axes_of, dims_of, has_axes
from ..intake.labels import SHOWN, Labels, telling


class MemberLabels(NamedTuple):
    """The labels of an argument, without those of its batch axis."""

    axes: tuple[Axis | None, ...] = ()
    dims: tuple[Any, ...] = ()

    @classmethod
    def of(cls, leaf: Any, batch_axis: int | None) -> "MemberLabels":
        kept = lambda parts: tuple(part for k, part in enumerate(parts) if k != batch_axis)
        return cls(kept(axes_of(leaf)), kept(dims_of(leaf)))

    def on(self, array: Any) -> Any:
        return Labelled(array, *self) if self.axes else array


def sorted_out(
    leaves: list[Any], in_axes: list[Any], fn: Any
) -> tuple[list[Any], tuple[MemberLabels, ...], list[Axis]]:
    """The leaves in one order, the labels that `fn` gets for each, and those that are dropped."""
    labels, is_solver = Labels(), _is_solver(fn)
    ordered, members = list(leaves), [MemberLabels()] * len(leaves)
    for i, (leaf, axis) in enumerate(zip(leaves, in_axes, strict=True)):
        if not has_axes(leaf):
            continue
        if isinstance(axis, numbers.Integral) and int(axis) < 0:
            axis += len(leaf.shape)
        if not is_solver:
            ordered[i] = labels.wherever_equal("an argument of batched", leaf)
        elif axis is not None:
            ordered[i] = labels.wherever_equal("an argument of batched", leaf, only=axis)
        members[i] = MemberLabels.of(ordered[i], axis)
    if is_solver:
        return ordered, tuple(members), []
    dropped = [axis for member in members for axis in member.axes if axis]
    return ordered, (MemberLabels(),) * len(leaves), dropped


def _is_solver(fn: Any) -> bool:
    """Whether it is one of the package's own solvers, and not a wrapper with the name of one."""
    module = str(getattr(fn, "__module__", ""))
    is_ours = module.startswith(("jaxncp.forms.", "jaxncp.contact."))
    return is_ours and getattr(sys.modules[module], getattr(fn, "__name__", ""), None) is fn


@contextlib.contextmanager
def checking(dropped: list[Axis], orders: dict[Axis, str]) -> Iterator[None]:
    """Refuse an order that conflicts with labels which the function does not get to see.

    `orders` gathers those that its solves set, with the names of their arguments. It serves later
    calls, in which the function is not traced again.
    """

    def check(name: str, order: Axis) -> None:
        orders[order] = name
        for axis in dropped:
            if axis.has_labels_of(order) and not axis.has_order_of(order):
                raise ValueError(
                    f"batched was given the labels {_shown(axis)}, but within the function {name} "
                    f"has them as {_shown(order)}. A function of your own gets plain arrays, so "
                    f"they cannot be matched. Pass {name} through batched too, with None in "
                    "in_axes, or give both one order, or pass .to_numpy() to match by position."
                )

    for order, name in list(orders.items()):
        check(name, order)
    with telling(check):
        yield


def _shown(axis: Axis) -> str:
    return ", ".join(map(repr, axis.labels[:SHOWN])) + ", ..." * (len(axis.labels) > SHOWN)
