"""Keeps the caller's torch modes, which trade gradients or digits for speed, out of a solve."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


@contextmanager
def ordinary(device: torch.device) -> Iterator[None]:
    """No inference mode, no autocast, and gradients only where they are asked for."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as modes:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                modes.enter_context(torch.autocast(kind, enabled=False))
        yield


def is_about_inference(error: BaseException | None) -> bool:
    return error is not None and (
        "inference tensor" in str(error).lower() or is_about_inference(error.__cause__)
    )


def _thawed(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_thawed, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


class Thawing(TorchFunctionMode):
    """Copies the tensors that were made in inference mode, since autograd cannot keep those."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        return func(*_thawed(args), **{k: _thawed(v) for k, v in (kwargs or {}).items()})
