"""Gaussian elimination of all the blocks at once, with a Schur complement for their border.

Entries are (entries, runs, scenarios), so every operation runs along the scenarios, on the device.
Nothing is pivoted within the sparse part, which a monotone map with a positive diagonal allows.
"""

import torch
from torch import Tensor

from .._problem.blocks import Slots
from .dense import DenseLU
from .schedule import Schedule

# Updates are made so many numbers at a time, which keeps their temporaries in the CPU's cache.
_CACHED = 2**16


class Elimination:
    """Of `values` with `diagonal` (runs, size) added. `slots` are in the schedule's order."""

    def __init__(
        self, schedule: Schedule, slots: Slots, values: Tensor, corner: Tensor, diagonal: Tensor
    ) -> None:
        self._schedule, self._slots = schedule, slots
        self._entries = entries = values.new_zeros(schedule.entries, *values.shape[1:])
        entries.index_copy_(0, schedule.given, values)
        entries[: slots.own] += slots.spread(diagonal)[: slots.own]
        self._at_once = max(16, _CACHED // entries[0].numel()) if values.is_cpu else 2**30
        for pivots, below, _, *updates in schedule.rounds:
            entries[below.span] *= entries[pivots].reciprocal_().index_select(0, below.pivot)
            for target, left, right in zip(*(u.split(self._at_once) for u in updates), strict=True):
                product = entries.index_select(0, left).mul_(entries.index_select(0, right))
                entries.index_add_(0, target, product, alpha=-1)
        if size := schedule.core.stop - schedule.core.start:
            dense = entries[schedule.dense].permute(2, 3, 0, 1)
            self._core = torch.linalg.lu_factor_ex(dense[..., :size, :size])[:2]
            self._sides = dense[..., size:, :size].clone(), dense[..., :size, size:].clone()
            through = self._sides[0] @ torch.linalg.lu_solve(*self._core, self._sides[1])
            entries[schedule.dense[size:, size:]] -= through.permute(2, 3, 0, 1)
        row, column, at = schedule.corner
        places = slots.in_border[row] * len(slots.border) + slots.in_border[column]
        sums = _summed(entries[at], places, len(slots.border) ** 2).view(corner.shape)
        self._schur = DenseLU(corner + sums + diagonal[:, slots.border].diag_embed())

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """For one vector a run."""
        schedule, slots, entries = self._schedule, self._slots, self._entries
        v, core, touched = slots.spread(rhs), schedule.core, schedule.touched
        v[slots.own :] = 0
        for pivots, below, beside, *_ in schedule.rounds:
            span, pivot, other = beside if transposed else below
            known = v[pivots].mul_(entries[pivots]) if transposed else v[pivots]
            self._subtract(v, other, known, pivot, entries[span])
        if core.stop > core.start:
            out, back = (side.mT for side in self._sides[::-1]) if transposed else self._sides
            v[touched] -= _rows(out @ self._in_core(_columns(v[core]), transposed))
        border = rhs[:, slots.border] + _summed(v[slots.own :], slots.in_border, len(slots.border))
        border = self._schur.solve(border, transposed=transposed)
        v[slots.own :] = border[:, slots.in_border].transpose(0, 1)
        if core.stop > core.start:
            v[core] = _rows(
                self._in_core(_columns(v[core]) - back @ _columns(v[touched]), transposed)
            )
        for pivots, below, beside, *_ in reversed(schedule.rounds):
            span, pivot, other = below if transposed else beside
            self._subtract(v[pivots], pivot, v, other, entries[span])
            if not transposed:
                v[pivots].mul_(entries[pivots])
        return slots.joined(v[: slots.own], border)

    def _subtract(self, into: Tensor, at: Tensor, source: Tensor, of: Tensor, by: Tensor) -> None:
        for start in range(0, len(at), self._at_once):
            some = slice(start, start + self._at_once)
            into.index_add_(0, at[some], source.index_select(0, of[some]).mul_(by[some]), alpha=-1)

    def _in_core(self, columns: Tensor, transposed: bool) -> Tensor:
        return torch.linalg.lu_solve(*self._core, columns, adjoint=transposed)


def _columns(by_slot: Tensor) -> Tensor:
    return by_slot.permute(1, 2, 0)[..., None]


def _rows(columns: Tensor) -> Tensor:
    return columns[..., 0].permute(2, 0, 1)


def _summed(values: Tensor, places: Tensor, size: int) -> Tensor:
    """(slots, runs, scenarios), added up at `places` (slots, scenarios): (runs, size)."""
    by_run = values.transpose(0, 1).flatten(1)
    return values.new_zeros(len(by_run), size).scatter_add_(
        1, places.flatten().expand_as(by_run), by_run
    )
