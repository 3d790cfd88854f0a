"""The game in one scenario, or at one sample of the noise. This is the function that is traced.

A scenario sees one copy of each variable: the first stage, its node's, and its own recourse. Those
make its *local* decisions, a flat vector that is laid out as a point is.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._model.calling import Caller
from .._model.players import Participant
from .._noise.draws import Draws, swapped
from .._noise.nested import leaves, merged
from .constraints import Named
from .layout import Block
from .packing import Part, as_the_user_knows
from .placement import Placement


class Batch(NamedTuple):
    """The data of all the runs, and of all the samples or scenarios."""

    caller: Caller
    draws: Draws


class Scenario:
    """`index` (scenarios, local decisions) has their positions in a point, if they differ."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._formulation = formulation = placement.formulation
        tree = formulation.tree
        # Where the runs' trees differ, a scenario sees all the nodes, and picks its own by its
        # data.
        stages = tree.nodes.items() if tree else ()
        self._picked = [key for key, stage in stages if len(stage.of_scenario) > 1]
        self.parts = {
            block.name: list(self._local_parts(block)) for block in formulation.layout.players
        }
        self._lengths = [
            block.members * self.parts[block.name][-1].span.stop
            for block in formulation.layout.players
        ]
        self.size = sum(self._lengths)
        is_shared = all(
            self.copy_of(part) is None for parts in self.parts.values() for part in parts
        )
        self.index = None if is_shared else self._index()

    def placed(self, placement: Placement) -> "Scenario":
        """In a placement that differs only in the data of its runs."""
        other = copy.copy(self)
        other._placement = placement
        return other

    def _local_parts(self, block: Block) -> Iterator[Part]:
        first = 0
        for part in block.parts:
            local = part._replace(
                first=first, copies=part.copies if part.stage in self._picked else 1
            )
            first = local.span.stop
            yield local

    def copy_of(self, part: Part) -> Tensor | None:
        """Which copy of a variable each scenario sees, or None if all see the same."""
        tree = self._formulation.tree
        if tree is None or part.bound.observes is None or part.stage in self._picked:
            return None
        if part.stage is None:
            return torch.arange(tree.count, device="cpu")
        return tree.nodes[part.stage].of_scenario[0].cpu()

    def _index(self) -> Tensor:
        scenarios = self._formulation.scenarios
        blocks = []
        for block in self._formulation.layout.players:
            members = block.start + block.size * torch.arange(block.members, device="cpu")[:, None]
            pieces = []
            for whole, local in zip(block.parts, self.parts[block.name], strict=True):
                entries = (
                    members + whole.first + torch.arange(local.copies * local.size, device="cpu")
                )
                copy = self.copy_of(local)
                shift = 0 if copy is None else local.size * copy[:, None, None]
                pieces.append((entries + shift).expand(scenarios, -1, -1))
            blocks.append(torch.cat(pieces, -1).flatten(1))
        return torch.cat(blocks, 1)

    def in_first(self, values: Tensor) -> Tensor:
        """The first scenario's part of values that go with the decisions of a point."""
        if self.index is None:
            return values[..., : self.size]
        return values[..., self.index[0].to(values.device)]

    def by_part(self, values: dict[str, list[Any]], dtype: torch.dtype) -> Tensor:
        """For each local decision, the value of its variable: a number, or (members, 1)."""
        blocks = []
        for block in self._formulation.layout.players:
            pieces = [
                torch.as_tensor(value, dtype=dtype, device="cpu").expand(
                    block.members, part.copies * part.size
                )
                for part, value in zip(self.parts[block.name], values[block.name], strict=True)
            ]
            blocks.append(torch.cat(pieces, 1).flatten())
        return torch.cat(blocks)

    def split(self, local: Tensor) -> dict[str, Tensor]:
        """By player, (..., members, entries)."""
        blocks = self._formulation.layout.players
        pieces = local.split_with_sizes(self._lengths, -1) if len(blocks) > 1 else [local]
        return {
            b.name: piece.unflatten(-1, (b.members, -1))
            for b, piece in zip(blocks, pieces, strict=True)
        }

    def batch(self, draws: Draws) -> Batch:
        """With a tree, the scenarios stand for draws. The nodes to pick follow their data."""
        caller = self._placement.caller
        if self._formulation.tree is None:
            return Batch(caller, draws)
        data = caller.case(caller.data)
        columns = [*leaves(data["table"]), *(data["nodes"][key] for key in self._picked)]
        return Batch(Caller(caller.game, data["table"], data.get("case")), swapped(columns))

    def _named(self, local: Tensor, nodes: dict[int, Tensor]) -> Named:
        blocks = self._formulation.layout.players
        players = self._formulation.game.players
        pieces = local.split_with_sizes(self._lengths) if len(blocks) > 1 else [local]
        values = {}
        for block, piece in zip(blocks, pieces, strict=True):
            player = players[block.name]
            if player._has_parts:
                values[block.name] = self._variables(player, self.parts[block.name], piece, nodes)
            else:
                values[block.name] = {None: piece.reshape(block.shape)}
        return as_the_user_knows(values)

    @staticmethod
    def _variables(
        player: Participant, parts: list[Part], vector: Tensor, nodes: dict[int, Tensor]
    ) -> dict[Any, Tensor]:
        rows = vector.reshape(*player._stack, -1) if player._stack else vector
        sizes = [part.copies * part.size for part in parts]
        values = {}
        for part, entries in zip(parts, rows.split_with_sizes(sizes, -1), strict=True):
            if part.stage in nodes:
                is_mine = torch.arange(part.copies, device=vector.device) == nodes[part.stage]
                copies = entries.unflatten(-1, (part.copies, -1))
                entries = (is_mine.to(vector.dtype)[:, None] * copies).sum(-2)
            values[part.key] = entries.reshape(player._stack + part.bound.shape)
        return values

    def outputs(self, caller: Caller, own: Tensor, others: Tensor, *data: Tensor) -> list[Tensor]:
        """Each player's cost, and then each constraint's rows.

        A player reads its own decision from `own` and its rivals' from `others`, so the gradient of
        the sum of all costs in `own` is the map.
        """
        formulation = self._formulation
        radius = self._placement.radius
        nodes = dict(zip(self._picked, data[len(data) - len(self._picked) :], strict=True))
        mine = self._named(own, nodes)
        rivals = mine if formulation.is_costless else self._named(others, nodes)
        moved = mine, rivals
        if radius is not None:
            drawn = data[-1]
            if formulation.game.batched:
                drawn = caller.perturbations(drawn[:, None])[0, 0]
            shift = (radius * drawn)[: self.size]
            moved = self._named(own + shift, nodes), self._named(others + shift, nodes)
            data = data[:-1]
        if formulation.is_costless:
            costs = [own.new_zeros(()) for _ in mine]
        else:
            with caller.calling(*moved, data) as xi:
                costs = [formulation.cost_in_scenario(name, *moved, xi, True) for name in mine]
        # A constraint that does not vary must not seem to, so it gets the same sample everywhere.
        fixed = merged(formulation.example, caller.case(data))
        rows = [
            each.constraint.rows(mine, rivals, caller.xi(data) if each.constraint.varies else fixed)
            for each in formulation.rows
        ]
        return [term.to(own.dtype).reshape(-1) for term in (*costs, *rows)]


def gathered(z: Tensor, index: Tensor) -> Tensor:
    """Each scenario's local unknowns: (scenarios, runs, local size)."""
    return z.index_select(1, index.flatten()).unflatten(1, index.shape).transpose(0, 1)


def scattered(local: Tensor, index: Tensor, size: int) -> Tensor:
    """The transpose of `gathered`."""
    by_run = local.transpose(0, 1).flatten(1)
    return by_run.new_zeros(len(by_run), size).scatter_add(
        1, index.flatten().expand_as(by_run), by_run
    )
