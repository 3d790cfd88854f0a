"""Seeded draws of noise and perturbations, on the device."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._mcp.layout import Layout
from .._noise.draws import Draws
from .._noise.loader import Epochs
from .._noise.nested import leaves, rebuild
from .._noise.smoothing import Smoothing
from .._noise.source import Source
from .._runtime.randomness import lent
from .._runtime.team import Team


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
        batch: int | None = None,
    ) -> None:
        self.smoothing = smoothing
        self.runs = runs
        self.source = None if noise is None else Source(noise, like, batch)
        self.loader = None if self.source is None else self.source.loader
        # Whether the costs draw random numbers of their own, as dropout does.
        self.random_costs = False
        # Whether a batch shares one perturbation. The draws then hold seeds in place of those.
        self.shares_perturbations = False
        self._latest: tuple[int, Tensor] | None = None
        self.seed = seed
        self._team = team
        self._like = like
        self._foreign = self.source is not None and self.source.foreign
        self._stream = team.rank if team.split in ("samples", "runs") else 0

    @property
    def noisy(self) -> bool:
        return self.source is not None or self.smoothing is not None or self.random_costs

    @contextmanager
    def seeded(self, *key: object, foreign: bool = False) -> Iterator[None]:
        """Distributions take no generator, so lend them the global one and then restore it."""
        digest = hashlib.blake2b(repr((self.seed, *key)).encode(), digest_size=7).digest()
        device = self._like.device
        elsewhere = self._foreign and device != torch.get_default_device()
        with (
            lent(int.from_bytes(digest), device, foreign=foreign or self._foreign),
            device if elsewhere else nullcontext(),
        ):
            yield

    def examples(self, count: int) -> Any:
        """A batch, nested as the costs expect it."""
        if self.source is None:
            return None
        # With gradients, the source sees whether a function's samples would carry them.
        with self.seeded("example"), torch.enable_grad():
            return self.source.draw(count)

    def specimen(self) -> list[Tensor]:
        """Samples that tell one noise from another. A user's function is not called for them."""
        if self.source is None or self._foreign:
            return []
        with self.seeded("specimen"):
            return leaves(self.source.draw(32))

    def draw(self, layout: Layout, count: int, *key: object, served: Any = None) -> Draws:
        parts = []
        has_all = served is not None and self.source is not None and self.source.is_only_data
        is_random = not has_all or self.random_costs or self.smoothing is not None
        with self.seeded(self._stream, *key) if is_random else nullcontext():
            if self.source is not None:
                drawn = leaves(self.source.draw(count * self.runs, served))
                parts = [leaf.unflatten(0, (count, self.runs)) for leaf in drawn]
            if self.random_costs:
                parts.append(torch.randint(2**62, (count, self.runs), device="cpu"))
            if self.smoothing is not None and self.shares_perturbations:
                parts.append(torch.randint(1, 2**62, (count, self.runs), device="cpu"))
            elif self.smoothing is not None:
                parts.append(self._perturbations(layout, count, self.runs))
        return tuple(parts)

    def next_batch(self, layout: Layout, epochs: Sequence[Epochs], size: int, step: int) -> Draws:
        """Each run's next batch of the data, and as many draws of any other noise."""
        assert self.loader is not None
        batches = [
            each.next(self.loader.asked(size), partial(self.seeded, self._stream, "epoch", run))
            for run, each in enumerate(epochs)
        ]
        count = min(len(leaves(batch)[0]) for batch in batches)
        return self.with_batches(layout, batches, count, "batch", step)

    def with_batches(self, layout: Layout, batches: list[Any], count: int, *key: object) -> Draws:
        """`count` items of each run's batch of the data, and as many draws of any other noise."""
        if len(batches) == 1:
            return self.draw(layout, count, *key, served=batches[0])
        columns = zip(*map(leaves, batches), strict=True)
        joined = (torch.stack([v[:count] for v in column], 1).flatten(0, 1) for column in columns)
        return self.draw(layout, count, *key, served=rebuild(batches[0], joined))

    def perturbation_of(self, layout: Layout, seed: int) -> Tensor:
        """The one that a seed stands for, or zero for 0. A step asks for the same one again."""
        if not seed:
            return self._like.new_zeros(layout.size)
        if self._latest is None or self._latest[0] != seed:
            with lent(seed, self._like.device, foreign=False):
                self._latest = seed, self._perturbations(layout, 1, 1)[0, 0]
        return self._latest[1]

    def _perturbations(self, layout: Layout, count: int, runs: int) -> Tensor:
        assert self.smoothing is not None
        parts = [
            self.smoothing._draw(count, b.members, b.size, runs, self._like.device).flatten(1, 2)
            for b in layout.players
        ]
        if layout.prices:
            parts.append(parts[0].new_zeros(count, layout.prices, runs))
        # The runs stay innermost in memory, where compiled code vectorises over them.
        return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).mT

    def uniform(self, shape: tuple[int, ...], *key: object) -> Tensor:
        """Numbers in [−1, 1] for probing the map. They are the same on every rank."""
        with self.seeded(*key):
            numbers = torch.empty(shape, dtype=torch.float32, device=self._like.device)
            return numbers.uniform_(-1, 1).to(self._like.dtype)
