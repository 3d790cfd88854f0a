"""Watches one evaluation of the user's functions, to learn its size and its identity."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._noise.nested import leaves
from .modules import unpacking


class Recorder(TorchFunctionMode):
    """Two equal `trace`s ran the same operations on the same numbers and captured tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.trace: list[tuple[object, ...]] = []
        self.operations = 0
        self.elements = 0
        # Holding a tensor keeps its id from being reused.
        self.captured: list[Tensor] = []
        self._known: dict[int, tuple[int, Tensor]] = {}

    def know(self, *values: Any) -> None:
        for value in leaves(values):
            if isinstance(value, Tensor):
                self._known.setdefault(id(value), (len(self._known), value))

    @property
    def names(self) -> set[str]:
        """Of the functions that were called, without underscores at their ends."""
        return self.names_since(0)

    def names_since(self, calls: int) -> set[str]:
        return {str(call[0]).rpartition(".")[2].strip("_") for call in self.trace[calls:]}

    def forget_intermediates(self) -> None:
        self._known.clear()

    def _token(self, value: Any) -> object:
        if isinstance(value, Tensor):
            if id(value) in self._known:
                return self._known[id(value)][0]
            self.captured.append(value)
            return ("captured", id(value), value.shape, value.dtype, value.device)
        if isinstance(value, slice):
            return tuple(map(self._token, (value.start, value.stop, value.step)))
        return value.tobytes() if isinstance(value, np.ndarray) else repr(value)

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        made = [value for value in leaves(result) if isinstance(value, Tensor)]
        if made or result is None:
            name = getattr(func, "__qualname__", None) or repr(func)
            self.trace.append((name, *(kwargs or ()), *map(self._token, leaves([args, kwargs]))))
            self.operations += 1
            # A network's weights are cut up once, however many samples pass through it.
            self.elements += 0 if unpacking() else sum(value.numel() for value in made)
            self.know(made)
        return result
