"""Pictures of a solve. They need the extra `plot`, and a solve with `history=True`.

Each function takes one `Solution`, or a dict of them whose keys label the legend. It returns the
matplotlib axes that it drew on.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import flatten, kinks
from .problem import Lanes
from .solution import History, Solution, StepKind

__all__ = ["convergence", "landscape"]

_MARKS = {
    StepKind.START: ("*", "start"),
    StepKind.SWEEPS: ("v", "Jacobi sweeps"),
    StepKind.NEWTON_MIN: ("o", "Newton-min step"),
    StepKind.POLYHEDRAL: ("s", "polyhedral step"),
    StepKind.SMOOTHING: ("^", "smoothing step"),
    StepKind.RESTART: ("X", "restart"),
}

_GRID = 301


def convergence(solutions: Solution | Mapping[str, Solution], *, ax: Any = None) -> Any:
    """The residual against the step, with a marker for the kind of each step."""
    ax, histories = _axes(ax), _histories(solutions)
    residuals = np.concatenate([history.residual for history in histories.values()])
    # A logarithmic axis has no place for an exact zero, so that goes on a line of its own.
    floor = min(np.finfo(residuals.dtype).eps, residuals[residuals > 0].min(initial=1) / 10)
    paths = {
        label: (np.arange(len(history.kind)), np.maximum(history.residual, floor), history.kind)
        for label, history in histories.items()
    }
    if (residuals == 0).any():
        ax.axhline(floor, color="0.6", linestyle=":", linewidth=1, label="exactly zero")
    ax.set(xlabel="step", ylabel="residual ‖H(x)‖∞", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return _draw_paths(ax, paths)


def landscape(
    F: Callable[..., Any],
    solutions: Solution | Mapping[str, Solution] | None = None,
    *,
    G: Callable[..., Any] | None = None,
    args: tuple = (),
    lower: Any = 0.0,
    upper: Any = math.inf,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """For two unknowns, the level curves of the merit θ, its kinks, and the iterates.

    The problem is stated as for `solve`. The window holds the iterates unless `xlim` and `ylim`
    say otherwise. Negative kinks, where Newton-min can go uphill, are drawn solid.
    """
    histories = {} if solutions is None else _histories(solutions)
    x = next((jax.tree.map(lambda leaf: leaf[0], h.x) for h in histories.values()), jnp.zeros(2))
    problem, layout = flatten.general_problem(F, x, G, args, lower, upper, "reverse")
    if layout.size != 2:
        raise ValueError(f"landscape draws problems with 2 unknowns, got {layout.size}.")
    flat = lambda h: np.hstack([leaf.reshape(len(h.kind), -1) for leaf in jax.tree.leaves(h.x)])
    points = np.vstack([flat(history) for history in histories.values()] or [[[-2, -2], [2, 2]]])
    margin = 0.25 * (np.ptp(points, axis=0).max() or 4)
    window = np.stack([points.min(axis=0) - margin, points.max(axis=0) + margin], axis=1)
    limits = xlim or tuple(window[0]), ylim or tuple(window[1])
    grid = np.stack(np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits)))

    lanes = Lanes(jax.tree.map(lambda leaf: leaf[None], problem))
    point = lanes.evaluate(jnp.asarray(grid.reshape(2, -1), problem.x0.dtype))
    sides = kinks.sides(point.f, point.g, lanes.lower, lanes.upper, "G")
    on_grid = lambda values: np.asarray(values).reshape(-1, _GRID, _GRID)
    merit = np.ma.masked_invalid(0.5 * (on_grid(sides.h) ** 2).sum(axis=0))
    ax = _axes(ax)
    levels = np.unique(np.quantile(merit.compressed(), np.linspace(0.03, 0.98, 18) ** 2))
    ax.contour(*grid, merit, levels=levels, colors="0.7", linewidths=0.7)
    for sign, bound in ((1, lanes.lower), (-1, lanes.upper)):
        for difference, f in zip(*map(on_grid, (point.f - point.g + bound, point.f)), strict=True):
            for style, hidden in (("solid", sign * f >= 0), ("dashed", sign * f < 0)):
                part = np.ma.masked_where(hidden | ~np.isfinite(difference), difference)
                if part.count() and part.min() < 0 < part.max():
                    ax.contour(*grid, part, [0], colors="0.15", linewidths=1, linestyles=style)
    ax.plot([], [], color="0.15", linewidth=1, label="negative kink")
    ax.plot([], [], color="0.15", linewidth=1, linestyle="dashed", label="other kink")
    ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=limits[0], ylim=limits[1])
    return _draw_paths(ax, {label: (*flat(h).T, h.kind) for label, h in histories.items()})


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'jaxncp.plot needs matplotlib: install jaxncp with the extra "plot", as in '
            'pip install ".[plot]".'
        ) from error
    return pyplot.subplots(figsize=(7.5, 4.5), layout="constrained")[1]


def _histories(solutions: Solution | Mapping[str, Solution]) -> dict[str, History]:
    """Each history, cut to the steps that were taken."""
    histories = {}
    for label, solution in (
        solutions if isinstance(solutions, Mapping) else {"": solutions}
    ).items():
        if getattr(solution, "history", None) is None:
            raise ValueError("solutions must come from a solve with history=True.")
        if np.ndim(solution.steps):
            raise ValueError(
                "solutions must be single solves. Take member i of a batch with "
                "jax.tree.map(lambda leaf: leaf[i], solution)."
            )
        taken = slice(int(solution.steps) + 1)
        histories[label] = jax.tree.map(lambda leaf, t=taken: np.asarray(leaf)[t], solution.history)
    return histories


def _draw_paths(ax: Any, paths: Mapping[str, tuple[Any, ...]]) -> Any:
    for label, (x, y, kind) in paths.items():
        (line,) = ax.plot(x, y, linewidth=1.5, label=label)
        for code, (marker, _) in _MARKS.items():
            size = 140 if code == StepKind.START else 36
            ax.scatter(
                x[kind == code], y[kind == code], size, line.get_color(), marker=marker, zorder=3
            )
    for code, (marker, name) in _MARKS.items():
        if any((kind == code).any() for *_, kind in paths.values()):
            ax.plot([], [], marker, color="0.3", label=name)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax
