"""Tells whether the user's Python does anything but call torch, and so may be skipped."""

import dis
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

from torch import Tensor

_EFFECTS = ("STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_", "RAISE_")
_HARMLESS = {
    *(f"dict.{name}" for name in ("get", "items", "keys", "values")),
    *("abs", "all", "any", "divmod", "isinstance", "len", "max", "min", "pow", "sorted", "sum"),
}
_LEAKS = {"numpy", "tolist", "data_ptr", "untyped_storage"}


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_users(frame: FrameType | None) -> bool:
    package = "torch" if frame is None else _package(frame)
    generated = package.startswith("namedtuple_")
    return not (generated or package in ("torch", "torchvi") or package in sys.stdlib_module_names)


@lru_cache(maxsize=256)
def _has_effects(code: CodeType) -> bool:
    return any(
        step.opname.startswith(_EFFECTS)
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in dis.get_instructions(code)
    )


def _is_harmless(builtin: Any) -> bool:
    owner = getattr(builtin, "__self__", None)
    if isinstance(owner, Tensor):
        return builtin.__name__ not in _LEAKS
    module = getattr(builtin, "__module__", None) or type(owner).__module__
    return module.partition(".")[0] in ("torch", "math") or builtin.__qualname__ in _HARMLESS


@contextmanager
def side_effects() -> Iterator[list[str]]:
    """Collects the names of what might count, print, wait, raise or read the outside world."""
    found: list[str] = []

    def watch(frame: FrameType, event: str, argument: Any) -> None:
        if event == "call" and _is_users(frame):
            suspect = _has_effects(frame.f_code)
        elif event == "call":
            suspect = _package(frame) in sys.stdlib_module_names and _is_users(frame.f_back)
        else:
            suspect = event == "c_call" and _is_users(frame) and not _is_harmless(argument)
        if suspect:
            found.append(frame.f_code.co_name)

    if sys.getprofile() is not None:
        yield ["a profiler"]
        return
    sys.setprofile(watch)
    try:
        yield found
    finally:
        sys.setprofile(None)
