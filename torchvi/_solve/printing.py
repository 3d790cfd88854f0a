"""A `Result` as a short table."""

from collections.abc import Iterator, Sequence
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
    blocks, leading = (
        list(_blocks(result)),
        [(n, k) for k in ("runs", "cases") if (n := getattr(result, k))],
    )
    if result.prices is not None and result.prices_stderr is not None:
        prices = [("prices", result.prices, result.prices_stderr, None)]
    else:
        prices = []
    shown = blocks[:_ROWS] + prices
    rows = [["", "x", "stderr", "cost"]]
    for name, x, stderr, cost in shown:
        parts = [None if t is None else t.detach().cpu().double() for t in (x, stderr, cost)]
        for _ in leading:
            parts = [None if t is None else t.mean(0) for t in parts]
        rows += _rows(name, *parts, most=max(2, _ROWS // len(shown)))  # type: ignore[arg-type]
    if len(blocks) > _ROWS:
        rows.append([f"({len(blocks) - _ROWS} more)", "", "", ""])
    kept = [0, 1] + [2] * noisy + [3] * bool(result.costs)
    counts = f"{result.steps:,} steps" + f", {result.samples:,} samples" * noisy
    lines = [
        f"{result.status}: {result.message}",
        f"method {result.method}, {counts}, {result.evaluations:,} map evaluations",
        f"residual {result.residual:.2e}, relative error {result.error:.1e}",
        *_constants(result),
        *["means over " + " and ".join(f"{n} {name}" for n, name in leading) + ":"] * bool(leading),
        columns([[row[index] for index in kept] for row in rows]),
        *_violation(result),
        *(f"warning: {warning}" for warning in result.warnings),
    ]
    return "\n".join(lines)


def _blocks(result: Any) -> Iterator[tuple[str, Tensor, Tensor, Tensor | None]]:
    for name, x in result.x.items():
        if isinstance(x, Tensor):
            yield name, x, result.stderr[name], result.costs.get(name)
            continue
        cost = result.costs.get(name)
        for key in x:
            # A population's costs go beside a variable only if its first axis is the members.
            fits = cost is not None and x[key].shape[: cost.ndim] == cost.shape
            yield f"{name}/{key}", x[key], result.stderr[name][key], cost if fits else None
            cost = None if fits else cost


def _violation(result: Any) -> list[str]:
    if not result.violation:
        return []
    name = max(result.violation, key=lambda name: float(result.violation[name].max()))
    return [f"largest violation {float(result.violation[name].max()):.1e}, of {name!r}"]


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
