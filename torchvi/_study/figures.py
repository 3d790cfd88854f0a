"""A study's figures, in the paper's kinds."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from .comparison import Comparison
from .table import interval

_COLOURS = {"dasa": "C3", "hsa-0.1": "C0", "hsa-1": "C2", "hsa-10": "C1", "auto": "black"}
_FLOOR = 1e-12


def _panels(count: int, across: int) -> tuple[Figure, list[Axes]]:
    across = min(across, count)
    down = -(-count // across)
    figure = Figure(figsize=(1 + 4.2 * across, 1 + 2.9 * down), dpi=100)
    width, height = figure.get_size_inches()
    # Fixed margins: a layout engine would draw everything twice.
    figure.subplots_adjust(0.9 / width, 0.6 / height, 1 - 0.2 / width, 1 - 0.8 / height, 0.22, 0.3)
    axes = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for panel in axes[-across:]:
        panel.set_xlabel("step")
    return figure, axes


def errors(comparisons: Sequence[Comparison], path: Path) -> None:
    figure, axes = _panels(len(comparisons), 3)
    for panel, comparison in zip(axes, comparisons, strict=True):
        for method, curve in comparison.curves.items():
            mean, low, high = (np.clip(v, _FLOOR, 1e30) for v in interval(curve.errors))
            marker = "o" if method == "auto" else None
            panel.plot(
                curve.steps, mean, color=_COLOURS[method], label=method, marker=marker, ms=4, lw=1.2
            )
            low = np.maximum(low, mean / 10)
            panel.fill_between(curve.steps, low, high, color=_COLOURS[method], alpha=0.2, lw=0)
        panel.set(yscale="log", title=f"setting {comparison.setting}")
        panel.yaxis.set_minor_locator(NullLocator())
    for panel in axes[::3]:
        panel.set_ylabel("mean squared error, 90% band")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="upper center", ncols=5, columnspacing=1
    )
    figure.savefig(path)


def flows(comparison: Comparison, path: Path) -> None:
    methods = [method for method in comparison.curves if method != "auto"]
    figure, axes = _panels(len(methods), 2)
    for panel, method in zip(axes, methods, strict=True):
        curve = comparison.curves[method]
        for route, solution in enumerate(comparison.reference):
            panel.plot(
                curve.steps, curve.path[:, route], f"C{route}", lw=1, label=f"route {route + 1}"
            )
            panel.axhline(solution, color=f"C{route}", lw=0.7, ls=":")
        panel.set(ylim=(0, 1.3 * comparison.reference.max()))
        panel.set_title(f"{method}, setting {comparison.setting}")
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
