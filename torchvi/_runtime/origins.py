"""Finds where a result that is NaN or infinite first became so."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# The origin of a value that no operation has made.
GIVEN = "given"


def origin(function: Callable[[], object]) -> str:
    """The operation behind the last such value that `function` computes, or `GIVEN`, or ""."""
    follower = _Follower()
    # A cost may refuse to be watched, and the message must not fail for that.
    with suppress(Exception):
        with follower:
            function()
        return follower.last
    return ""


class _Follower(TorchFunctionMode):
    """Views, and what vmap wraps, share a storage, and so an origin."""

    def __init__(self) -> None:
        self.last = ""
        # The tensors are kept, so that no other gets their address.
        self._origins: dict[int, tuple[str, Tensor | float]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        given = _broken([args, [*(kwargs or {}).values()]])
        inherited = [self._origins.get(_address(value), (GIVEN,))[0] for value in given]
        output = func(*args, **(kwargs or {}))
        written = args[0] if name == "setitem" else output
        for value in _broken(written) if "empty" not in name else ():
            if isinstance(value, Tensor):
                # An infinite bound may stand beside the value that is at fault.
                made = (each for each in inherited if each != GIVEN)
                self.last = next(made, GIVEN if inherited else name)
                self._origins[_address(value)] = self.last, value
        return output


def _broken(value: object) -> Iterator[Tensor | float]:
    """The numbers and the unwrapped tensors in `value` that are not finite."""
    if isinstance(value, list | tuple):
        for part in value:
            yield from _broken(part)
    elif isinstance(value, Tensor):
        whole = torch.func.debug_unwrap(value)
        if whole.layout is torch.strided and not whole.isfinite().all():
            yield whole
    elif isinstance(value, float) and not math.isfinite(value):
        yield value


def _address(value: Tensor | float) -> int:
    return value.untyped_storage().data_ptr() if isinstance(value, Tensor) else 0
