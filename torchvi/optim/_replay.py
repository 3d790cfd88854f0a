"""Has a closure draw the same sample twice, by rewinding the generators that it can reach."""

import gc
import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch


@dataclass(frozen=True)
class SearchSettings:
    # A closure's own generators are sought among so many objects, and so many parts of each.
    objects: int = 20_000
    parts: int = 200


SETTINGS = SearchSettings()
_Access = tuple[Callable[[], Any], Callable[[Any], Any]]


class Generators:
    """The global generators of torch, NumPy and Python, and those that `closure` refers to.

    Noise from elsewhere, as from an iterator over data, is not repeated. The estimator measures
    how much of that there is, and takes wider chords and more samples for it.
    """

    def __init__(self, closure: Callable[[], Any], devices: Iterable[torch.device]) -> None:
        self._accesses: list[_Access] = [
            (torch.get_rng_state, torch.set_rng_state),
            (np.random.get_state, np.random.set_state),
            (random.getstate, random.setstate),
        ]
        for device in set(devices):
            if device.type != "cpu":
                module = torch.get_device_module(device)
                read = partial(module.get_rng_state, device)
                self._accesses.append((read, partial(module.set_rng_state, device=device)))
        self._accesses += filter(None, map(_access, _reachable(closure)))

    def states(self) -> list[Any]:
        return [read() for read, _ in self._accesses]

    def rewind(self, states: list[Any]) -> None:
        for (_, write), state in zip(self._accesses, states, strict=True):
            write(state)


def _access(thing: Any) -> _Access | None:
    kind = type(thing)
    if issubclass(kind, torch.Generator | np.random.RandomState):
        return thing.get_state, thing.set_state
    if issubclass(kind, np.random.Generator):
        bits = thing.bit_generator
        return partial(getattr, bits, "state"), partial(setattr, bits, "state")
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return thing.getstate, thing.setstate
    return None


def _reachable(root: Any) -> Iterator[Any]:
    """The objects that `root` refers to, nearest first."""
    seen = {id(root): root}
    queue = deque([root])
    while queue and len(seen) < SETTINGS.objects:
        thing = queue.popleft()
        yield thing
        for part in islice(_parts(thing), SETTINGS.parts):
            if id(part) not in seen:
                seen[id(part)] = part
                queue.append(part)


def _parts(thing: Any) -> list[Any]:
    """Of a function's globals only those that it names, or the search would cover the process."""
    if issubclass(type(thing), ModuleType | type):
        return []
    if type(thing) is not FunctionType:
        return gc.get_referents(thing)
    named = [thing.__globals__.get(name) for name in _names(thing.__code__)]
    return [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, *named]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
