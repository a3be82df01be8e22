"""The picture of the speed benchmark: time for each problem against its size."""

from collections.abc import Sequence
from pathlib import Path

from .contenders import BATCHED, FB_NEWTON, LEMKE, OPTIMISTIX, VMAP, Measurement

# Okabe and Ito's colours, which stay distinct with colour blindness, and a marker for each.
_STYLES = {
    BATCHED.name: ("#0072B2", "o-"),
    VMAP.name: ("#56B4E9", "s-"),
    OPTIMISTIX.name: ("#E69F00", "^--"),
    FB_NEWTON.name: ("#D55E00", "v--"),
    LEMKE.name: ("#009E73", "D--"),
}


def save_plot(rows: Sequence[Measurement], caption: str, path: Path) -> None:
    """A panel for each family. A hollow marker is a batch with problems left unsolved."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    families = list(dict.fromkeys(row.family for row in rows))
    sizes = sorted({row.n for row in rows})
    width = min(3, len(families))
    height = -(-len(families) // width)
    figure = Figure(figsize=(max(8, 3.6 * width), 3 * height + 1), layout="constrained")
    handles = {}
    for index, family in enumerate(families):
        axes = figure.add_subplot(height, width, index + 1, xscale="log", yscale="log")
        for solver, (colour, style) in _STYLES.items():
            line = [row for row in rows if (row.family, row.solver) == (family, solver)]
            if line:
                (handles[solver],) = axes.plot(*_points(line), style, color=colour)
                incomplete = _points([row for row in line if row.unsolved])
                axes.plot(*incomplete, style[0], color=colour, markerfacecolor="white")
        axes.set_xticks(sizes, [str(n) for n in sizes])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="y", which="minor", labelleft=False)
        axes.set(title=family.capitalize(), xlabel="unknowns", ylabel="µs a problem")
        axes.grid(alpha=0.3)
    names = [name for name in _STYLES if name in handles]
    legend = [handles[name] for name in names]
    figure.legend(legend, names, loc="outside lower center", ncols=2 * width, frameon=False)
    figure.suptitle(f"{caption}\nLower is faster. Hollow: some problems unsolved.", size="medium")
    figure.savefig(path, dpi=120)


def _points(rows: Sequence[Measurement]) -> tuple[list[int], list[float]]:
    return [row.n for row in rows], [row.microseconds for row in rows]
