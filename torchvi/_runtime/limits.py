"""The largest input that torchvi takes. docs/limits.md states these."""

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
_FAILED_ALLOCATIONS = (
    "malloc fails",
    "not enough memory",
    "out of memory",
    "can't allocate memory",
)


def check_room(what: str, needed: float) -> None:
    if needed > _BLOCK and needed > (free := free_bytes(torch.device("cpu"))):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free"
        )


@contextmanager
def short_of_memory(what: str) -> Iterator[None]:
    """Gives a failed allocation its cause. SuperLU and torch report theirs as RuntimeErrors."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        text = str(error).lower()
        if isinstance(error, RuntimeError) and not any(
            sign in text for sign in _FAILED_ALLOCATIONS
        ):
            raise
        if isinstance(error, torch.OutOfMemoryError) or " gb " in text:  # it has its cause already
            raise
        free = free_bytes(torch.device("cpu"))
        raise MemoryError(
            f"{what} ran out of memory, of which {free / 1e9:,.1f} GB is free now; make the game "
            "smaller, or solve fewer scenarios, runs or cases at a time"
        ) from error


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
