"""Numbers that follow a point's dtype and device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def exact(values: Any, name: str = "values") -> Tensor:
    """Copy `values` to the CPU in float64, which holds every supported dtype exactly."""
    if isinstance(values, Tensor):
        return values.detach().cpu().to(torch.float64, copy=True)
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {values!r}") from None


class Constant:
    """Fixed numbers for a cost that should work in any dtype and on any device.

    `like(x)` converts from full precision once and remembers the result.

    >>> rate = Constant([0.1, 0.2])
    >>> rate.like(torch.zeros(2, dtype=torch.float64)).tolist()
    [0.1, 0.2]
    """

    def __init__(self, values: Any) -> None:
        self._exact = exact(values)
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        """The numbers in the dtype of `x`, on its device."""
        key = (x.dtype, x.device)
        if key not in self._copies:
            self._copies[key] = self._exact.to(x.dtype).to(x.device)
        return self._copies[key]

    def __getstate__(self) -> dict[str, Any]:
        return {"_exact": self._exact, "_copies": {}}
