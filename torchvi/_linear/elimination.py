"""The direct solver for blocks and a border: each family's LU, and a Schur complement.

    S = corner − Σ_blocks (border's rows)·block⁻¹·(border's columns)

Ranks that divide the scenarios each eliminate their share of the blocks.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.team import Team
from .block_lu import BlockLU
from .blocks import Family, Partition
from .dense import BalancedLU
from .direct import DirectSolver, Factorise
from .schedule import Schedule, plan_elimination


@dataclass(frozen=True)
class EliminationSettings:
    # What a factorisation takes on the CPU for each update of a block, and for each stored entry...
    seconds_per_update: float = 3e-9
    seconds_per_entry: float = 5e-9
    # ...for the operations of a round, however few the blocks...
    seconds_per_round: float = 1e-3
    # ...and for each multiplication in a dense LU.
    seconds_per_dense_update: float = 2e-10
    # On the CPU a batch has about so many entries, which its cache holds, but at least so many
    # blocks over all the runs, which repay the launches of its operations.
    cached_entries: int = 2**19
    least_cut: int = 256


SETTINGS = EliminationSettings()


class _Batch(NamedTuple):
    """Some blocks of a family, on the device."""

    schedule: Schedule
    border: Tensor  # (border slots, blocks), or with one column if that is the same for all
    places: Tensor  # (given entries, blocks), in the pattern
    absent: Tensor  # (2, count): the entries and blocks in `places` that stand for a zero

    @property
    def own_slots(self) -> int:
        return len(self.schedule.order)

    @property
    def slots(self) -> int:
        return self.own_slots + len(self.border)

    @property
    def blocks(self) -> int:
        return self.places.shape[1]


class _Layout(NamedTuple):
    """All the slots of all the blocks lie in one vector, batch after batch, and then a zero."""

    batches: list[_Batch]
    into_slots: Tensor  # the unknown in each slot; any for those of the border
    from_slots: Tensor  # the slot of each unknown; the zero if this rank has it in no block


class Elimination(DirectSolver):
    def __init__(self, partition: Partition, runs: int, like: Tensor, team: Team) -> None:
        self._partition = partition
        self._runs = runs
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
    def layout(self) -> _Layout:
        families = self._partition.families
        batches = []
        by_batch: list[np.ndarray] = []
        for family, plan in zip(families, self._plans, strict=True):
            own = len(family.own)
            slots = own + len(family.border)
            schedule = Schedule(plan, family.row, family.column, own, slots, self._like.device)
            for blocks in self._cut(family, schedule):
                batches.append(self._batch(family, schedule, blocks))
                unknowns = np.full((slots, batches[-1].blocks), -1, np.int32)
                unknowns[:own] = family.own[schedule.order, blocks]
                by_batch.append(unknowns.ravel())
        unknown = np.concatenate([*by_batch, [-1]], dtype=np.int32)
        size = len(self._partition.border) + sum(family.own.size for family in families)
        slot = np.full(size, len(unknown) - 1, np.int32)
        slot[unknown[unknown >= 0]] = np.flatnonzero(unknown >= 0)
        # The batches now have all that is needed of the families, which are large.
        self._partition = self._partition._replace(families=[])
        return _Layout(batches, self._tensor(unknown.clip(min=0)), self._tensor(slot))

    def _cut(self, family: Family, schedule: Schedule) -> list[slice]:
        """This rank's blocks: on the CPU in batches that its cache holds, and elsewhere in one."""
        mine = self.team.share(family.own.shape[1], "samples")
        count = mine.stop - mine.start
        fitting = max(SETTINGS.cached_entries // schedule.entries, SETTINGS.least_cut)
        parts = math.ceil(count / math.ceil(fitting / self._runs)) if self._like.is_cpu else 1
        ends = np.linspace(mine.start, mine.stop, max(parts, 1) + 1).round().astype(int)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def _batch(self, family: Family, schedule: Schedule, blocks: slice) -> _Batch:
        places = family.places[:, blocks]
        has_one_border = (family.border == family.border[:, :1]).all()
        return _Batch(
            schedule,
            border=self._tensor(family.border[:, slice(1) if has_one_border else blocks]),
            places=self._tensor(places.clip(min=0)),
            absent=self._tensor(np.argwhere(places < 0).T),
        )

    def _tensor(self, index: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(index)).to(self._like.device)

    @cached_property
    def border(self) -> Tensor:
        return self._tensor(self._partition.border)

    def loaded(self, values: Tensor) -> Factorise:
        given = [_taken(values, batch.places) for batch in self.layout.batches]
        for batch, entries in zip(self.layout.batches, given, strict=True):
            entries[batch.absent[0], :, batch.absent[1]] = 0
        row, column, place = self._tensor(self._partition.corner)
        corner = values.new_zeros(len(values), len(self.border), len(self.border))
        corner[:, row, column] = values[:, place]
        return partial(_Factors, self, given, corner)


def _taken(vectors: Tensor, index: Tensor) -> Tensor:
    """(runs, size) as (slots, runs, blocks)."""
    taken = _selected(vectors, index.flatten()).view(len(vectors), *index.shape)
    return taken.transpose(0, 1).contiguous()


def _selected(vectors: Tensor, index: Tensor) -> Tensor:
    """vectors[:, index]. torch is several times quicker on a single axis."""
    if len(vectors) == 1:
        return vectors[0].index_select(0, index)[None]
    return vectors.index_select(1, index)


def _add_at(sums: Tensor, index: Tensor, by_slot: Tensor) -> None:
    """The transpose of `_taken`, added to `sums`. One column of `index` serves all blocks."""
    by_run = by_slot.sum_to_size(*by_slot.shape[:2], index.shape[1]).transpose(0, 1).flatten(1)
    sums.scatter_add_(1, index.flatten().expand_as(by_run), by_run)


class _Factors:
    def __init__(
        self, solver: Elimination, given: list[Tensor], corner: Tensor, diagonal: Tensor
    ) -> None:
        self._solver = solver
        self._blocks = []
        width = len(solver.border)
        from_blocks = torch.zeros_like(corner).flatten(1)
        diagonals = self._by_batch(_selected(diagonal, solver.layout.into_slots))
        for batch, values, added in zip(solver.layout.batches, given, diagonals, strict=True):
            schedule = batch.schedule
            entries = values.new_zeros(schedule.entries, *values.shape[1:])
            entries.index_copy_(0, schedule.given, values)
            entries[: batch.own_slots] += added[: batch.own_slots]
            places = (
                batch.border[schedule.corner_row] * width + batch.border[schedule.corner_column]
            )
            passed_on = entries.new_zeros(len(places), len(corner), places.shape[1])
            self._blocks.append(BlockLU(schedule, entries, passed_on))
            _add_at(from_blocks, places, passed_on)
        schur = corner + solver.team.sum(from_blocks, "samples").view_as(corner)
        schur.diagonal(dim1=1, dim2=2).add_(diagonal[:, solver.border])
        self._schur = BalancedLU(schur) if width else None

    def _by_batch(self, in_slots: Tensor) -> list[Tensor]:
        """Views of (runs, all the slots), each (slots, runs, blocks)."""
        views = []
        first = 0
        for batch in self._solver.layout.batches:
            part = in_slots.narrow(1, first, batch.slots * batch.blocks)
            views.append(part.unflatten(1, (batch.slots, batch.blocks)).transpose(0, 1))
            first += part.shape[1]
        return views

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """Forward through the blocks, then the border, and backward through the blocks."""
        if rhs.ndim > 2:
            return torch.stack([self.solve(each, transposed) for each in rhs])
        solver = self._solver
        in_slots = _selected(rhs, solver.layout.into_slots)
        in_slots[:, -1] = 0
        batches = list(
            zip(solver.layout.batches, self._blocks, self._by_batch(in_slots), strict=True)
        )

        from_blocks = rhs.new_zeros(len(rhs), len(solver.border))
        for batch, blocks, v in batches:
            v[batch.own_slots :] = 0
            blocks.forward(v, transposed)
            _add_at(from_blocks, batch.border, v[batch.own_slots :])

        border = rhs[:, solver.border] + solver.team.sum(from_blocks, "samples")
        if self._schur is not None:
            border = self._schur.solve(border, transposed=transposed)

        for batch, blocks, v in batches:
            v[batch.own_slots :] = _taken(border, batch.border)
            blocks.backward(v, transposed)
        found = solver.team.sum(_selected(in_slots, solver.layout.from_slots), "samples")
        return found.index_copy_(1, solver.border, border)
