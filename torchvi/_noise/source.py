"""Every kind of noise behind one interface."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from .._runtime.limits import check_nesting
from . import loader
from .nested import leaves, placed, rebuild
from .scenarios import Scenarios


def check(noise: Any) -> None:
    check_nesting(noise, "the noise")
    if isinstance(noise, Mapping) and noise:
        for part in noise.values():
            check(part)
    elif isinstance(noise, type) or not (
        isinstance(noise, Distribution | Scenarios | loader.KINDS) or callable(noise)
    ):
        raise TypeError(
            "noise must be a torch.distributions object, Scenarios, a Dataset, a DataLoader, a "
            f"function that returns `count` samples, or a dict of these; got {noise!r}"
        )


class Source:
    """Draws from torch's generator, placed as `like` is. `batch` is the caller's size of one."""

    def __init__(self, noise: Any, like: Tensor, batch: int | None) -> None:
        self._like = like
        self._batch = batch
        # The first data in the noise, whose epochs the steps follow.
        self.loader: loader.Loader | None = None
        # Whether the user's code runs, which may use other generators than torch's.
        self.foreign = False
        self.wants_gradient = False
        self._parts = [self._part(part) for part in parts_of_noise(noise)]
        self._names = noise
        self.is_only_data = self._parts == [self.loader]
        # The part whose items can be gone through: the loader, or else the first `Scenarios`.
        self._data: Callable[[int], Any] | None = self.loader
        self._table: Scenarios | None = None
        for given, part in zip(parts_of_noise(noise), self._parts, strict=True):
            if self._data is None and isinstance(given, Scenarios):
                self._table = given
                self._data = part

    def every_item(self, most: int, size: int) -> Iterator[Any] | None:
        """All the data in batches of up to `size`, if there is such, and `most` items cover it."""
        if self._table is not None:
            return self._table._every_item(self._like, most, size)
        return None if self.loader is None else self.loader.every_item(most, size)

    def _part(self, noise: Any) -> Callable[[int], Any]:
        if isinstance(noise, Scenarios):
            self.wants_gradient |= noise._wants_gradient
            return noise._sampler(self._like)
        if isinstance(noise, Distribution):
            moved = self._moved(noise, {})
            return lambda count: placed(moved.sample((count,)), self._like)
        self.foreign = True
        if isinstance(noise, loader.KINDS):
            data = loader.Loader(noise, self._batch, self._like)
            self.loader = self.loader or data
            return data
        return lambda count: _from_function(noise, count, self._like)

    def draw(self, count: int, served: Any = None) -> Any:
        """`served` are items that stand in for the data's random ones."""
        drawn = [
            served if part is self._data and served is not None else part(count)
            for part in self._parts
        ]
        sample = _nested_as(self._names, iter(drawn))
        self.wants_gradient |= any(leaf.requires_grad for leaf in leaves(sample))
        return rebuild(sample, (leaf.detach() for leaf in leaves(sample)))

    def _moved(self, value: Any, seen: dict[int, Any]) -> Any:
        """Distributions have no `to`, so copy one with its tensors replaced."""
        if isinstance(value, Tensor):
            self.wants_gradient |= value.requires_grad
            return placed(value.detach(), self._like)
        if type(value) in (list, tuple):
            return type(value)(self._moved(part, seen) for part in value)
        if not isinstance(value, Distribution | Transform):
            return value
        if id(value) not in seen:
            # copy.copy would drop a transform's link to its inverse.
            seen[id(value)] = twin = object.__new__(type(value))
            vars(twin).update({name: self._moved(v, seen) for name, v in vars(value).items()})
        return seen[id(value)]


def parts_of_noise(noise: Any) -> list[Any]:
    if isinstance(noise, Mapping):
        return [leaf for part in noise.values() for leaf in parts_of_noise(part)]
    return [noise]


def keeping(noise: Any, columns: Sequence[Tensor]) -> Any:
    """The same noise, in which these columns of its `Scenarios` are not rounded."""
    parts = (p._keeping(columns) if isinstance(p, Scenarios) else p for p in parts_of_noise(noise))
    return _nested_as(noise, parts)


def _nested_as(noise: Any, drawn: Any) -> Any:
    if isinstance(noise, Mapping):
        return {name: _nested_as(part, drawn) for name, part in noise.items()}
    return next(drawn)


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
        stacked = (torch.stack([placed(value, like) for value in column]) for column in columns)
        return rebuild(samples[0], stacked)
    drawn = function(count)
    check_nesting(drawn, "a sample of the noise")
    values = [placed(value, like) for value in leaves(drawn)]
    for value in values:
        if value.shape[:1] != (count,):
            raise ValueError(
                f"the noise function was asked for {count} samples along the first axis, "
                f"but returned shape {tuple(value.shape)}"
            )
    return rebuild(drawn, iter(values))
