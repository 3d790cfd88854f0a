"""The binary file beside a result's JSON, which holds its large tensors.

Its name has a digest of its content. So a new one never replaces the one that the present JSON
refers to, and replacing the JSON changes both at once.
"""

import hashlib
import io
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._runtime.files import write_atomically
from .._runtime.limits import check_room, read_bytes

# The keys and indices that lead to a value of the JSON.
Place = tuple[str | int, ...]
_DIGITS = 16
# The bytes, the tensors, and the modules that are made of them.
_GROWTH = 4
# A tensor is stored as runs of equal values if those are at least so long on average.
_RUN_LENGTH = 8
_BITS = {torch.float32: torch.int32, torch.float64: torch.int64}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


def write(path: Path, tensors: dict[Place, Tensor]) -> str:
    """Beside the JSON file `path`. Gives its name."""
    buffer = io.BytesIO()
    torch.save([{"place": list(at), **_packed(tensor)} for at, tensor in tensors.items()], buffer)
    content = buffer.getvalue()
    name = f"{path.name}.{_digest(content)}.pt"
    write_atomically(path.with_name(name), content)
    return name


def _packed(tensor: Tensor) -> dict[str, Any]:
    """The standard errors of a network's weights are all alike, and so take no room."""
    # A view would be saved with all that it is a part of.
    tensor = tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
    if tensor.dtype in _BITS:
        bits = tensor.flatten().view(_BITS[tensor.dtype])
        values, counts = bits.unique_consecutive(return_counts=True)
        if _RUN_LENGTH * len(values) < len(bits):
            values = values.view(tensor.dtype).clone()
            return {"values": values, "counts": counts.clone(), "shape": list(tensor.shape)}
    return {"values": tensor}


def remove_others(path: Path, kept: str | None) -> None:
    """Those of earlier results under this name. One that cannot be removed does no harm."""
    pattern = re.compile(rf"{re.escape(path.name)}\.[0-9a-f]{{{_DIGITS}}}\.pt(\.partial)?")
    with suppress(OSError):
        for other in path.parent.iterdir():
            if other.name != kept and pattern.fullmatch(other.name):
                other.unlink()


def read(path: Path, name: str) -> dict[Place, Tensor]:
    """The tensors of the JSON file `path`, which refers to them by this name."""
    file = path.with_name(Path(name).name)
    if not file.is_file():
        raise FileNotFoundError(
            f"{path} keeps its weights and other large tensors in {file}, which is missing; "
            "copy or move the two files together"
        )
    content = read_bytes(file, _GROWTH)
    if not file.name.endswith(f".{_digest(content)}.pt"):
        raise ValueError(f"its tensors in {file.name} are truncated or changed")
    entries = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    return {tuple(entry["place"]): _unpacked(entry, file) for entry in entries}


def _unpacked(entry: dict[str, Any], file: Path) -> Tensor:
    values: Tensor = entry["values"]
    if "counts" not in entry:
        return values
    check_room(f"reading {file}", int(entry["counts"].sum()) * values.element_size())
    return values.repeat_interleave(entry["counts"]).reshape(entry["shape"])
