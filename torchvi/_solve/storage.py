"""The format of result.json."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._noise.nested import leaves
from .._runtime.limits import read_bytes

FORMAT = 3
# The version that added each field. In an older file it has its default. Version 2 also added
# decisions that are dicts.
_SINCE = {
    **dict.fromkeys(("duals", "violation", "scenarios", "scenario_labels", "cases", "axes"), 2),
    **dict.fromkeys(("optimality", "owners"), 3),
}
RESULT = "result.json"
_GROWTH = 6
_DTYPES = {
    name: getattr(torch, name)
    for name in ("float32", "float64", "bool", "uint8", "int8", "int16", "int32", "int64")
}


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        values = value.detach().tolist()
        return values if value.isfinite().all() else _plain(values)
    if isinstance(value, Mapping):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    # JSON has no word for these numbers.
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(part) for part in value]
    return float(value) if isinstance(value, str) else value


def _dtype(tensor: Tensor) -> str:
    return str(tensor.dtype).removeprefix("torch.")


def encode(values: dict[str, Any]) -> str:
    head: dict[str, Any] = {"version": FORMAT, "dtype": _dtype(leaves(values["x"])[0])}
    if values["scenarios"] is not None:
        head["scenario_dtypes"] = _like(values["scenarios"], _dtype)
    return json.dumps({**head, **_plain(values)}, allow_nan=False)


def _like(value: Any, function: Callable[[Tensor], str]) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, Mapping):
        return {name: _like(part, function) for name, part in value.items()}
    return [_like(part, function) for part in value]


def read(path: str | PathLike[str], names: Sequence[str]) -> dict[str, Any]:
    file = Path(path, RESULT) if Path(path).is_dir() else Path(path)
    content = read_bytes(file, _GROWTH)
    try:
        stored = json.loads(content)
        if stored["version"] <= FORMAT:
            return _decode(stored, names)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{file} is damaged, or is not a torchvi result: {repr(error)[:200]}"
        ) from None
    raise ValueError(
        f"{file} has format version {stored['version']}, and this torchvi reads up to {FORMAT}; "
        "upgrade torchvi"
    )


def _tensors(value: Any, dtype: Any) -> Any:
    """`dtype` is one name, or is nested as the tensors are."""
    if isinstance(value, Mapping):
        return {
            k: _tensors(v, dtype if isinstance(dtype, str) else dtype[k]) for k, v in value.items()
        }
    if isinstance(dtype, list):
        return tuple(map(_tensors, value, dtype))
    return torch.tensor(_numbers(value), dtype=_DTYPES[dtype], device="cpu")


def _decode(stored: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    values = {name: stored[name] for name in names if stored["version"] >= _SINCE.get(name, 1)}
    for name in values.keys() & {
        "x",
        "stderr",
        "costs",
        "prices",
        "prices_stderr",
        "duals",
        "violation",
    }:
        if stored[name] is not None or not name.startswith("prices"):
            values[name] = _tensors(stored[name], stored["dtype"])
    if values.get("scenarios") is not None:
        values["scenarios"] = _tensors(stored["scenarios"], stored["scenario_dtypes"])
    values["residual"] = float(stored["residual"])
    values["error"] = float(stored["error"])
    values["history"] = {name: _numbers(series) for name, series in stored["history"].items()}
    return values
