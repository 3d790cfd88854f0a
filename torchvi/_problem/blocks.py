"""The unknowns of a game over scenarios: one small block for each, and a border that they share.

Every scenario has the same slots. A slot holds an unknown of that scenario alone, or one of the
border: of the first stage, or of the scenario's node in a tree.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .lowered import Lowered
from .packing import Part
from .problem import Problem
from .unknowns import Unknowns


class Slots:
    """`index` (slots, scenarios) has their unknowns. The first `own` are the scenarios' own."""

    def __init__(self, own: Tensor, of_nodes: Tensor, size: int) -> None:
        self.own, self.scenarios, self.size = *own.shape, size
        taken = own.new_zeros(size, dtype=torch.bool).index_fill_(0, own.flatten(), True)
        self.border = (~taken).nonzero()[:, 0]
        common = (~taken.index_fill_(0, of_nodes.flatten(), True)).nonzero()
        self._parts = own, of_nodes, common.expand(-1, self.scenarios)
        self.count = sum(map(len, self._parts))

    @cached_property
    def index(self) -> Tensor:
        return torch.cat(self._parts)

    def reordered(self, order: Tensor) -> "Slots":
        return Slots(self._parts[0][order[: self.own]], self._parts[1], self.size)

    @cached_property
    def in_border(self) -> Tensor:
        """The place of each border slot's unknown among those of the border."""
        return torch.searchsorted(self.border, self.index[self.own :])

    @cached_property
    def _order(self) -> Tensor:
        places = torch.cat([self.index[: self.own].flatten(), self.border])
        return torch.empty_like(places).index_copy_(
            0, places, torch.arange(self.size, device=places.device)
        )

    def spread(self, vectors: Tensor) -> Tensor:
        """(vectors, size) as (slots, vectors, scenarios)."""
        if len(vectors) == 1:
            return vectors[0].index_select(0, self.index.flatten()).view(self.count, 1, -1)
        taken = vectors.gather(1, self.index.flatten().expand(len(vectors), -1))
        return taken.view(len(vectors), self.count, -1).transpose(0, 1).contiguous()

    def joined(self, own: Tensor, border: Tensor) -> Tensor:
        """The inverse, from (own slots, vectors, scenarios) and (vectors, border)."""
        both = torch.cat([own.transpose(0, 1).flatten(1), border], 1)
        if len(both) == 1:
            return both[0].index_select(0, self._order)[None]
        return both.gather(1, self._order.expand(len(both), -1))


def slots_of(problem: Problem, unknowns: Unknowns) -> Slots | None:
    game, layout, stages = problem.game, problem.layout, problem.stages
    if not isinstance(game, Lowered) or stages is None:
        return None
    every = torch.arange(unknowns.size, device=problem.like.device)
    none = every.new_zeros(0, stages.count)
    own, of_nodes = [none], [none]
    for part, positions in _copies(game, problem, unknowns, every):
        by_copy = positions.reshape(len(positions), part.copies, -1).transpose(1, 2).flatten(0, 1)
        if part.is_recourse:
            own.append(by_copy)
        # Where the runs' trees differ, every node is in every scenario's border.
        elif part.bound.observes and len(nodes := stages.nodes[id(part.bound.observes)][0]) == 1:
            of_nodes.append(by_copy[:, nodes[0]])
    spans = [every[layout.decisions :][rows.span] for rows in game.rows if rows.in_each]
    spans += [every[span] for span in unknowns.scenario_lifts]
    own += [span.view(stages.count, -1).T for span in spans]
    slots = Slots(torch.cat(own), torch.cat(of_nodes), unknowns.size)
    return slots if slots.own else None


def _copies(
    game: Lowered, problem: Problem, unknowns: Unknowns, every: Tensor
) -> Iterator[tuple[Part, Tensor]]:
    """Each variable's positions, (members, entries), and then those of its set's multipliers."""
    for block in problem.layout.players:
        rows = every[block.span].view(block.members, -1)
        yield from ((part, rows[:, part.span]) for part in game.parts[block.name])
    for region, span, _ in unknowns.multipliers:
        parts, point = game.parts[region.name or ""], region.of(problem.start[0])
        one = [p.bound.set._rows(point[:, p.span][:, : p.bound.shape.numel()]) for p in parts]
        sizes = [
            p.copies * rows[kind].shape[-1]
            for kind in (0, 1)
            for p, rows in zip(parts, one, strict=True)
        ]
        pieces = every[span].view(region.members, -1).split(sizes, 1)
        yield from (pair for pair in zip(parts * 2, pieces, strict=True) if pair[1].numel())


def movers(problem: Problem) -> Iterator[list[Tensor]]:
    """By player, the positions (members, entries) of what moves together.

    With recourse there follow those of the rest, and those of each scenario and member.
    """
    game, every = problem.game, torch.arange(problem.layout.decisions, device=problem.like.device)
    for block in problem.layout.players:
        rows = every[block.span].view(block.members, -1)
        parts = game.parts[block.name] if isinstance(game, Lowered) else []
        later = [rows[:, p.span].unflatten(1, (p.copies, -1)) for p in parts if p.is_recourse]
        if not later:
            yield [rows]
            continue
        first = torch.cat([rows[:, :0], *(rows[:, p.span] for p in parts if not p.is_recourse)], 1)
        yield [rows, first, torch.cat(later, 2).transpose(0, 1).flatten(0, 1)]
