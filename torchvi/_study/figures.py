"""A study's figures, in the paper's kinds."""

from collections.abc import Iterable, Sequence
from importlib import import_module
from itertools import cycle, product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from .comparison import Comparison
from .table import interval

_COLOURS = {"dasa": "C3", "hsa-0.1": "C0", "hsa-1": "C2", "hsa-10": "C1", "auto": "black"}
_FLOOR = 1e-12
# A curve with fewer points shows them.
_FEW_POINTS = 10
# In inches: a row of the legend, a letter in it, and what an entry takes beside its letters.
_ROW = 0.22
_LETTER = 0.08
_HANDLE = 0.55


def _size(count: int, across: int) -> tuple[float, float]:
    return 1 + 4.2 * min(across, count), 1 + 2.9 * -(-count // across)


def _panels(count: int, across: int, legend_rows: int = 1) -> tuple[Figure, list[Axes]]:
    width, height = _size(count, across)
    across = min(across, count)
    down = -(-count // across)
    room = _ROW * (legend_rows - 1)
    height += room
    figure = Figure(figsize=(width, height), dpi=100)
    # Fixed margins: a layout engine would draw everything twice.
    top = 1 - (0.8 + room) / height
    figure.subplots_adjust(0.9 / width, 0.6 / height, 1 - 0.2 / width, top, 0.22, 0.3)
    axes = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for panel in axes[-across:]:
        panel.set_xlabel("step")
    return figure, axes


def _styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The paper's methods keep their colours. Once all colours are used, lines are dashed."""
    methods = list(methods)
    taken = {_COLOURS[method] for method in methods if method in _COLOURS}
    free = [colour for index in range(10) if (colour := f"C{index}") not in taken]
    others = cycle(product(("-", "--", ":"), free))
    styles = {}
    for method in methods:
        line, colour = ("-", _COLOURS[method]) if method in _COLOURS else next(others)
        styles[method] = {"color": colour, "linestyle": line}
    return styles


def _literal(name: str) -> str:
    """Matplotlib reads what stands between dollar signs as a formula."""
    return name.replace("$", r"\$")


def errors(comparisons: Sequence[Comparison], path: Path) -> None:
    styles = _styles(dict.fromkeys(method for each in comparisons for method in each.curves))
    widths = sorted((_HANDLE + _LETTER * len(method) for method in styles), reverse=True)
    room = _size(len(comparisons), 3)[0]
    columns = max(1, int((np.cumsum(widths) <= room).sum()))
    figure, axes = _panels(len(comparisons), 3, -(-len(styles) // columns))
    lines = {}
    for panel, comparison in zip(axes, comparisons, strict=True):
        for method, curve in comparison.curves.items():
            mean, low, high = (np.clip(v, _FLOOR, 1e30) for v in interval(curve.errors))
            marker = "o" if method == "auto" or len(curve.steps) < _FEW_POINTS else None
            style = styles[method]
            (lines[method],) = panel.plot(curve.steps, mean, marker=marker, ms=4, lw=1.2, **style)
            low = np.maximum(low, mean / 10)
            panel.fill_between(curve.steps, low, high, color=style["color"], alpha=0.2, lw=0)
        panel.set(yscale="log", title=f"setting {comparison.setting}")
        panel.yaxis.set_minor_locator(NullLocator())
    for panel in axes[::3]:
        panel.set_ylabel("mean squared error, 90% band")
    labels = [_literal(method) for method in lines]
    figure.legend(lines.values(), labels, loc="upper center", ncols=columns, columnspacing=1)
    figure.savefig(path)


def flows(comparison: Comparison, path: Path) -> None:
    methods = [method for method in comparison.curves if method != "auto"] or ["auto"]
    figure, axes = _panels(len(methods), 2)
    for panel, method in zip(axes, methods, strict=True):
        curve = comparison.curves[method]
        for route, solution in enumerate(comparison.reference):
            panel.plot(
                curve.steps, curve.path[:, route], f"C{route}", lw=1, label=f"route {route + 1}"
            )
            panel.axhline(solution, color=f"C{route}", lw=0.7, ls=":")
        panel.set(ylim=(0, 1.3 * comparison.reference.max()))
        panel.set_title(f"{_literal(method)}, setting {comparison.setting}")
    for panel in axes[::2]:
        panel.set_ylabel("flow in one run (dotted: solution)")
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="upper center",
        ncols=9,
        fontsize=8,
        columnspacing=1,
    )
    figure.savefig(path)


def smoothing(path: Path) -> None:
    piecewise = import_module("torchvi.problems.piecewise")
    figure, (panel,) = _panels(1, 1)
    x = torch.linspace(-5, 6, 500, device="cpu")
    panel.plot(x, piecewise.value(x), "black", label="f")
    for radius in (0.5, 1.5, 2.5):
        panel.plot(x, piecewise.smoothed_value(x, radius), lw=1, label=f"smoothed, ε = {radius}")
    panel.set(xlabel="x", ylabel="cost", title="Smoothing the piecewise cost of Example 3")
    panel.legend()
    figure.savefig(path)
