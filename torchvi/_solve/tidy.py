"""A result as one value a row."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._runtime.limits import check_room

_LABELS = ("kind", "player", "variable")
_AXES = ("run", "case", "scenario", "member", "index")
_FORMULA = re.compile(r"[\s\ufeff]*[=+\-@＝＋－＠]|[\t\r\n]")
_ROW_BYTES = 300


class Block(NamedTuple):
    kind: str
    player: str | None
    variable: str | None  # or a constraint's name
    values: Tensor
    axes: list[str]


def blocks(result: Any, with_bounds: bool = False) -> Iterator[Block]:
    outer = ["run"] * (result.runs is not None) + ["case"] * (result.cases is not None)

    def block(
        kind: str, player: str | None, name: str | None, values: Tensor, inner: list[str]
    ) -> Block:
        own = range(values.ndim - len(outer + inner))
        return Block(
            kind,
            player,
            name,
            values.detach().cpu(),
            [*outer, *inner, *(f"index_{n + 1}" if n else "index" for n in own)],
        )

    def members(player: str) -> list[str]:
        return ["member"] * (player in result.costs and result.costs[player].ndim > len(outer))

    kinds = {"x": result.x, "stderr": result.stderr}
    if with_bounds:
        kinds["bound_dual"] = result.bound_duals
    for kind, by_player in kinds.items():
        for player, values in by_player.items():
            inner: Any = result.axes["x"][player] if result.axes else members(player)
            if isinstance(values, Mapping):
                yield from (block(kind, player, key, values[key], inner[key]) for key in values)
            else:
                yield block(kind, player, None, values, inner)
    for name, values in result.duals.items():
        # A file of version 2 has only the name, with which a player's constraint begins.
        by_name = max((p for p in result.x if name.startswith(f"{p}/")), key=len, default=None)
        owner = result.owners.get(name, by_name)
        own_name = name if owner is None else name[len(owner) + 1 :]
        yield block("dual", owner, own_name, values, result.axes["duals"][name])
    for kind, values in (("price", result.prices), ("price_stderr", result.prices_stderr)):
        if values is not None:
            yield block(kind, None, None, values, [])
    for player, values in result.costs.items():
        yield block("cost", player, None, values, members(player))


def _header(found: list[Block]) -> list[str]:
    further = dict.fromkeys(axis for block in found for axis in block.axes if axis not in _AXES)
    return [*_LABELS, *_AXES, *further, "value"]


def as_text(name: str | None) -> str:
    """A spreadsheet would run a cell that begins like a formula, so it gets an apostrophe."""
    name = (name or "").encode(errors="replace").decode()
    return f"'{name}" if _FORMULA.match(name) else name


def to_csv(result: Any, with_bounds: bool) -> str:
    found = list(blocks(result, with_bounds))
    text = io.StringIO()
    check_room("the table", _ROW_BYTES * sum(block.values.numel() for block in found))
    header = _header(found)
    days = list(map(as_text, result.scenario_labels or ()))
    # Quoted, a name stays one cell even where the spreadsheet splits at semicolons.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    text.write(",".join(header) + "\n")
    for block in found:
        row: list[Any] = [*map(as_text, block[:3]), *[""] * (len(header) - 3)]  # type: ignore[arg-type]
        places = [header.index(axis) for axis in block.axes]
        labels = (
            days if axis == "scenario" and days else range(side)
            for axis, side in zip(block.axes, block.values.shape, strict=True)
        )
        for index, value in zip(product(*labels), block.values.flatten().tolist(), strict=True):
            for place, label in zip(places, index, strict=True):
                row[place] = label
            row[-1] = value
            writer.writerow(row)
    return text.getvalue()


def to_frame(result: Any, with_bounds: bool) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas; install it, or use to_csv") from None
    found = list(blocks(result, with_bounds))
    counts = [block.values.numel() for block in found]
    check_room("the table", _ROW_BYTES * sum(counts))
    columns: dict[str, Any] = {
        name: np.array([block[at] for block in found], dtype=object).repeat(counts)
        for at, name in enumerate(_LABELS)
    }
    for axis in _header(found)[len(_LABELS) : -1]:
        index = np.concatenate([_along(block, axis) for block in found])
        columns[axis] = pandas.arrays.IntegerArray(index, index < 0)
        if axis == "scenario" and result.scenario_labels:
            columns[axis] = np.array([*result.scenario_labels, None], dtype=object)[index]
            if len({*result.scenario_labels}) == len(result.scenario_labels):
                # Categories keep the days in their order.
                columns[axis] = pandas.Categorical.from_codes(index, result.scenario_labels)
    values = np.concatenate([block.values.double().numpy().ravel() for block in found])
    return pandas.DataFrame({**columns, "value": values})


def _along(block: Block, axis: str) -> np.ndarray:
    """Each value's place along an axis, or −1 if the block has no such axis."""
    shape = tuple(block.values.shape)
    place = np.indices(shape, sparse=True)[block.axes.index(axis)] if axis in block.axes else -1
    return np.broadcast_to(place, shape).ravel().astype(np.int64)
