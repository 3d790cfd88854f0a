"""A `Result` as a short table."""

from collections.abc import Sequence
from itertools import islice, product
from typing import Any

from torch import Tensor

_ROWS = 36


def columns(rows: Sequence[Sequence[str]]) -> str:
    """The first column is set to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            [
                row[0].ljust(widths[0]),
                *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True)),
            ]
        ).rstrip()
        for row in rows
    )


def table(result: Any) -> str:
    noisy = result.samples > 0
    blocks = [(n, x, result.stderr[n], result.costs.get(n)) for n, x in result.x.items()]
    if result.prices is not None and result.prices_stderr is not None:
        prices = [("prices", result.prices, result.prices_stderr, None)]
    else:
        prices = []
    shown = blocks[:_ROWS] + prices
    rows = [["", "x", "stderr", "cost"]]
    for name, x, stderr, cost in shown:
        parts = [None if t is None else t.detach().cpu().double() for t in (x, stderr, cost)]
        if result.runs is not None:
            parts = [None if t is None else t.mean(0) for t in parts]
        rows += _rows(name, *parts, most=max(2, _ROWS // len(shown)))  # type: ignore[arg-type]
    if len(blocks) > _ROWS:
        rows.append([f"({len(blocks) - _ROWS} more players)", "", "", ""])
    kept = [0, 1] + [2] * noisy + [3] * bool(result.costs)
    counts = f"{result.steps:,} steps" + f", {result.samples:,} samples" * noisy
    lines = [
        f"{result.status}: {result.message}",
        f"method {result.method}, {counts}, {result.evaluations:,} map evaluations",
        f"residual {result.residual:.2e}, relative error {result.error:.1e}",
        *_constants(result),
        *([f"means over {result.runs} runs:"] if result.runs is not None else []),
        columns([[row[index] for index in kept] for row in rows]),
        *(f"warning: {warning}" for warning in result.warnings),
    ]
    return "\n".join(lines)


def _constants(result: Any) -> list[str]:
    constants = result.constants
    if "guarantee" not in constants:
        return []
    named = [
        f"{name} {value:.3g}" + " (estimated)" * (name in constants["estimated"])
        for name, value in constants.items()
        if isinstance(value, float) and name != "noise"
    ]
    return [", ".join(named), f"guarantee, if these constants hold: {constants['guarantee']}"]


def _rows(
    name: str, x: Tensor, stderr: Tensor, cost: Tensor | None, *, most: int
) -> list[list[str]]:
    rows = []
    for index in islice(product(*map(range, x.shape)), most):
        label = name + (f"[{','.join(map(str, index))}]" if index else "")
        # A cost stands in the first row of its player.
        paid = "" if cost is None or any(index[cost.ndim :]) else f"{cost[index[: cost.ndim]]:.6g}"
        rows.append([label, f"{x[index]:.7g}", f"{stderr[index]:.2g}", paid])
    if x.numel() > most:
        rows.append([f"({x.numel() - most:,} more)", "", "", ""])
    return rows
