"""Who can move alone: each member of the game, or each member within one scenario."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.blocks import movers
from .._problem.draws import Draws
from .._problem.lowered import Lowered
from .._problem.problem import Problem


class Movers(NamedTuple):
    problem: Problem
    labels: Tensor  # each position's mover, or −1
    blocks: list[tuple[str, Tensor]]  # by player, (movers, entries), unless they are the members
    moving: Tensor | None = None

    @classmethod
    def members(cls, problem: Problem) -> "Movers":
        return cls(problem, problem.space.members.labels, [])

    @classmethod
    def scenarios(cls, problem: Problem) -> "Movers | None":
        """A gain in one scenario's recourse would be lost among the losses in the others."""
        pairs = zip(problem.game.players, movers(problem), strict=True) if problem.stages else ()
        blocks = [(name, each[-1]) for name, each in pairs if len(each) > 1]
        labels, first = torch.full((problem.layout.size,), -1, device=problem.like.device), 0
        for _, block in blocks:
            labels[block] = torch.arange(first, first + len(block), device=labels.device)[:, None]
            first += len(block)
        return cls(problem, labels, blocks, labels >= 0) if blocks else None

    def reduced(self, values: Tensor, how: str = "sum") -> Tensor:
        players = () if self.blocks else self.problem.layout.players
        parts = [values[..., b.span].unflatten(-1, (b.members, b.size)) for b in players]
        parts += [values[..., block] for _, block in self.blocks]
        return torch.cat([getattr(part, how)(-1) for part in parts], -1)

    def costs(self, points: Tensor, x: Tensor, draws: Draws) -> Tensor:
        """What each pays at `points`, if the others stay at `x`: (points, runs, movers)."""
        problem, game = self.problem, self.problem.game
        if self.blocks and isinstance(game, Lowered):
            names, caller = [name for name, _ in self.blocks], problem.field.caller

            def of_run(own: Tensor, others: Tensor, *case: Tensor) -> Tensor:
                decisions = problem.layout.split(own), problem.layout.split(others)
                return game.weighted_costs(names, *decisions, caller.case(case)).to(own.dtype)

            return caller.on_draws(of_run, [points, x.expand_as(points)], (), moved=True)
        costs = problem.field.costs(points, draws, others=x).values()
        paid = torch.cat([cost.reshape(*points.shape[:2], -1) for cost in costs], -1)
        if not game.regularization:
            return paid
        if problem.field.radius is not None:
            points = points + problem.field.radius * draws[-1].mean(0)
        return paid + game.regularization / 2 * self.reduced(points.square())
