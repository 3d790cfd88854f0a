"""Every kind of noise behind one interface."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from .scenarios import Scenarios

Sampler = Callable[[int], Any]


def check(noise: Any) -> None:
    if isinstance(noise, Mapping) and noise:
        for part in noise.values():
            check(part)
    elif isinstance(noise, type) or not (
        isinstance(noise, Distribution | Scenarios) or callable(noise)
    ):
        raise TypeError(
            "noise must be a torch.distributions object, Scenarios, a function that returns "
            f"`count` samples, or a dict of these; got {noise!r}"
        )


def sampler(noise: Any, like: Tensor) -> Sampler:
    """A function that draws `count` samples from torch's generator, placed as `like` is."""
    if isinstance(noise, Mapping):
        parts = {name: sampler(part, like) for name, part in noise.items()}
        return lambda count: {name: part(count) for name, part in parts.items()}
    if isinstance(noise, Scenarios):
        return noise._sampler(like)
    if isinstance(noise, Distribution):
        moved = _moved(noise, like, {})
        return lambda count: _placed(moved.sample((count,)), like)
    return lambda count: _from_function(noise, count, like)


def wants_gradient(noise: Any) -> bool:
    """Whether a distribution has a parameter that requires a gradient."""
    if isinstance(noise, Distribution):
        noise = vars(noise)
    if isinstance(noise, Mapping):
        return any(map(wants_gradient, noise.values()))
    return isinstance(noise, Tensor) and noise.requires_grad


def leaves(sample: Any) -> list[Any]:
    if isinstance(sample, Mapping):
        sample = list(sample.values())
    if isinstance(sample, tuple | list):
        return [leaf for part in sample for leaf in leaves(part)]
    return [sample]


def rebuild(model: Any, values: Iterator[Any]) -> Any:
    """The inverse of `leaves`, for samples nested as `model` is."""
    if isinstance(model, Mapping):
        return {name: rebuild(part, values) for name, part in model.items()}
    if isinstance(model, tuple | list):
        parts = [rebuild(part, values) for part in model]
        return model._make(parts) if hasattr(model, "_make") else type(model)(parts)
    return next(values)


def _placed(value: Any, like: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        value = torch.as_tensor(np.asarray(value))
    return (value.to(like.dtype) if value.is_floating_point() else value).detach().to(like.device)


def _moved(value: Any, like: Tensor, seen: dict[int, Any]) -> Any:
    """Distributions have no `to`, so copy one with its tensors replaced."""
    if isinstance(value, Tensor):
        return _placed(value, like)
    if isinstance(value, list):
        return [_moved(part, like, seen) for part in value]
    if not isinstance(value, Distribution | Transform):
        return value
    if id(value) not in seen:
        seen[id(value)] = twin = copy.copy(value)
        vars(twin).update({name: _moved(part, like, seen) for name, part in vars(twin).items()})
    return seen[id(value)]


def _takes_count(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(1)
    except TypeError:
        return False
    except ValueError:  # built-in functions have no signature
        pass
    return True


def _from_function(function: Callable[..., Any], count: int, like: Tensor) -> Any:
    if not _takes_count(function):
        if count >= 10_000:
            warnings.warn(
                "a noise function without an argument is called once for each sample, which is "
                "slow; let it take `count` and return that many along the first axis",
                stacklevel=1,
            )
        samples = [function() for _ in range(count)]
        columns = zip(*map(leaves, samples), strict=True)
        stacked = (torch.stack([_placed(value, like) for value in column]) for column in columns)
        return rebuild(samples[0], stacked)
    drawn = function(count)
    values = [_placed(value, like) for value in leaves(drawn)]
    for value in values:
        if value.shape[:1] != (count,):
            raise ValueError(
                f"the noise function was asked for {count} samples along the first axis, "
                f"but returned shape {tuple(value.shape)}"
            )
    return rebuild(drawn, iter(values))
