"""Which devices there are, and what they can compute."""

import os

import torch
from torch import Tensor


def available(name: torch.device | str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise ValueError(f"{name!r} is not a device; try 'cpu', 'cuda' or 'mps'") from None
    if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
        # Under torchrun each process has its own, unless the program has chosen one.
        chosen = torch.cuda.is_initialized() and torch.cuda.current_device()
        device = torch.device("cuda", chosen or int(os.environ["LOCAL_RANK"]))
    if device.type not in ("cpu", "meta"):
        module = getattr(torch, device.type, None)
        count = module.device_count() if module is not None and module.is_available() else 0
        if (device.index or 0) >= count:
            raise ValueError(
                f"the device {str(device)!r} is not available: torch {torch.__version__} finds "
                f"{count} {device.type} device(s) here; pass device='cpu'"
            )
    return device


def widest(like: Tensor) -> Tensor:
    """An empty tensor on the device of `like`, in float64 where the device has it."""
    return like.new_empty(0, dtype=torch.float32 if like.is_mps else torch.float64)
