"""The map F on flat, batched points: each player's own gradient, averaged over draws."""

import copy
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._mcp.formulation import Formulation
from .._mcp.layout import PRICES
from .._model.calling import Caller, Function, over
from .._noise.draws import Draws, length, take
from .._runtime.clock import heed
from .._runtime.work import Work
from . import shards
from .space import Space


class Oracle:
    """Points are (runs, n) or (probes, runs, n), and hold this rank's coordinates.

    `room` is how many pairs of a point and a sample may be evaluated at once.
    """

    def __init__(
        self,
        formulation: Formulation,
        caller: Caller,
        space: Space,
        radius: Tensor | None,
        room: int,
        work: Work,
    ) -> None:
        self.formulation = formulation
        self.game = formulation.game
        self.caller = caller
        self.space = space
        self.radius = radius
        self.room = room
        self.work = work
        # The populations whose costs this rank evaluates for its own members alone.
        self.divided: dict[str, slice] = {}
        self._layout = space.layout
        self._team = space.team
        self._blocks = [block for block, _ in space.owned if block.name != PRICES]
        self._is_fixed = self._fixed_decisions()

    def divide(self, rows: dict[str, slice]) -> None:
        self.divided = rows

    def of_runs(self, runs: slice) -> "Oracle":
        some = copy.copy(self)
        some.caller = self.caller.of_runs(runs)
        if self.radius is not None and self.radius.ndim > 1:
            some.radius = self.radius[runs]
        return some

    def with_data(self, data: Draws, work: Work) -> "Oracle":
        other = copy.copy(self)
        other.caller = self.caller.with_data(data)
        other.work = work
        return other

    def smooth_over(self, radius: Tensor | None) -> None:
        self.radius = radius

    def __call__(self, x: Tensor, draws: Draws, others: Tensor | None = None) -> Tensor:
        """The mean of the map. With `others`, each player moves to `x` and the rest stay there."""
        whole = self.space.gather(x)
        rest = None if others is None else self.space.gather(others).expand(whole.shape)
        self.work.count(x.shape[:-2].numel() * max(length(draws), 1))
        return self._mean(self._map, whole, rest, draws)

    def one_sample(self, x: Tensor, sample: Draws, *, guard: bool = True) -> Tensor:
        """The map for one draw per run, (runs, ...), with the least overhead."""
        if self.game.batched or self.caller.data:
            return self(x, tuple(leaf[None] for leaf in sample))
        self.work.count(1)
        value = self._map(self.space.gather(x), None, sample, stacked=False, guard=guard)
        return self._across_ranks(value)

    def by_sample_group(self, x: Tensor, draws: Draws, groups: int) -> Tensor:
        """The mean over each of `groups` equal parts of the draws: (groups, runs, n)."""
        size = length(draws) // groups
        runs = len(x)
        used = (leaf[: size * groups].unflatten(0, (groups, size)) for leaf in draws)
        as_runs = tuple(leaf.transpose(0, 1) for leaf in used)
        width = max(1, self.room // runs)
        means = []
        for start in range(0, groups, width):
            part = tuple(leaf[:, start : start + width].flatten(1, 2) for leaf in as_runs)
            points = x.repeat(part[0].shape[1] // runs, 1)
            value = self._mean(self._map, self.space.gather(points), None, part)
            means.append(value.unflatten(0, (-1, runs)))
        self.work.count(size * groups)
        return torch.cat(means)

    def costs(
        self, x: Tensor, draws: Draws, others: Tensor | None = None, *, regularized: bool = False
    ) -> dict[str, Tensor]:
        """Each player's mean cost, (runs,) or (runs, members), in full on every rank."""
        whole = self.space.gather(x)
        rest = None if others is None else self.space.gather(others).expand(whole.shape)
        lengths = [block.members for block in self._blocks]
        parts = self._mean(partial(self._member_costs, regularized), whole, rest, draws).split(
            lengths, -1
        )
        found = {block.name: part for block, part in zip(self._blocks, parts, strict=True)}
        owned = {block.name: rows for block, rows in self.space.owned}
        costs = {}
        for block in self._layout.players:
            cost = x.new_zeros(*x.shape[:-1], block.members)
            if block.name in found:
                cost[..., owned[block.name]] = found[block.name][..., owned[block.name]]
            cost = self._team.sum(cost, "players")
            costs[block.name] = cost if self.game.players[block.name]._stack else cost[..., 0]
        return costs

    def _across_ranks(self, value: Tensor) -> Tensor:
        return self._team.mean(value, "samples")

    def _mean(
        self, function: Function, x: Tensor, others: Tensor | None, draws: Draws, batch: int = 0
    ) -> Tensor:
        """Average `function` over the draws, in slices that fit the room, or of `batch` draws."""
        count = max(length(draws), 1)
        runs = x.shape[-2]
        samples = min(count, batch or self.caller.batch or max(1, self.room // runs))
        probes = max(1, self.room // (runs * samples))

        def average(points: Tensor, rest: Tensor | None) -> Tensor:
            total: Any = 0
            for start in range(0, count, samples):
                heed()
                if samples == count:
                    return function(points, rest, draws)
                part = take(draws, start, start + samples)
                total = total + function(points, rest, part) * (length(part) / count)
            return total

        if x.ndim == 2 or len(x) <= probes:
            return self._across_ranks(average(x, others))
        cuts = [slice(start, start + probes) for start in range(0, len(x), probes)]
        parts = [average(x[cut], None if others is None else others[cut]) for cut in cuts]
        return self._across_ranks(torch.cat(parts))

    def _map(
        self,
        x: Tensor,
        others: Tensor | None,
        draws: Draws,
        stacked: bool = True,
        guard: bool = True,
    ) -> Tensor:
        if not self.space.size:
            return x[..., :0]
        others = x if others is None else others
        with torch.enable_grad():
            own = x.detach().requires_grad_()
            losses = self._evaluate(self._block_costs, own, others, draws, stacked)
            loss = self._total(losses, draws, stacked)
            if self._layout.prices:
                loss = loss + self._lagrangian(own, others, draws)
            (value,) = torch.autograd.grad(loss, own)
        value = self._where_fixed(value)
        if guard and self._blocks:
            # A cost can be NaN while its gradient is finite. Let the map show it.
            losses = losses.detach().sum(-3) if stacked and draws else losses.detach()
            owners = (
                losses if len(self._layout.blocks) == 1 else losses.index_select(-1, self._owners)
            )
            value = torch.where(owners.isfinite(), value, torch.nan)
        return self.space.local(self._regularized(value, x, draws, stacked))

    def _where_fixed(self, value: Tensor) -> Tensor:
        """A decision that its bounds fix may have any slope, as a root has at 0."""
        if self._is_fixed is None:
            return value
        return value.masked_fill(self._is_fixed & ~value.isfinite(), 0)

    def _total(self, losses: Tensor, draws: Draws, stacked: bool) -> Tensor:
        count = losses.shape[-3] if stacked and draws else 1
        return losses.sum() / count if count > 1 else losses.sum()

    def _regularized(self, value: Tensor, x: Tensor, draws: Draws, stacked: bool) -> Tensor:
        # Over scenarios, the regularization is weighted as the cost is, and so is a part of that.
        if not self.game.regularization or self.formulation.tree:
            return value
        if self.radius is not None:
            shifts = self.caller.perturbations(draws[-1])
            x = torch.addcmul(x, shifts.mean(0) if stacked else shifts, self.radius)
        if self._layout.prices:
            x = torch.nn.functional.pad(x[..., : self._layout.decisions], (0, self._layout.prices))
        return torch.add(value, x, alpha=self.game.regularization)

    def _fixed_decisions(self) -> Tensor | None:
        marks = torch.zeros(self._layout.size, dtype=torch.bool, device="cpu")
        for block in self._layout.players:
            if block.domain._described:
                block.of(marks).logical_or_(torch.eq(*block.domain._bounds()))
        return marks.to(self.space.like.device) if marks.any() else None

    @cached_property
    def _owners(self) -> Tensor:
        owners = torch.zeros(self._layout.size, dtype=torch.long, device="cpu")
        for index, block in enumerate(self._blocks):
            owners[block.span] = index
        return owners.to(self.space.like.device)

    def _member_costs(
        self, regularized: bool, x: Tensor, others: Tensor | None, draws: Draws
    ) -> Tensor:
        function = partial(self._joined_costs, regularized=regularized)
        values = self._evaluate(function, x, x if others is None else others, draws, True)
        return values.mean(-3) if draws else values

    def _joined_costs(
        self, own: Tensor, others: Tensor, *noise: Tensor, regularized: bool = False
    ) -> Tensor:
        costs = self._point_costs(own, others, noise, regularized)
        return torch.cat([own[:0], *(cost.reshape(-1).to(own.dtype) for cost in costs)])

    def _block_costs(self, own: Tensor, others: Tensor, *noise: Tensor) -> Tensor:
        costs = self._point_costs(own, others, noise, self.formulation.tree is not None)
        totals = [cost.sum() if cost.ndim else cost for cost in costs]
        if len(totals) > 1:
            return torch.stack(totals).to(own.dtype)
        return totals[0][None].to(own.dtype) if totals else own[:0]

    def _point_costs(
        self, own: Tensor, others: Tensor, noise: Draws, regularized: bool
    ) -> list[Tensor]:
        mine = self._layout.split(own)
        x = self._layout.split(others)
        with self.caller.calling(mine, x, noise) as xi:
            whole = [block.name for block in self._blocks if block.name not in self.divided]
            paid = (
                self.formulation.costs(whole, mine, x, xi, regularized=regularized) if whole else []
            )
            costs = dict(zip(whole, paid, strict=True))
            for name, rows in self.divided.items():
                costs[name] = shards.cost_of(self.game, name, rows, mine[name], x, xi)
            return [costs[block.name] for block in self._blocks]

    def _evaluate(
        self, function: Function, own: Tensor, others: Tensor, draws: Draws, stacked: bool
    ) -> Tensor:
        """Apply a function of one point and one sample: ([probes,] [samples,] runs, ...)."""
        noise = draws
        moved = self.radius is not None
        if self.radius is not None:
            noise = draws[:-1]
            are_same = own is others
            own = self._perturbed(own, draws, stacked)
            others = own if are_same else self._perturbed(others, draws, stacked)
        if not stacked:
            return over(function, own.shape[-2], (True,) * (2 + len(noise)))(own, others, *noise)
        return self._on_all(function, own, others, noise, moved)

    def _perturbed(self, x: Tensor, draws: Draws, stacked: bool) -> Tensor:
        assert self.radius is not None
        shifts = self.caller.perturbations(draws[-1])
        return torch.addcmul(x.unsqueeze(-3) if stacked else x, shifts, self.radius)

    def _on_all(
        self, function: Function, own: Tensor, others: Tensor, noise: Draws, moved: bool
    ) -> Tensor:
        """`moved` points have an axis of samples. Others are not repeated, which saves work."""

        def at(*points: Tensor) -> Tensor:
            values = self.caller.on_draws(function, points, noise, moved=moved)
            return values if noise or moved else values[0]

        if own.ndim == 2 + moved:
            return at(own, others)
        return self.caller.over(at, len(own), (True, True))(own, others)

    def constraints(self, whole: Tensor, others: Tensor | None = None, draws: Draws = ()) -> Tensor:
        """The constraints' values at whole points. Those that depend on a batch see the draws."""
        if not (draws and self.formulation.in_batches):
            return self.constraints_on_batch(whole, others, ())
        rest = whole if others is None else others.expand_as(whole)
        own, rest = (points.reshape(-1, *whole.shape[-2:]) for points in (whole, rest))
        rows = self._mean(self.constraints_on_batch, own, rest, draws, self.largest_batch)
        return rows.reshape(*whole.shape[:-1], -1)

    @cached_property
    def largest_batch(self) -> int:
        """How many samples the constraints can be given at once."""
        each = (each.most_samples for each in self.formulation.constraints if each.varies)
        return max(min(each, default=0), self.caller.batch or 1)

    def constraints_on_batch(self, whole: Tensor, others: Tensor | None, draws: Draws) -> Tensor:
        """With all of this rank's draws as one batch. Smoothing does not move the points."""
        noise = draws if self.radius is None else draws[:-1]
        noise = noise if self.game.batched else ()

        def values(own: Tensor, rest: Tensor, *sample: Tensor) -> Tensor:
            points = self._layout.split(own), self._layout.split(rest)
            case = self.caller.case(sample)
            context = self.caller.calling(*points, sample, of_costs=False)
            with context if noise else nullcontext() as batch:
                rows = self.formulation.constraint_rows(*points, case, batch)
            # A limit of infinity leaves its price at zero, as any other that is not reached does.
            return rows.masked_fill(rows == -torch.inf, -1)

        rest = whole if others is None else others
        if noise:
            return self._on_all(values, whole, rest.expand_as(whole), noise, False).squeeze(-3)
        points = [v.reshape(-1, whole.shape[-1]) for v in (whole, rest)]
        return self.caller.on_draws(values, points, ())[0].reshape(*whole.shape[:-1], -1)

    def violations(self, whole: Tensor) -> dict[str, Tensor]:
        """Each run's largest, by the constraint's name."""
        names: list[str] = []

        def values(point: Tensor, *case: Tensor) -> Tensor:
            found = self.formulation.violations(self._layout.split(point), self.caller.case(case))
            names[:] = found
            return torch.stack([value.to(point.dtype) for value in found.values()])

        columns = self.caller.on_draws(values, [whole], ())[0].T if self._layout.prices else ()
        return dict(zip(names, columns, strict=True))

    def _priced_slopes(self, x: Tensor, others: Tensor, draws: Draws) -> Tensor:
        """The constraints' part of the map: ∇g·prices for the players, and −g for the prices."""
        with torch.enable_grad():
            own = x.detach().requires_grad_()
            return torch.autograd.grad(self._lagrangian(own, others, draws), own)[0]

    def _lagrangian(self, own: Tensor, others: Tensor, draws: Draws) -> Tensor:
        """A loss whose gradient is ∇g·prices for the players and −g for the prices."""
        cut = self._layout.decisions
        values = self.constraints_on_batch(own, own.detach(), draws)
        if self.formulation.in_batches:
            # A mean over a group that the batch lacks says nothing. Any other NaN has a NaN slope.
            values = values.masked_fill(values.isnan(), 0.0)
        return (others[..., cut:] * values - own[..., cut:] * values.detach()).sum()
