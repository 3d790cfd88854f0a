"""Networks as players."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

_calling: ContextVar[bool] = ContextVar("calling_a_module", default=False)


def inside_module() -> bool:
    """Whether the present torch call comes from a network, whose kinks are its activations."""
    return _calling.get()


def with_weights(module: nn.Module, weights: Tensor) -> Callable[..., Any]:
    """`module` as a function whose parameters come from the vector `weights`.

    That is the decision of a `Player` with `start=module`. The module itself does not change.

    >>> with_weights(nn.Linear(1, 1), torch.tensor([2.0, 1.0]))(torch.tensor([3.0])).tolist()
    [7.0]
    """
    shapes = {name: parameter.shape for name, parameter in module.named_parameters()}
    sizes = [shape.numel() for shape in shapes.values()]
    if weights.shape != (sum(sizes),):
        raise ValueError(
            f"this module needs a vector of {sum(sizes)} weights, got shape {tuple(weights.shape)}"
        )
    parts = zip(shapes.items(), weights.split(sizes), strict=True)
    named = {name: part.reshape(shape) for (name, shape), part in parts}

    def call(*args: Any, **kwargs: Any) -> Any:
        token = _calling.set(True)
        try:
            return torch.func.functional_call(module, named, args, kwargs)
        finally:
            _calling.reset(token)

    return call
