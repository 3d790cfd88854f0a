"""Each member's own block of the Jacobian, which preconditions GMRES."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.derivative import Derivative
from .._problem.flat import FlatProblem
from .._problem.jacobian import OwnMoves, Pattern
from .elimination import BlockLU, Scalable
from .schedule import Schedule


class Blocks(NamedTuple):
    """Of one size. Slots are in the order of their elimination."""

    positions: Tensor  # (slots, members)
    row: Tensor
    column: Tensor
    values: Tensor  # (entries, runs, members)
    schedule: Schedule

    def taken(self, vectors: Tensor) -> Tensor:
        """(runs, size) as (slots, runs, members)."""
        found = vectors.gather(1, self.positions.flatten().expand(len(vectors), -1))
        return found.view(len(vectors), *self.positions.shape).transpose(0, 1).contiguous()

    def put(self, vectors: Tensor, by_slot: Tensor) -> None:
        source = by_slot.transpose(0, 1).flatten(1)
        vectors.scatter_(1, self.positions.flatten().expand_as(source), source)

    def times(self, by_slot: Tensor, transposed: bool, *, sizes: bool = False) -> Tensor:
        source, target = (self.row, self.column) if transposed else (self.column, self.row)
        terms = by_slot.index_select(0, source).mul_(self.values)
        return torch.zeros_like(by_slot).index_add_(0, target, terms.abs_() if sizes else terms)

    def diagonal(self) -> Tensor:
        found, on = (
            self.values.new_zeros(len(self.positions), *self.values.shape[1:]),
            self.row == self.column,
        )
        return found.index_copy_(0, self.row[on], self.values[on])

    def factored(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> BlockLU:
        return BlockLU(
            self.schedule, Scalable(self.values, self.row, self.column, rows, columns), diagonal
        )


class Members:
    """`positions` has (members, unknowns) for each player. `probe` is a random vector."""

    def __init__(self, positions: list[Tensor], flat: FlatProblem, probe: Tensor) -> None:
        kinds, self._flat, self._probe = defaultdict(list), flat, probe
        for block in positions:
            kinds[tuple(flat.unknowns.is_decision[block[0]].tolist())].append(block)
        self._positions = {kind: torch.cat(blocks) for kind, blocks in kinds.items()}
        self._known: dict[tuple[bool, ...], tuple[Pattern, Blocks]] = {}

    def at(self, derivative: Derivative) -> list[Blocks]:
        return [self._of(kind, derivative) for kind in self._positions]

    def _of(self, kind: tuple[bool, ...], derivative: Derivative) -> Blocks:
        flat, positions, known = self._flat, self._positions[kind], self._known.get(kind)
        moves = OwnMoves(derivative, positions, 2 * self._probe.new_tensor(kind) - 1)
        pattern, values = moves.entries(
            known and known[0], self._probe, flat.products_at_once, flat.problem.eps
        )
        if known is None or pattern is not known[0]:
            schedule = Schedule(pattern.row, pattern.column, len(kind), len(kind))
            rank, index = schedule.order.argsort(), positions.T[schedule.order]
            empty = Blocks(
                index, rank[pattern.row], rank[pattern.column], values.new_zeros(0), schedule
            )
            known = self._known[kind] = pattern, empty
        return known[1]._replace(
            values=values.view(len(values), len(derivative.value), len(positions))
        )
