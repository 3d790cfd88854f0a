"""The format of result.json."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

FORMAT = 1
RESULT = "result.json"
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """A crash or a full disk leaves the file as it was."""
    path = Path(path)
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise write_error(path, error) from None


def write_error(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, f"cannot write {path}: {error.strerror}. Earlier data is intact.")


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


def encode(values: dict[str, Any]) -> str:
    dtype = str(next(iter(values["x"].values())).dtype).removeprefix("torch.")
    return json.dumps({"version": FORMAT, "dtype": dtype, **_plain(values)}, allow_nan=False)


def read(path: str | PathLike[str], names: Sequence[str]) -> dict[str, Any]:
    file = Path(path, RESULT) if Path(path).is_dir() else Path(path)
    content = file.read_bytes()
    try:
        stored = json.loads(content)
        if stored["version"] <= FORMAT:
            return _decode(stored, names)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{file} is damaged, or is not a torchvi result: {error!r}") from None
    raise ValueError(
        f"{file} has format version {stored['version']}, and this torchvi reads up to {FORMAT}; "
        "upgrade torchvi"
    )


def _decode(stored: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    def tensor(value: Any) -> Tensor:
        return torch.tensor(_numbers(value), dtype=_DTYPES[stored["dtype"]], device="cpu")

    values = {name: stored[name] for name in names}
    for name in ("x", "stderr", "costs"):
        values[name] = {player: tensor(value) for player, value in stored[name].items()}
    for name in ("prices", "prices_stderr"):
        values[name] = None if stored[name] is None else tensor(stored[name])
    values["residual"], values["error"] = float(stored["residual"]), float(stored["error"])
    values["history"] = {name: _numbers(series) for name, series in stored["history"].items()}
    return values
