"""The direct solver for blocks and a border: each family's LU, and a Schur complement.

    S = corner − Σ_blocks (border's rows)·block⁻¹·(border's columns)

Ranks that divide the scenarios each eliminate their share of the blocks.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.team import Team
from .._runtime.vectors import padded
from .block_lu import BlockLU
from .blocks import Family, Partition
from .dense import BalancedLU
from .direct import DirectSolver, Factorise
from .schedule import Plan, Schedule, plan_elimination


@dataclass(frozen=True)
class EliminationSettings:
    # What a factorisation takes on the CPU for each update of a block, and for each stored entry...
    seconds_per_update: float = 3e-9
    seconds_per_entry: float = 5e-9
    # ...for the operations of a round, however few the blocks...
    seconds_per_round: float = 1e-3
    # ...and for each multiplication in a dense LU.
    seconds_per_dense_update: float = 2e-10


SETTINGS = EliminationSettings()


class _Batch(NamedTuple):
    """This rank's blocks of a family, on the device."""

    schedule: Schedule
    own: Tensor  # (own slots by rank, blocks)
    border: Tensor
    places: Tensor


class Elimination(DirectSolver):
    def __init__(self, partition: Partition, runs: int, like: Tensor, team: Team) -> None:
        self._partition = partition
        self._like = like
        self.team = team
        self._plans = [
            plan_elimination(each.row, each.column, len(each.own), len(each.own) + len(each.border))
            for each in partition.families
        ]
        width = len(partition.border)
        self.seconds = runs * SETTINGS.seconds_per_dense_update * width**3 / 3
        numbers = 4 * runs * width**2
        for family, plan in zip(partition.families, self._plans, strict=True):
            blocks = runs * family.own.shape[1]
            dense = len(plan.core) + len(plan.touched)
            entries = len(family.own) + plan.links + dense**2
            each = SETTINGS.seconds_per_update * plan.updates + SETTINGS.seconds_per_entry * entries
            each += SETTINGS.seconds_per_dense_update * len(plan.core) * dense**2
            self.seconds += blocks * each + SETTINGS.seconds_per_round * len(plan.rounds)
            numbers += blocks * (2 * entries + 3 * dense**2)
        self.bytes = numbers * like.itemsize

    @cached_property
    def batches(self) -> list[_Batch]:
        batches = list(map(self._batch, self._partition.families, self._plans))
        self._partition = self._partition._replace(families=[])
        return batches

    def _batch(self, family: Family, plan: Plan) -> _Batch:
        own = len(family.own)
        schedule = Schedule(
            plan, family.row, family.column, own, own + len(family.border), self._like.device
        )
        mine = self.team.share(family.own.shape[1], "samples")
        indices = (family.own[schedule.order], family.border, family.places)
        return _Batch(schedule, *(self._tensor(each[:, mine]) for each in indices))

    def _tensor(self, index: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(index)).to(self._like.device)

    @cached_property
    def border(self) -> Tensor:
        return self._tensor(self._partition.border)

    def loaded(self, values: Tensor) -> Factorise:
        with_zero = padded(values, values.shape[-1] + 1)
        given = [_taken(with_zero, batch.places) for batch in self.batches]
        row, column, place = self._tensor(self._partition.corner)
        corner = values.new_zeros(len(values), len(self.border), len(self.border))
        corner[:, row, column] = values[:, place]
        return partial(_Factors, self, given, corner)


def _taken(vectors: Tensor, index: Tensor) -> Tensor:
    """(runs, size) as (slots, runs, blocks)."""
    if len(vectors) == 1:
        return vectors[0].index_select(0, index.flatten()).view(len(index), 1, index.shape[1])
    taken = vectors.index_select(1, index.flatten()).view(len(vectors), *index.shape)
    return taken.transpose(0, 1).contiguous()


def _add_at(sums: Tensor, index: Tensor, by_slot: Tensor) -> None:
    """The transpose of `_taken`, added to `sums`."""
    by_run = by_slot.transpose(0, 1).flatten(1)
    sums.scatter_add_(1, index.flatten().expand_as(by_run), by_run)


class _Factors:
    def __init__(
        self, solver: Elimination, given: list[Tensor], corner: Tensor, diagonal: Tensor
    ) -> None:
        self._solver = solver
        self._blocks = []
        width = len(solver.border)
        from_blocks = torch.zeros_like(corner).flatten(1)
        for batch, values in zip(solver.batches, given, strict=True):
            entries = values.new_zeros(batch.schedule.entries, *values.shape[1:])
            entries.index_copy_(0, batch.schedule.given, values)
            entries[: len(batch.own)] += _taken(diagonal, batch.own)
            self._blocks.append(BlockLU(batch.schedule, entries))
            row, column, at = batch.schedule.corner
            _add_at(from_blocks, batch.border[row] * width + batch.border[column], entries[at])
        schur = corner + solver.team.sum(from_blocks, "samples").view_as(corner)
        schur.diagonal(dim1=1, dim2=2).add_(diagonal[:, solver.border])
        self._schur = BalancedLU(schur) if width else None

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        if rhs.ndim > 2:
            return torch.stack([self.solve(each, transposed) for each in rhs])
        solver = self._solver
        from_blocks = rhs.new_zeros(len(rhs), len(solver.border))
        vectors = []
        for batch, blocks in zip(solver.batches, self._blocks, strict=True):
            own = _taken(rhs, batch.own)
            v = torch.cat([own, own.new_zeros(len(batch.border), *own.shape[1:])])
            blocks.forward(v, transposed)
            _add_at(from_blocks, batch.border, v[len(own) :])
            vectors.append(v)
        border = rhs[:, solver.border] + solver.team.sum(from_blocks, "samples")
        if self._schur is not None:
            border = self._schur.solve(border, transposed=transposed)
        found = torch.zeros_like(rhs)
        for batch, blocks, v in zip(solver.batches, self._blocks, vectors, strict=True):
            v[len(batch.own) :] = _taken(border, batch.border)
            blocks.backward(v, transposed)
            _add_at(found, batch.own, v[: len(batch.own)])
        return solver.team.sum(found, "samples").index_copy_(1, solver.border, border)
