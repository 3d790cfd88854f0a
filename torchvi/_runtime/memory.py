"""How much memory a solve can still get."""

import ctypes
import math
import re
from contextlib import suppress
from pathlib import Path

import torch

# The lengths of vectors from which to save memory, and from which to keep freed pages.
_TIGHT = 2**20
_WORTH_KEEPING = 2**13
# Bytes, just under the largest block that glibc will keep in its heap.
_LARGEST_IN_HEAP = 31 * 2**20
# A control group's limit and its use, in versions 2 and 1.
_GROUPS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    (
        "/sys/fs/cgroup/memory/memory.limit_in_bytes",
        "/sys/fs/cgroup/memory/memory.stat",
        "total_rss",
    ),
)


def _number(path: str, label: str = "") -> float:
    """The number after `label` in a file, or NaN."""
    with suppress(OSError):
        if found := re.search(rf"^{label}:?\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return float(found[1])
    return math.nan


def free_bytes(device: torch.device) -> float:
    """Infinite where the system does not say. On the CPU, Linux does."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return math.inf
    known = [
        1024 * (_number("/proc/meminfo", "MemAvailable") + _number("/proc/meminfo", "SwapFree"))
    ]
    known += [_number(limit) - _number(use, label) for limit, use, label in _GROUPS]
    for limit, use in (("Max address space", "VmSize"), ("Max data size", "VmData")):
        known.append(_number("/proc/self/limits", limit) - 1024 * _number("/proc/self/status", use))
    return min((value for value in known if not math.isnan(value)), default=math.inf)


def is_tight(numbers: int) -> bool:
    """Whether vectors of this size are so large that it pays to spend time on saving memory."""
    return numbers > _TIGHT


def prepare(numbers: int) -> None:
    """Before steps on vectors of this size, have the heap keep the pages that they free.

    glibc returns freed pages to the system, which must then clear them again, until it has seen a
    large block come and go. This one is never touched, and so costs nothing.
    """
    if numbers > _WORTH_KEEPING:
        torch.empty(_LARGEST_IN_HEAP, dtype=torch.uint8, device="cpu")


def release(numbers: int) -> None:
    """Between steps on vectors of this size, give the heap's holes back to the system.

    glibc keeps blocks of up to 32 MB in its heap, where torch's aligned ones leave many holes.
    """
    if is_tight(numbers):
        with suppress(OSError, AttributeError):
            ctypes.CDLL("libc.so.6").malloc_trim(0)
