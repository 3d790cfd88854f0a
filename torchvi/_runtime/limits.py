"""The largest input that torchvi takes. docs/limits.md states these."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from .memory import free_bytes

FILE_BYTES = 2 * 10**9
CELLS = 200_000_000
COLUMNS = 100_000
NESTING = 32
_BLOCK = 2**24
# What the libraries say in a RuntimeError or a SystemError when they get no memory.
_FAILED_ALLOCATIONS = (
    "malloc fail",  # SuperLU
    "superlu_malloc",
    "gstrf was called with invalid arguments",  # its count of the bytes it lacks has overflowed
    "amd computation -1",  # QDLDL's ordering
    "can't allocate memory",  # torch
    "could not allocate",
    "bad_alloc",
    "bad allocation",
    "not enough memory",
    "out of memory",
)


def check_room(what: str, needed: float) -> None:
    if needed > _BLOCK and needed > (free := free_bytes(torch.device("cpu"))):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free"
        )


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    text = str(error).lower()
    has_sign = any(sign in text for sign in _FAILED_ALLOCATIONS)
    return has_sign and isinstance(error, RuntimeError | SystemError)


@contextmanager
def short_of_memory(what: str) -> Iterator[None]:
    """Turns a failed allocation, which may have no text at all, into one that names `what`."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error) or _names_its_cause(error):
            raise
        free = free_bytes(torch.device("cpu"))
        left = f", of which {free / 1e9:,.1f} GB is free now" if math.isfinite(free) else ""
        named = MemoryError(
            f"{what} ran out of memory{left}; make the game smaller, or solve fewer scenarios, "
            "runs or cases at a time"
        )
        for note in getattr(error, "__notes__", []):
            named.add_note(note)
        raise named from error


def _names_its_cause(error: Exception) -> bool:
    """As torchvi's own errors do, and those of an accelerator."""
    text = str(error)
    return isinstance(error, torch.OutOfMemoryError) or " GB" in text or "ran out of" in text


def read_bytes(path: str | PathLike[str], growth: int) -> bytes:
    """`growth` is the memory that a byte of the file takes once it is parsed."""

    def check(size: int) -> None:
        if size > FILE_BYTES:
            raise ValueError(f"{path} is over the limit of {FILE_BYTES / 1e9:g} GB for a file")
        check_room(f"reading {path}", size * growth)

    check(Path(path).stat().st_size)
    blocks: list[bytes] = []
    # A pipe or a device tells no size.
    with Path(path).open("rb") as file:
        while block := file.read(_BLOCK):
            blocks.append(block)
            check(sum(map(len, blocks)))
    return b"".join(blocks)


def check_nesting(value: Any, what: str) -> None:
    level = [value]
    for _ in range(NESTING + 1):
        groups = {id(v): v for v in level if isinstance(v, dict | list | tuple)}.values()
        level = [part for v in groups for part in (v.values() if isinstance(v, dict) else v)]
        if not level:
            return
    raise ValueError(f"{what} is nested beyond the limit of {NESTING} levels")
