"""Gaussian elimination of many blocks at once, with a Schur complement for their border.

Entries are (entries, runs, blocks), so every operation runs along the blocks, on the device.
Nothing is pivoted within the sparse part, which a monotone map with a positive diagonal allows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.blocks import Slots
from .._runtime.team import Team
from .dense import DenseLU
from .schedule import Schedule

# Updates are made so many numbers at a time, which keeps their temporaries in the CPU's cache.
_CACHED = 2**16


class Scalable(NamedTuple):
    """Entries, with their slots, and the scales of the rows and columns by slot."""

    values: Tensor
    row: Tensor
    column: Tensor
    rows: Tensor
    columns: Tensor


class BlockLU:
    """Of `given` with `diagonal` added. Vectors are (slots, runs, blocks), and change in place."""

    def __init__(self, schedule: Schedule, given: Scalable, diagonal: Tensor) -> None:
        self._schedule, (values, row, column, rows, columns) = schedule, given
        self.entries = entries = values.new_zeros(schedule.entries, *values.shape[1:])
        entries[: len(diagonal)] = diagonal
        self._at_once = max(4, _CACHED // max(entries[0].numel(), 1)) if values.is_cpu else 2**30
        for start in range(0, len(values), self._at_once):
            some = slice(start, start + self._at_once)
            scaled = rows.index_select(0, row[some]).mul_(columns.index_select(0, column[some]))
            entries.index_add_(0, schedule.given[some], scaled.mul_(values[some]))
        for pivots, below, _, target, left, right in schedule.rounds:
            entries[below.span] *= entries[pivots].reciprocal_().index_select(0, below.pivot)
            for start in range(0, len(target), self._at_once):
                some = slice(start, start + self._at_once)
                product = entries.index_select(0, left[some])
                product *= entries.index_select(0, right[some])
                entries.index_add_(0, target[some], product, alpha=-1)
        self._size = size = schedule.core.stop - schedule.core.start
        if size:
            dense = entries[schedule.dense].permute(2, 3, 0, 1)
            self._core = torch.linalg.lu_factor_ex(dense[..., :size, :size])[:2]
            self._sides = dense[..., size:, :size].clone(), dense[..., :size, size:].clone()
            through = self._sides[0] @ torch.linalg.lu_solve(*self._core, self._sides[1])
            entries[schedule.dense[size:, size:]] -= through.permute(2, 3, 0, 1)

    def forward(self, v: Tensor, transposed: bool) -> Tensor:
        """Leaves what the blocks add to the border's equations in its slots."""
        schedule, entries = self._schedule, self.entries
        for pivots, below, beside, *_ in schedule.rounds:
            span, pivot, other = beside if transposed else below
            known = v[pivots].mul_(entries[pivots]) if transposed else v[pivots]
            self._subtract(v, other, known, pivot, entries[span])
        if self._size and len(schedule.touched):
            side = self._sides[1].mT if transposed else self._sides[0]
            v[schedule.touched] -= _rows(
                side @ self._in_core(_columns(v[schedule.core]), transposed)
            )
        return v

    def backward(self, v: Tensor, transposed: bool) -> Tensor:
        """With the border's solution in its slots."""
        schedule, entries, core = self._schedule, self.entries, self._schedule.core
        if self._size:
            side = self._sides[0].mT if transposed else self._sides[1]
            left = _columns(v[core]) - side @ _columns(v[schedule.touched])
            v[core] = _rows(self._in_core(left, transposed))
        for pivots, below, beside, *_ in reversed(schedule.rounds):
            span, pivot, other = below if transposed else beside
            self._subtract(v[pivots], pivot, v, other, entries[span])
            if not transposed:
                v[pivots].mul_(entries[pivots])
        return v

    def _subtract(self, into: Tensor, at: Tensor, source: Tensor, of: Tensor, by: Tensor) -> None:
        for start in range(0, len(at), self._at_once):
            some = slice(start, start + self._at_once)
            into.index_add_(0, at[some], source.index_select(0, of[some]).mul_(by[some]), alpha=-1)

    def _in_core(self, columns: Tensor, transposed: bool) -> Tensor:
        return torch.linalg.lu_solve(*self._core, columns, adjoint=transposed)


class Elimination:
    """`values` are those of this rank's scenarios. `slots` are in the schedule's order."""

    def __init__(
        self,
        schedule: Schedule,
        slots: Slots,
        values: Scalable,
        corner: Tensor,
        diagonal: Tensor,
        team: Team,
    ) -> None:
        self._slots, self._team, self._mine = slots, team, team.share(slots.scenarios, "samples")
        self._blocks = BlockLU(schedule, values, slots.spread(diagonal)[: slots.own, :, self._mine])
        (row, column, at), self._places = schedule.corner, slots.in_border[:, self._mine]
        places = self._places[row] * len(slots.border) + self._places[column]
        sums = self._summed(self._blocks.entries[at], places, len(slots.border) ** 2)
        self._schur = DenseLU(
            corner + sums.view(corner.shape) + diagonal[:, slots.border].diag_embed()
        )

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """For one vector a run."""
        slots, whole = self._slots, self._slots.spread(rhs)
        v = whole[..., self._mine].contiguous()
        v[slots.own :] = 0
        self._blocks.forward(v, transposed)
        border = rhs[:, slots.border] + self._summed(
            v[slots.own :], self._places, len(slots.border)
        )
        border = self._schur.solve(border, transposed=transposed)
        v[slots.own :] = border[:, self._places].transpose(0, 1)
        self._blocks.backward(v, transposed)
        if self._team.ways("samples") > 1:
            whole.zero_()[..., self._mine] = v
            v = self._team.sum(whole, "samples")
        return slots.joined(v[: slots.own], border)

    def _summed(self, values: Tensor, places: Tensor, size: int) -> Tensor:
        """(slots, runs, scenarios), added up at `places` (slots, scenarios): (runs, size)."""
        by_run = values.transpose(0, 1).flatten(1)
        sums = values.new_zeros(len(by_run), size)
        return self._team.sum(
            sums.scatter_add_(1, places.flatten().expand_as(by_run), by_run), "samples"
        )


def _columns(by_slot: Tensor) -> Tensor:
    return by_slot.permute(1, 2, 0)[..., None]


def _rows(columns: Tensor) -> Tensor:
    return columns[..., 0].permute(2, 0, 1)
