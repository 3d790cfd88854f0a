"""Seeded draws of noise and perturbations, on the device."""

import hashlib
import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._noise import source
from .._noise.smoothing import Smoothing
from .._runtime.team import Team
from .layout import Layout

# The noise's tensors, then the perturbation if there is one. Each is (count, runs, ...).
Draws = tuple[Tensor, ...]


def take(draws: Draws, start: int, stop: int) -> Draws:
    return tuple(leaf[start:stop] for leaf in draws)


def swapped(draws: Sequence[Tensor]) -> Draws:
    """With the runs first, as a compiled loop takes its tensors; or back again."""
    return tuple(leaf.transpose(0, 1) for leaf in draws)


def length(draws: Draws) -> int:
    return len(draws[0]) if draws else 0


class Sampler:
    """Each draw is keyed by a purpose and an index, so no draw depends on which came before."""

    def __init__(
        self,
        noise: Any,
        smoothing: Smoothing | None,
        seed: int,
        runs: int,
        team: Team,
        like: Tensor,
    ) -> None:
        self.smoothing, self.runs = smoothing, runs
        self.noisy = noise is not None or smoothing is not None
        self._noise = None if noise is None else source.sampler(noise, like)
        self._seed, self._team, self._like = seed, team, like
        parts = noise.values() if isinstance(noise, Mapping) else [noise]
        self._foreign = any(map(callable, parts))

    @contextmanager
    def seeded(self, *key: object) -> Iterator[None]:
        """Distributions take no generator, so lend them the global one and then restore it."""
        digest = hashlib.blake2b(repr((self._seed, *key)).encode(), digest_size=7).digest()
        seed, device = int.from_bytes(digest), self._like.device
        with ExitStack() as restore:
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
            if device.type not in ("cpu", "meta"):
                module = torch.get_device_module(device)
                restore.callback(module.set_rng_state, module.get_rng_state(device), device)
                module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
            if self._foreign:
                restore.callback(np.random.set_state, np.random.get_state())
                restore.callback(random.setstate, random.getstate())
                np.random.seed(seed % 2**32)
                random.seed(seed)
                restore.enter_context(device)
            yield

    def example(self) -> Any:
        """One sample, nested as the costs expect it."""
        if self._noise is None:
            return None
        with self.seeded("example"):
            drawn = self._noise(1)
        return source.rebuild(drawn, (leaf[0] for leaf in source.leaves(drawn)))

    def specimen(self) -> list[Tensor]:
        """Samples that tell one noise from another. A user's function is not called for them."""
        if self._noise is None or self._foreign:
            return []
        with self.seeded("specimen"):
            return source.leaves(self._noise(32))

    def draw(self, layout: Layout, count: int, *key: object) -> Draws:
        leaves = []
        stream = self._team.rank if self._team.split in ("samples", "runs") else 0
        with self.seeded(stream, *key):
            if self._noise is not None:
                drawn = source.leaves(self._noise(count * self.runs))
                leaves = [leaf.unflatten(0, (count, self.runs)) for leaf in drawn]
            if self.smoothing is not None:
                leaves.append(self._perturbation(self.smoothing, layout, count))
        return tuple(leaves)

    def _perturbation(self, smoothing: Smoothing, layout: Layout, count: int) -> Tensor:
        parts = [
            smoothing._draw(count, b.members, b.size, self.runs, self._like.device).flatten(1, 2)
            for b in layout.players
        ]
        if layout.prices:
            parts.append(parts[0].new_zeros(count, layout.prices, self.runs))
        # The runs stay innermost in memory, where compiled code vectorises over them.
        return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).mT

    def uniform(self, shape: tuple[int, ...], *key: object) -> Tensor:
        """Numbers in [−1, 1] for probing the map. They are the same on every rank."""
        with self.seeded(*key):
            numbers = torch.empty(shape, dtype=torch.float32, device=self._like.device)
            return numbers.uniform_(-1, 1).to(self._like.dtype)
