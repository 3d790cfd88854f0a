"""Who can deviate alone: each member of the game, or each member within one scenario."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.risk import by_scenario
from .._noise.draws import Draws
from .._sampled.problem import Problem


class Positions(NamedTuple):
    """Of one player's decisions in a point. Each has a row for whoever can move those alone."""

    whole: Tensor  # (members, entries)
    before: Tensor | None  # with recourse: what is decided before the scenario is known
    within: Tensor | None  # and (scenarios·members, entries), what is decided within one


def positions_of(problem: Problem, names: list[str]) -> Iterator[Positions]:
    every = torch.arange(problem.layout.decisions, device=problem.like.device)
    for block in (block for block in problem.layout.players if block.name in names):
        rows = block.of(every)
        later = [
            rows[:, part.span].unflatten(1, (part.copies, -1))
            for part in block.parts
            if part.is_recourse
        ]
        if later:
            before = [rows[:, part.span] for part in block.parts if not part.is_recourse]
            within = torch.cat(later, 2).transpose(0, 1).flatten(0, 1)
            yield Positions(rows, torch.cat([rows[:, :0], *before], 1), within)
        else:
            yield Positions(rows, None, None)


class Deviations:
    """Of the members of the players `names`. `labels` has each position's deviator, or −1."""

    def __init__(self, problem: Problem, names: list[str], blocks: list[Tensor]) -> None:
        self.problem = problem
        self._names = names
        self._blocks = blocks
        self.labels = torch.full((problem.layout.size,), -1, device=problem.like.device)
        first = 0
        for block in blocks:
            self.labels[block] = torch.arange(first, first + len(block), device=block.device)[
                :, None
            ]
            first += len(block)

    def reduced(self, values: Tensor, how: str = "sum") -> Tensor:
        """From positions to deviators."""
        return torch.cat([getattr(values[..., block], how)(-1) for block in self._blocks], -1)

    def costs(self, points: Tensor, x: Tensor, draws: Draws) -> Tensor:
        """What each pays at `points`, if the others stay at `x`: (points, runs, deviators)."""
        costs = self.problem.oracle.costs(points, draws, others=x, regularized=True)
        return torch.cat([costs[name].reshape(*points.shape[:2], -1) for name in self._names], -1)

    def slopes(self, x: Tensor, draws: Draws) -> Tensor:
        """The gradient of each one's cost in its own positions."""
        layout = self.problem.layout
        return self.problem.oracle(layout.padded(x[:, : layout.decisions]), draws)


class ScenarioDeviations(Deviations):
    """A gain in one scenario's recourse would be lost among the losses in the others."""

    def costs(self, points: Tensor, x: Tensor, draws: Draws) -> Tensor:
        problem = self.problem
        caller = problem.oracle.caller

        def of_run(own: Tensor, others: Tensor, *data: Tensor) -> Tensor:
            decisions = problem.layout.split(own), problem.layout.split(others)
            paid = problem.formulation.scenario_costs(
                self._names, *decisions, caller.case(data), regularized=True
            )
            assert problem.tree is not None
            weighted = (by_scenario(problem.tree.probabilities, costs) * costs for costs in paid)
            return torch.cat([costs.flatten() for costs in weighted]).to(own.dtype)

        return caller.on_draws(of_run, [points, x.expand_as(points)], (), moved=True)

    def slopes(self, x: Tensor, draws: Draws) -> Tensor:
        with torch.enable_grad():
            own = x.detach().requires_grad_()
            return torch.autograd.grad(self.costs(own[None], x, draws).sum(), own)[0]


def deviations_of(problem: Problem, names: list[str]) -> Iterator[Deviations]:
    positions = dict(zip(names, positions_of(problem, names), strict=True))
    yield Deviations(problem, names, [each.whole for each in positions.values()])
    within = {name: each.within for name, each in positions.items() if each.within is not None}
    if within:
        yield ScenarioDeviations(problem, list(within), list(within.values()))
