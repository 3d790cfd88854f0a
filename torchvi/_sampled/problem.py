"""A game made ready to solve: checked, and placed on a device with its runs and seed."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._mcp.constraints import NamedConstraint, constraints_of
from .._mcp.formulation import Formulation
from .._mcp.layout import PRICES
from .._mcp.placement import Placement
from .._model.audit import audit_constraints, audit_players
from .._model.calling import BatchCaller, Caller
from .._model.game import Game
from .._model.layers import has_layers
from .._model.modules import has_hidden_layers, watching
from .._model.recorder import Recorder
from .._model.variables import fit_start
from .._noise.draws import Draws
from .._noise.nested import checked_merge, leaves, mapped, merged
from .._noise.smoothing import MSR, Smoothing
from .._runtime.constant import exact
from .._runtime.devices import available
from .._runtime.randomness import fingerprint
from .._runtime.team import Team
from .._runtime.work import Work
from .._sets.hollows import is_hollow
from . import shards
from .losses import LossesOracle
from .oracle import Oracle
from .sampler import Sampler
from .space import Space, own_domains
from .values import ValuesOracle


@dataclass(frozen=True)
class ProblemSettings:
    # Limits on one batched evaluation: its intermediate numbers, and its pairs of point and sample.
    elements: int = 2**23
    pairs: int = 2**17
    # So many numbers may be held in copies of the runs' points.
    copied: int = 2**19
    # With more decisions, one probe tries so many members or scenarios that fewer probes will do.
    large: int = 50_000
    # The samples in a batch, unless the caller or a DataLoader says otherwise.
    batch: int = 256
    # So many weights of a network are easily factored.
    few_weights: int = 300
    # The trial point lies about this share of the start's size away from it.
    trial_move: float = 0.04


SETTINGS = ProblemSettings()


def dtype_and_device(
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
    """A game with its `space` of feasible points, its `sampler` of noise, and its `oracle` for F.

    `formulation` may be left out for a game without variables, named constraints or scenarios.
    `cases` has each run's own data along a first axis. `recorder` has seen any earlier checks.
    """

    def __init__(
        self,
        game: Game,
        like: Tensor,
        *,
        formulation: Formulation | None = None,
        recorder: Recorder | None = None,
        runs: int = 1,
        seed: int = 0,
        smoothing: Smoothing | None = None,
        start: Mapping[str, Any] | None = None,
        team: Team | None = None,
        batch: int | None = None,
        by_values: bool = False,
        cases: Any = None,
    ) -> None:
        self.game = game
        self.like = like
        self.eps = torch.finfo(like.dtype).eps
        self.is_float64 = like.dtype == torch.float64
        self.team = team or Team()
        self.all_runs = runs
        self.my_runs = self.team.share(runs, "runs")
        self.runs = self.my_runs.stop - self.my_runs.start
        self.cases = mapped(itemgetter(self.my_runs), cases)
        self.work = Work()
        self.reach: Tensor | None = None
        self.recorder = recorder or Recorder()
        self.formulation = formulation or Formulation(game, [])
        self.tree = self.formulation.tree
        self.by_values = by_values
        self.chooses_radius = by_values and smoothing is None
        smoothing = MSR(1.0) if self.chooses_radius else smoothing
        noise = None if self.tree else game.noise
        self.sampler = Sampler(noise, smoothing, seed, self.runs, self.team, like, batch)
        self.batch = batch or (self.sampler.loader and self.sampler.loader.size) or SETTINGS.batch
        caller = self._caller()

        given = start or {}
        decisions = self.flatten(given, "start")
        self.trial = self.trial_point(decisions[0])
        if formulation is None:
            self.formulation = Formulation(game, self._shared_constraints())
        self.layout = self.formulation.layout
        self.space = Space(self.layout, game._joint, runs, self.team, like)
        if isinstance(caller, BatchCaller):
            self.sampler.shares_perturbations = True
            caller.perturbation_of = partial(self.sampler.perturbation_of, self.layout)
        self._audit(caller)
        self.noisy = self.sampler.noisy
        self.sample_size = sum(leaf[0].numel() for leaf in self.examples)
        perturbation = 1 if game.batched else self.layout.size
        self.sample_size += (perturbation if smoothing else 0) + self.sampler.random_costs

        # The sizes of batches decide how often the ranks meet, so all must have the same.
        each = self.recorder.elements * self.scenarios // (caller.batch or 1)
        self.elements = int(self.team.agree([each])[0]) + 4 * self.layout.size
        # All the samples share a network's weights, unless those are perturbed.
        shared = 4 * self.layout.size * (self._has_weights and (smoothing is None or game.batched))
        room = max(1, min(SETTINGS.elements // max(self.elements - shared, 1), SETTINGS.pairs))
        self.oracle = self._oracle(caller, self.space, self._radius(smoothing), room)
        self.oracle.divide(self._divided(decisions[0]))

        whole = torch.cat([decisions, self._prices(given.get(PRICES))], -1)
        self.start = self.space.project(self.space.local(whole))
        chosen = {*given, *(name for name, player in game.players.items() if player._has_start)}
        self._unchosen = {name: value for name, value in self.trial.items() if name not in chosen}

    def remember(self, reach: Tensor | None) -> None:
        """The largest decision that each member has had in earlier solutions, (runs, decisions)."""
        fits = reach is not None and reach.shape == (self.runs, self.layout.decisions)
        self.reach = reach if fits and self.team.size == 1 else None

    def again(self, cases: Any, start: Tensor) -> "Problem":
        """For another call, with cases of the same form. This one stays as it is."""
        other = copy.copy(self)
        other.cases = cases
        other.start = start
        other.work = Work()
        other.oracle = self.oracle.with_data(() if cases is None else (*leaves(cases),), other.work)
        other._unchosen = {}
        vars(other).pop("alone", None)
        return other

    def moved_start(self, start: Tensor, given: Mapping[str, Any]) -> Tensor:
        """The whole points `start`, with the players and the prices that are `given` replaced."""
        moved = start.clone()
        decisions = self.flatten(given, "start")
        for block in self.layout.players:
            if block.name in given:
                moved[:, block.span] = decisions[:, block.span]
        if PRICES in given:
            moved[:, self.layout.decisions :] = self._prices(given[PRICES])
        return self.space.project(moved)

    def _caller(self) -> Caller:
        """Draws the `examples` that check the game, and makes from them an `example` of xi."""
        game = self.game
        examples = self.sampler.examples(self.batch if game.batched else 1)
        self.examples = [] if examples is None else leaves(examples)
        sample = examples if game.batched else mapped(itemgetter(0), examples)
        self.example = merged(checked_merge(sample, self.cases), mapped(itemgetter(0), self.cases))
        if not game.batched:
            return Caller(game, examples, self.cases)
        size = self.batch if self.examples else 1
        return BatchCaller(game, examples, self.cases, size, self.runs, self.like)

    def _shared_constraints(self) -> list[NamedConstraint]:
        counts = audit_constraints(self.game, self.trial, self.recorder)
        return [replace(each, shape=(counts[each.equal],)) for each in constraints_of(self.game)]

    @property
    def scenarios(self) -> int:
        """How many one evaluation of an exact game passes through."""
        return self.formulation.scenarios

    @property
    def has_own_rows(self) -> bool:
        """Whether the constraints can differ between the runs."""
        return self.all_runs > 1 and self.cases is not None and not self.formulation.is_plain

    @property
    def is_large(self) -> bool:
        return self.layout.size > SETTINGS.large

    @property
    def is_averse(self) -> bool:
        """Then the oracle's map weighs the scenarios otherwise than the MCP's. Its costs hold."""
        return bool(self.formulation.risks)

    @property
    def trial_decisions(self) -> Tensor:
        return torch.cat([part.flatten() for part in self.trial.values()])

    @cached_property
    def hollow_sets(self) -> list[str | None]:
        """The players whose sets are seen not to be convex, and None if the joint set is."""
        x = self.trial_decisions
        players = (block for block in self.layout.players if block.name not in self.networks)
        found: list[str | None] = [b.name for b in players if is_hollow(b.domain, b.of(x))]
        joint = self.game._joint
        if joint is not None and is_hollow(joint._bind(1, x.shape), x[None]):
            found.append(None)
        return found

    def placement(self, *, costless: bool = False) -> Placement:
        """For an MCP of this problem, which must have all the players."""
        is_steady = not (self.networks or self.by_values or (self.game.batched and self.noisy))
        return Placement(
            formulation=self.formulation.without_costs() if costless else self.formulation,
            like=self.like,
            caller=self.oracle.caller,
            start=self.start,
            trial=self.trial_decisions,
            project=self.space.project,
            joint=self.space.joint,
            hollow_sets=self.hollow_sets,
            radius=self.oracle.radius,
            examples=self.example_draws(),
            elements=self.elements,
            room=self.oracle.room,
            is_traceable=is_steady,
            team=self.team,
            seed=self.sampler.seed,
        )

    def named(self, x: dict[str, Tensor], run: int) -> dict[str, Any]:
        """One run's decisions as the user knows them."""
        return self.formulation.named(
            x, mapped(itemgetter(run), self.cases["nodes"]) if self.tree else None
        )

    def _audit(self, caller: Caller) -> None:
        """Check this rank's players, and learn which modules and generators their costs use."""
        game = self.game
        device = self.like.device
        # The players whose decisions are the weights of hidden layers, or of a large noisy module.
        self.networks = {
            name
            for name, p in game.players.items()
            if p._module is not None
            and (
                has_hidden_layers(p._module)
                or (self.examples and p.shape.numel() > SETTINGS.few_weights)
            )
        }
        names = [block.name for block, _ in self.space.owned if block.name != PRICES]
        names = [] if self.tree else names
        with self.sampler.seeded("audit", foreign=game.batched), watching() as called:
            before = fingerprint(device) if game.batched else ()
            costs = audit_players(
                game,
                list(game.players) if game.batched else names,
                self.trial,
                self.example,
                self.recorder,
                named=self.formulation.named,
                by_values=self.by_values,
            )
            for name, cost in costs:
                size = self.trial[name].numel() // game.players[name]._members
                if size > SETTINGS.few_weights and has_layers(cost):
                    self.networks.add(name)
            if self.formulation.in_batches:
                self.formulation.constraint_rows(self.trial, self.trial, None, self.example)
            if isinstance(caller, BatchCaller):
                after = fingerprint(device)
                caller.random = after != before
                caller.foreign = after[1:] != before[1:]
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
        has_parts = any(player._has_parts for player in self.game.players.values())
        if not shared or has_parts or self.tree or self.game.batched or self.by_values:
            return {}
        scales = 1 + self.sampler.uniform((2, len(start)), "shards")
        points = [self.trial, *(self.trial_point((start + 1) * scale) for scale in scales)]
        return {
            name: rows
            for name, rows in shared.items()
            if all(shards.is_divisible(self.game, name, rows, x, self.example) for x in points)
        }

    def _oracle(self, caller: Caller, space: Space, radius: Tensor | None, room: int) -> Oracle:
        kind = Oracle if self.game._losses is None else LossesOracle
        oracle = kind(self.formulation, caller, space, radius, room, self.work)
        if not self.by_values:
            return oracle
        assert self.sampler.smoothing is not None
        return ValuesOracle(oracle, self.sampler.smoothing, self.chooses_radius)

    def avoid_singular_start(self) -> None:
        """Move a default start inwards if the map is infinite there, as a root's slope is at 0."""
        if not self._unchosen:
            return
        singular = ~self.space.inf_norm(self.oracle(self.start, self.example_draws())).isfinite()
        whole = self.space.gather(self.start).clone()
        for block in self.layout.players:
            if block.name in self._unchosen:
                whole[:, block.span] = self._unchosen[block.name].flatten()
        self.start = torch.where(singular, self.space.project(self.space.local(whole)), self.start)

    def first_run(self, run: int = 0) -> "Problem":
        """That run alone."""
        one = slice(run, run + 1)
        single = copy.copy(self)
        single.runs = 1
        single.start = self.start[one]
        single.reach = None if self.reach is None else self.reach[one]
        single.cases = mapped(itemgetter(one), self.cases)
        single.oracle = self.oracle.of_runs(one)
        vars(single).pop("alone", None)
        return single

    @cached_property
    def alone(self) -> "Problem":
        """This rank's runs with all the players. Only a mean over samples involves other ranks."""
        if self.team.split not in ("players", "runs"):
            return self
        whole = copy.copy(self)
        whole.team = Team()
        whole.space = Space(self.layout, self.game._joint, self.space.most_runs, Team(), self.like)
        whole.oracle = self._oracle(
            self.oracle.caller, whole.space, self.oracle.radius, self.oracle.room
        )
        whole.start = self.space.gather(self.start)
        return whole

    def at_once(self, most: int, factor: int = 1) -> int:
        """How many copies of the whole batch of points to hold together."""
        return max(
            1, min(most, factor * SETTINGS.copied // (self.space.most_runs * self.layout.size))
        )

    def draw(self, count: int, *key: object) -> Draws:
        return self.sampler.draw(self.layout, count, *key) if self.noisy else ()

    def example_draws(self) -> Draws:
        """The samples that checked the game, as draws for each run."""
        parts = list(self.examples)
        count = len(self.examples[0]) if self.examples else 1
        if self.sampler.random_costs:
            parts.append(torch.zeros(count, dtype=torch.long, device="cpu"))
        if self.sampler.smoothing is not None and self.game.batched:
            parts.append(torch.zeros(count, dtype=torch.long, device="cpu"))
        elif self.sampler.smoothing is not None:
            parts.append(self.like.new_zeros(count, self.layout.size))
        return tuple(leaf[:, None].expand(count, self.runs, *leaf.shape[1:]) for leaf in parts)

    def example_sample(self) -> Draws:
        """What the first run's costs get from those, and from its case."""
        case = (leaf[0] for leaf in self.oracle.caller.data)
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
        own = self.formulation.starts()
        parts = [
            self._for_runs(
                start.get(block.name, own[block.name]), block.shape, f"{label}[{block.name!r}]"
            )
            for block in self.formulation.layout.players
        ]
        return torch.cat(parts, -1)

    def _prices(self, given: Any) -> Tensor:
        prices = 0.0 if given is None or not self.layout.prices else given
        return self._for_runs(prices, torch.Size([self.layout.prices]), "the start's prices")

    def trial_point(self, start: Tensor) -> dict[str, Tensor]:
        """A feasible point near `start` with no special structure, which could hide a mistake."""
        layout = self.formulation.unpinned_layout
        size = start.abs().max()
        nudge = self.sampler.uniform((layout.size,), "trial") + 1.5
        moved = start + SETTINGS.trial_move * nudge * torch.where(size > 0, size, 1.0)
        return layout.split(own_domains(layout)._project(moved))

    def _radius(self, smoothing: Smoothing | None) -> Tensor | None:
        if smoothing is None:
            return None
        blocks = self.layout.players
        radii = smoothing._radii({block.name: block.members for block in blocks})
        sizes = torch.cat([torch.full((b.members,), b.size, device="cpu") for b in blocks])
        return self.placed(self.layout.padded(radii.repeat_interleave(sizes)))
