"""Checkpoints: plain data that `torch.load(path, weights_only=True)` opens."""

import io
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._mcp.tree import ScenarioTree
from .._methods.base import Method
from .._runtime.events import event_sizes
from .._runtime.files import write_atomically
from .._runtime.limits import check_room, is_out_of_memory
from .._solve.history import History
from .._solve.loop import Observer
from .identity import difference
from .migration import comparable, go_on_from_point, is_of_another_engine

FORMAT = 7
_KEYS = {"game", "options", "budget", "ranks", "history", "evaluations", "events"}
# Version 1 stored an optimizer's NumPy numbers as they were.
_NUMPY_SCALARS: list[Any] = [
    np.float64().__reduce__()[0],
    np.dtype,
    *(type(np.dtype(kind)) for kind in ("float64", "float32", "int64", "int32", "bool")),
]


def _on(device: torch.device | str, value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(device)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return {name: _on(device, part) for name, part in value.items()}
    if isinstance(value, tuple | list):
        return type(value)(_on(device, part) for part in value)
    return value


def _load(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        check_room(f"opening {path}", sum(entry.file_size for entry in archive.infolist()))
        # torch.load does not look at the checksums.
        if archive.testzip() is not None:
            raise ValueError("a checksum is wrong")
    with torch.serialization.safe_globals(_NUMPY_SCALARS):
        return torch.load(path, map_location="cpu", weights_only=True)


def options_in(path: Path) -> dict[str, Any] | None:
    """Those of a checkpoint that opens. `read` says what is wrong with any other."""
    try:
        return dict(_load(path)["options"])
    except Exception:
        return None


def read(path: Path, identity: dict[str, Any], tree: ScenarioTree | None) -> dict[str, Any] | None:
    """The checkpoint, if there is one. It must belong to the solve with this identity."""
    if not path.exists():
        return None
    remedy = "It was left as it is; to start afresh, run without resume or in another logdir."
    try:
        saved = _load(path)
        newer = saved["version"] > FORMAT
        if not newer and _KEYS - saved.keys():
            raise ValueError("parts are missing")
    except Exception as error:
        if is_out_of_memory(error):
            raise
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"the checkpoint {path} is truncated or damaged ({cause}). {remedy}"
        ) from None
    if newer:
        raise ValueError(
            f"the checkpoint {path} has the newer format version {saved['version']}, and this "
            f"torchvi reads up to {FORMAT}; upgrade torchvi"
        )
    # Before version 5, TensorBoard's axis was always the steps.
    saved["options"].setdefault("log_by", "steps")
    if mismatch := difference(*comparable(saved, identity, tree)):
        raise ValueError(f"the checkpoint {path} {mismatch}. {remedy}")
    return saved


def write(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(path, buffer.getvalue())


def restore(saved: dict[str, Any], method: Method, history: History) -> None:
    problem = method.problem
    state = _on(problem.like.device, saved["ranks"][problem.team.rank])
    if is_of_another_engine(saved["version"], state, method):
        go_on_from_point(saved, state, method)
    else:
        method.load_state_dict(state)
    history.load_state_dict(saved["history"])
    problem.work.reset(saved["evaluations"])
    if saved["budget"] != method.budget.stored():
        method.reopen()


class Checkpoints(Observer):
    def __init__(self, path: Path, fixed: dict[str, Any], history: History, every: float) -> None:
        """`fixed` has the keys that stay the same throughout a call of `solve`."""
        self._path = path
        self._fixed = fixed
        self._history = history
        self._every = every
        self._due = every

    def save(self, method: Method) -> None:
        team = method.problem.team
        ranks = team.collect(_on("cpu", method.state_dict()))
        if team.rank == 0:
            content = {
                "version": FORMAT,
                **self._fixed,
                "budget": method.budget.stored(),
                "ranks": ranks,
                "history": self._history.state_dict(),
                "evaluations": method.problem.work.evaluations,
                "events": event_sizes(self._path.parent),
            }
            write(self._path, content)

    def advanced(self, method: Method, seconds: float) -> None:
        if seconds >= self._due:
            began = time.monotonic()
            self.save(method)
            (spent,) = method.problem.team.agree([time.monotonic() - began])
            self._due = seconds + spent + self._every if self._every else 0.0

    def stopped(self, method: Method) -> None:
        self.save(method)
