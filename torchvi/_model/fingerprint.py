"""Tells whether the user's functions still are what they were, by watching one call of them.

They are if they make the same calls of torch, on the same numbers, and on captured tensors that
have the same values. Unlike a comparison of their results, this misses no change that shows only at
some other point.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PLAIN = frozenset((int, float, bool, str, type(None), type(...), torch.dtype, torch.device))


class _Watch(TorchFunctionMode):
    """`calls` names each tensor by the order in which it was first seen."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.calls: list[Any] = []
        self.captured: list[Tensor] = []
        # Holding a tensor keeps its id from being reused.
        self._seen = list(inputs)
        self._numbers = {id(tensor): number for number, tensor in enumerate(inputs)}

    def _see(self, tensor: Tensor) -> int:
        number = self._numbers[id(tensor)] = len(self._seen)
        self._seen.append(tensor)
        return number

    def _token(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            number = self._numbers.get(id(value))
            if number is None:
                self.captured.append(value)
                number = self._see(value)
            return number
        kind = type(value)
        if kind in _PLAIN:
            return kind, value if value == value else "nan"
        if isinstance(value, tuple | list):
            return [*map(self._token, value)]
        if isinstance(value, slice):
            return kind, self._token((value.start, value.stop, value.step))
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, value.tobytes()
        return repr(value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = [func, *map(self._token, args)]
        if kwargs:
            call += [(name, self._token(value)) for name, value in kwargs.items()]
        self.calls.append(call)
        result = func(*args, **kwargs) if kwargs else func(*args)
        if isinstance(result, Tensor):
            self._see(result)
        elif isinstance(result, tuple | list):
            for part in result:
                if isinstance(part, Tensor):
                    self._see(part)
        return result


class Fingerprint:
    """Of `function`, which calls the user's on the `inputs`. Their values are no part of it.

    `held` are further tensors that must keep their values.
    """

    def __init__(
        self, function: Callable[[], Any], inputs: Sequence[Tensor], held: Sequence[Tensor]
    ) -> None:
        watch = _watched(function, inputs)
        self._calls = watch.calls
        self._tensors = [*watch.captured, *held]
        self._values = [tensor.detach().clone() for tensor in self._tensors]
        self._are_learned = [tensor.requires_grad for tensor in self._tensors]

    def matches(
        self, function: Callable[[], Any], inputs: Sequence[Tensor], held: Sequence[Tensor]
    ) -> bool:
        watch = _watched(function, inputs)
        tensors = [*watch.captured, *held]
        if watch.calls != self._calls or len(tensors) != len(self._tensors):
            return False
        return all(map(_is_same, tensors, self._tensors, self._values, self._are_learned))


def _watched(function: Callable[[], Any], inputs: Sequence[Tensor]) -> _Watch:
    with _Watch(inputs) as watch:
        function()
    return watch  # type: ignore[no-any-return]


def _is_same(new: Tensor, old: Tensor, value: Tensor, is_learned: bool) -> bool:
    """A graph holds on to the `old` tensor, so it must keep its value and get the gradients."""
    if new.requires_grad != is_learned or (is_learned and new is not old):
        return False
    return _has_value(new, value) and (new is old or _has_value(old, value))


def _has_value(tensor: Tensor, value: Tensor) -> bool:
    if (tensor.dtype, tensor.layout, tensor.device) != (value.dtype, value.layout, value.device):
        return False
    if tensor.layout != torch.strided:
        first, second = (each.detach().to_sparse().coalesce() for each in (tensor, value))
        return first.indices().equal(second.indices()) and first.values().equal(second.values())
    if tensor.equal(value):
        return True
    return tensor.shape == value.shape and tensor.allclose(value, 0, 0, equal_nan=True)
