"""Keeps the caller's torch modes, which trade gradients or digits for speed, out of a solve."""

import threading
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


class _FullPrecision:
    """These settings belong to the process, so the last solve to leave restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        backends: Any = torch.backends
        with self._lock:
            self._inside += 1
            for part in (backends.cuda.matmul, backends.mkldnn.matmul):
                if (before := part.fp32_precision) not in ("ieee", "none"):
                    self._restore.callback(setattr, part, "fp32_precision", before)
                    part.fp32_precision = "ieee"

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore.close()


# Matrix products in TF32 or bfloat16 have three digits, and a certificate counts on seven.
full_precision = _FullPrecision()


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
