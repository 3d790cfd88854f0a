"""A game made ready to solve: checked, and placed on a device with its runs and seed."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._model.audit import audit_constraints, audit_player
from .._model.game import Game
from .._model.layers import has_layers
from .._model.modules import has_hidden_layers, watching
from .._model.recorder import Recorder
from .._model.variables import fit_start
from .._noise.nested import checked_merge, leaves, mapped, merged
from .._noise.smoothing import MSR, Smoothing
from .._runtime.constant import exact
from .._runtime.devices import available
from .._runtime.randomness import fingerprint
from .._runtime.team import Team
from . import shards
from .calling import BatchCaller, Caller
from .draws import Draws, Sampler
from .field import Field
from .layout import PRICES, Layout
from .lowered import Lowered
from .space import Space, own_domains
from .values import ValuesField

# Limits on one batched evaluation: its intermediate numbers, and its pairs of point and sample.
_ELEMENTS = 2**23
_PAIRS = 2**17
_COPIED = 2**19
_LARGE = 50_000
# The samples in a batch, unless the caller or a DataLoader says otherwise.
BATCH = 256
# So many weights are easily factored.
FEW_WEIGHTS = 300


def placement(
    game: Game,
    dtype: torch.dtype | None,
    device: torch.device | str | None,
    start: Mapping[str, Any] | None = None,
) -> Tensor:
    """An empty tensor with the dtype and device of the solve."""
    given = [*(each for player in game.players.values() for each in player._starts)]
    given += [
        v
        for part in (start or {}).values()
        for v in (part.values() if isinstance(part, Mapping) else [part])
    ]
    given = [torch.tensor(value) if isinstance(value, np.ndarray) else value for value in given]
    starts = [value for value in given if isinstance(value, Tensor) and value.is_floating_point()]
    if dtype is None:
        dtypes = [start.dtype for start in starts] or [torch.get_default_dtype()]
        dtype = max(dtypes, key=lambda candidate: candidate.itemsize)
        if dtype.itemsize < 4:
            raise ValueError(
                f"the start is in {dtype}, and 16-bit weights lose small steps to rounding; "
                "pass dtype=torch.float32"
            )
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
    if device is None:
        elsewhere = (start.device for start in starts if start.device.type != "cpu")
        device = next(elsewhere, torch.get_default_device())
    device = available(device)
    if device.type == "mps" and dtype == torch.float64:
        raise ValueError("the device 'mps' has no float64; pass dtype=torch.float32")
    return torch.empty(0, dtype=dtype, device=device)


class Problem:
    def __init__(
        self,
        game: Game,
        like: Tensor,
        *,
        runs: int = 1,
        seed: int = 0,
        smoothing: Smoothing | None = None,
        start: Mapping[str, Any] | None = None,
        team: Team | None = None,
        batch: int | None = None,
        by_values: bool = False,
        cases: Any = None,
    ) -> None:
        """`cases` has each run's own data along a first axis."""
        self.game, self.like, self.team = game, like, team or Team()
        self.all_runs, self.my_runs = runs, self.team.share(runs, "runs")
        self.runs = self.my_runs.stop - self.my_runs.start
        self.eps = torch.finfo(like.dtype).eps
        self.by_values, self.chooses_radius = by_values, by_values and smoothing is None
        smoothing = MSR(1.0) if self.chooses_radius else smoothing
        self.sampler = Sampler(game.noise, smoothing, seed, self.runs, self.team, like, batch)
        self.batch = batch or (self.sampler.loader and self.sampler.loader.size) or BATCH
        # The samples that check the game, and the `xi` that its costs get from them.
        examples = self.sampler.examples(self.batch if game.batched else 1)
        self.examples = [] if examples is None else leaves(examples)
        self.cases = cases = mapped(lambda leaf: leaf[self.my_runs], cases)
        sample, caller = examples, Caller(game, examples, cases)
        if game.batched:
            size = self.batch if self.examples else 1
            caller = BatchCaller(game, examples, cases, size, self.runs, like)
        else:
            sample = mapped(lambda leaf: leaf[0], examples)
        self.example = merged(checked_merge(sample, cases), mapped(lambda leaf: leaf[0], cases))
        self.recorder = Recorder()
        decisions = self.flatten(start or {}, "start")
        self.trial = trial = self.trial_point(decisions[0])
        # A lowered game has had its functions checked as the user wrote them.
        self.stages = game.stages if isinstance(game, Lowered) else None
        if isinstance(game, Lowered):
            self.layout, self.recorder = Layout(game, *game.row_counts), game.recorder
        else:
            self.layout = Layout(game, *audit_constraints(game, trial, self.recorder))
        self.space = Space(self.layout, game._joint, runs, self.team, like)
        self._audit(caller)
        self.noisy = self.sampler.noisy
        # The sizes of batches decide how often the ranks meet, so all must have the same.
        each = self.recorder.elements * self.scenarios // (caller.batch or 1)
        self.elements = int(self.team.agree([each])[0]) + 4 * self.layout.size
        # All the samples share a network's weights, unless those are perturbed.
        shared = 4 * self.layout.size * (self._has_weights and smoothing is None)
        room = max(1, min(_ELEMENTS // max(self.elements - shared, 1), _PAIRS))
        self.field = self._field(caller, self.space, self._radius(smoothing), room)
        self.field.divided = self._divided(decisions[0])
        prices = self._prices((start or {}).get(PRICES))
        self.start = self.space.project(self.space.local(torch.cat([decisions, prices], -1)))
        chosen = {*(start or {}), *(n for n, p in game.players.items() if p.start is not None)}
        self._unchosen = {name: value for name, value in trial.items() if name not in chosen}
        self.sample_size = sum(leaf[0].numel() for leaf in self.examples)
        self.sample_size += (self.layout.size if smoothing else 0) + self.sampler.random_costs

    @property
    def scenarios(self) -> int:
        """How many one evaluation of an exact game passes through."""
        return self.stages.count if self.stages else 1

    @property
    def has_own_rows(self) -> bool:
        """Whether the constraints can differ between the runs."""
        return self.all_runs > 1 and self.cases is not None and isinstance(self.game, Lowered)

    @property
    def is_large(self) -> bool:
        """Then one probe tries so many members or scenarios that fewer probes will do."""
        return self.layout.size > _LARGE

    @property
    def is_averse(self) -> bool:
        """Then `field` weighs the scenarios otherwise than the flat problem. Its costs hold."""
        return isinstance(self.game, Lowered) and bool(self.game.risks)

    def _audit(self, caller: Caller) -> None:
        """Check this rank's players, and learn which modules and generators their costs use."""
        game, device = self.game, self.like.device
        # The players whose decisions are the weights of hidden layers, or of a large noisy module.
        self.networks = {
            name
            for name, p in game.players.items()
            if p._module is not None
            and (has_hidden_layers(p._module) or (self.examples and p.shape.numel() > FEW_WEIGHTS))
        }
        names = [block.name for block, _ in self.space.owned if block.name != PRICES]
        names = [] if self.stages else names
        with self.sampler.seeded("audit", foreign=game.batched), watching() as called:
            before = fingerprint(device) if game.batched else ()
            for name in game.players if game.batched else names:
                cost = audit_player(
                    game, name, self.trial, self.example, self.recorder, by_values=self.by_values
                )
                if game.players[name].shape.numel() > FEW_WEIGHTS and has_layers(cost):
                    self.networks.add(name)
            if isinstance(caller, BatchCaller):
                after = fingerprint(device)
                caller.random, caller.foreign = after != before, after[1:] != before[1:]
                self.sampler.random_costs = caller.random
                caller.differentiates = "grad" in self.recorder.names
        self.networks = set().union(*self.team.collect(self.networks))
        self._has_weights = self.team.any(bool(called or self.networks))

    def _divided(self, start: Tensor) -> dict[str, slice]:
        shared = {
            b.name: rows
            for b, rows in self.space.owned
            if b.name != PRICES and rows.stop - rows.start < b.members
        }
        if not shared or self.stages or self.game.batched or self.by_values:
            return {}
        scales = 1 + self.sampler.uniform((2, len(start)), "shards")
        points = [self.trial, *(self.trial_point((start + 1) * scale) for scale in scales)]
        return {
            name: rows
            for name, rows in shared.items()
            if all(shards.is_divisible(self.game, name, rows, x, self.example) for x in points)
        }

    def _field(self, caller: Caller, space: Space, radius: Tensor | None, room: int) -> Field:
        if not self.by_values:
            return Field(caller, space, radius, room)
        assert self.sampler.smoothing is not None
        return ValuesField(caller, space, radius, room, self.sampler.smoothing, self.chooses_radius)

    def avoid_singular_start(self) -> None:
        """Move a default start inwards if the map is infinite there, as a root's slope is at 0."""
        if not self._unchosen:
            return
        singular = ~self.space.peak(self.field(self.start, self.example_draws())).isfinite()
        whole = self.space.gather(self.start).clone()
        for block in self.layout.players:
            if block.name in self._unchosen:
                whole[:, block.span] = self._unchosen[block.name].flatten()
        self.start = torch.where(singular, self.space.project(self.space.local(whole)), self.start)

    def first_run(self, run: int = 0) -> "Problem":
        """That run alone."""
        single, one = copy.copy(self), slice(run, run + 1)
        single.runs, single.start = 1, self.start[one]
        single.cases, single.field = (
            mapped(lambda leaf: leaf[one], self.cases),
            copy.copy(self.field),
        )
        single.field.caller = self.field.caller.of_runs(one)
        vars(single).pop("alone", None)
        return single

    @cached_property
    def alone(self) -> "Problem":
        """This rank's runs with all the players. Only a mean over samples involves other ranks."""
        if self.team.split not in ("players", "runs"):
            return self
        whole, field = copy.copy(self), self.field
        whole.team = Team()
        whole.space = Space(self.layout, self.game._joint, self.space.most_runs, Team(), self.like)
        whole.field = self._field(field.caller, whole.space, field.radius, field.room)
        whole.field.work, whole.start = field.work, self.space.gather(self.start)
        return whole

    def at_once(self, most: int, factor: int = 1) -> int:
        """How many copies of the whole batch of points to hold together."""
        return max(1, min(most, factor * _COPIED // (self.space.most_runs * self.layout.size)))

    def draw(self, count: int, *key: object) -> Draws:
        return self.sampler.draw(self.layout, count, *key) if self.noisy else ()

    def example_draws(self) -> Draws:
        """The samples that checked the game, as draws for each run."""
        parts, count = list(self.examples), len(self.examples[0]) if self.examples else 1
        if self.sampler.random_costs:
            parts.append(torch.zeros(count, dtype=torch.long, device="cpu"))
        if self.sampler.smoothing is not None:
            parts.append(self.like.new_zeros(count, self.layout.size))
        return tuple(leaf[:, None].expand(count, self.runs, *leaf.shape[1:]) for leaf in parts)

    def example_sample(self) -> Draws:
        """What the first run's costs get from those, and from its case."""
        case = (leaf[0] for leaf in self.field.caller.data)
        return (*case, *(leaf[0, 0] for leaf in self.example_draws()))

    def probe(self, count: int, *key: object) -> Tensor:
        """`count` random directions, (count, 1, n), shared by the runs."""
        return self.space.local(self.sampler.uniform((count, 1, self.layout.size), *key))

    def placed(self, values: Any) -> Tensor:
        return exact(values).to(self.like.dtype).to(self.like.device)

    def _for_runs(self, value: Any, shape: torch.Size, label: str) -> Tensor:
        fitted = fit_start(exact(value, label), torch.Size([self.all_runs, *shape]), label)
        return self.placed(fitted[self.my_runs].reshape(self.runs, shape.numel()))

    def flatten(self, start: Mapping[str, Any], label: str) -> Tensor:
        """The decisions of each run as a vector. A player that is left out is at its start."""
        parts = [
            self._for_runs(start.get(name, p._start), p._full_shape, f"{label}[{name!r}]")
            for name, p in self.game.players.items()
        ]
        return torch.cat(parts, -1)

    def _prices(self, given: Any) -> Tensor:
        prices = 0.0 if given is None or not self.layout.prices else given
        return self._for_runs(prices, torch.Size([self.layout.prices]), "the start's prices")

    def trial_point(self, start: Tensor) -> dict[str, Tensor]:
        """A feasible point near `start` with no special structure, which could hide a mistake."""
        layout, size = Layout(self.game, pinned=False), start.abs().max()
        nudge = self.sampler.uniform((layout.size,), "trial") + 1.5
        moved = start + 0.04 * nudge * torch.where(size > 0, size, 1.0)
        return layout.split(own_domains(layout)._project(moved))

    def _radius(self, smoothing: Smoothing | None) -> Tensor | None:
        if smoothing is None:
            return None
        blocks = self.layout.players
        radii = smoothing._radii({block.name: block.members for block in blocks})
        sizes = torch.cat([torch.full((b.members,), b.size, device="cpu") for b in blocks])
        return self.placed(self.layout.padded(radii.repeat_interleave(sizes)))
