"""The format of result.json."""

import json
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._noise.nested import leaves
from .._runtime.files import write_atomically
from .._runtime.limits import is_out_of_memory, read_bytes
from . import saved_modules, side_file
from .side_file import Place


@dataclass(frozen=True)
class StorageSettings:
    # A number takes 20 bytes of JSON. The modules' tensors go to the side file if they have more
    # numbers than this in all...
    most_weights: int = 4096
    # ...and so does any other tensor, or series of the history, with more than this.
    most_numbers: int = 100_000


SETTINGS = StorageSettings()

FORMAT = 5
# The version that added each field. In an older file it has its default. Version 2 also added
# decisions that are dicts.
_SINCE = {
    **dict.fromkeys(("duals", "violation", "scenarios", "scenario_labels", "cases", "axes"), 2),
    **dict.fromkeys(("optimality", "owners"), 3),
    "modules": 4,
    "bound_duals": 5,
}
RESULT = "result.json"
_GROWTH = 6
_DTYPES = {
    name: getattr(torch, name)
    for name in ("float32", "float64", "bool", "uint8", "int8", "int16", "int32", "int64")
}


_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, RuntimeError, pickle.PickleError)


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
    return _text(_record(values))


def _text(record: dict[str, Any]) -> str:
    return json.dumps(_plain(record), allow_nan=False)


def _record(values: dict[str, Any]) -> dict[str, Any]:
    head: dict[str, Any] = {"version": FORMAT, "dtype": _dtype(leaves(values["x"])[0])}
    if values["scenarios"] is not None:
        head["scenario_dtypes"] = _like(values["scenarios"], _dtype)
    return {**head, **values, "modules": saved_modules.encode(values["modules"], values["x"])}


def write(path: str | PathLike[str], values: dict[str, Any]) -> None:
    """The side file comes first, so the JSON always refers to a whole one."""
    path = Path(path)
    record = _record(values)
    large = _large(record)
    name = None
    if large:
        name = side_file.write(path, large)
        record = {**_replaced(record, dict.fromkeys(large)), "side_file": name}
    write_atomically(path, _text(record).encode())
    side_file.remove_others(path, name)


def _large(record: dict[str, Any]) -> dict[Place, Tensor]:
    """What goes to the side file."""
    tensors = dict(_places({name: v for name, v in record.items() if name != "history"}, ()))
    of_modules = {
        place: tensor
        for place, tensor in tensors.items()
        if place[0] in ("x", "stderr", "bound_duals", "modules") and place[1] in record["modules"]
    }
    weights = sum(v.numel() for place, v in of_modules.items() if place[0] in ("x", "modules"))
    large = of_modules if weights > SETTINGS.most_weights else {}
    large |= {place: v for place, v in tensors.items() if v.numel() > SETTINGS.most_numbers}
    for name, series in record["history"].items():
        is_by_run = bool(series) and isinstance(series[0], list)
        if is_by_run and len(series) * len(series[0]) > SETTINGS.most_numbers:
            large["history", name] = torch.tensor(series, dtype=torch.float64, device="cpu")
    return large


def _places(value: Any, place: Place) -> Iterator[tuple[Place, Tensor]]:
    if isinstance(value, Tensor):
        yield place, value
    elif isinstance(value, Mapping | list | tuple):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _places(part, (*place, key))


def _replaced(value: Any, changes: Mapping[Place, Any]) -> Any:
    """A copy with other values at these places."""
    if () in changes:
        return changes[()]
    by_key: dict[Any, dict[Place, Any]] = {}
    for place, new in changes.items():
        by_key.setdefault(place[0], {})[place[1:]] = new
    copy: Any = dict(value) if isinstance(value, Mapping) else list(value)
    for key, inner in by_key.items():
        copy[key] = _replaced(copy[key], inner)
    return copy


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
            if "side_file" in stored:
                stored = _replaced(stored, side_file.read(file, stored["side_file"]))
            return _decode(stored, names)
    except _DAMAGE as error:
        if is_out_of_memory(error):
            raise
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
    return _tensor(value, _DTYPES[dtype])


def _tensor(value: Any, dtype: torch.dtype) -> Tensor:
    return torch.as_tensor(_numbers(value), dtype=dtype, device="cpu")


def _decode(stored: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    values = {name: stored[name] for name in names if stored["version"] >= _SINCE.get(name, 1)}
    for name in values.keys() & {
        "x",
        "stderr",
        "costs",
        "prices",
        "prices_stderr",
        "duals",
        "bound_duals",
        "violation",
    }:
        if stored[name] is not None or not name.startswith("prices"):
            values[name] = _tensors(stored[name], stored["dtype"])
    if values.get("scenarios") is not None:
        values["scenarios"] = _tensors(stored["scenarios"], stored["scenario_dtypes"])
    values["residual"] = float(stored["residual"])
    values["error"] = float(stored["error"])
    values["history"] = {
        name: series.tolist() if isinstance(series, Tensor) else _numbers(series)
        for name, series in stored["history"].items()
    }
    if "modules" in values:
        values["modules"] = saved_modules.decode(stored["modules"], values["x"], _tensor)
    return values
