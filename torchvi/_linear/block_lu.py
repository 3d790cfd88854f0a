"""Gaussian elimination of many blocks at once, on the device.

Entries are (entries, runs, blocks) and vectors (slots, runs, blocks), so every operation runs along
the blocks. Nothing is pivoted within the sparse part, which a monotone map with a positive diagonal
allows.
"""

from torch import Tensor

from .._runtime.clock import heed
from .dense import BalancedLU
from .schedule import Schedule

# On the CPU, updates are made so many numbers at a time, which keeps their temporaries in the cache.
_CACHED = 2**16


class BlockLU:
    """It takes over `entries`. Vectors change in place."""

    def __init__(self, schedule: Schedule, entries: Tensor) -> None:
        self._schedule = schedule
        self.entries = entries
        self._at_once = max(4, _CACHED // max(entries[0].numel(), 1)) if entries.is_cpu else 2**30
        for each in schedule.rounds:
            heed()
            inverse_pivots = entries[each.pivots].reciprocal_()
            entries[each.below.span] *= inverse_pivots.index_select(0, each.below.pivot)
            for some in self._chunks(len(each.target)):
                product = entries.index_select(0, each.left[some])
                product *= entries.index_select(0, each.right[some])
                entries.index_add_(0, each.target[some], product, alpha=-1)
        size = schedule.core.stop - schedule.core.start
        self._core: BalancedLU | None = None
        if size:
            dense = entries[schedule.dense].permute(2, 3, 0, 1)
            self._core = BalancedLU(dense[..., :size, :size])
            self._below_core = dense[..., size:, :size].clone()
            self._beside_core = dense[..., :size, size:].clone()
            through = self._below_core @ self._core.solve_columns(self._beside_core, False)
            entries[schedule.dense[size:, size:]] -= through.permute(2, 3, 0, 1)

    def _chunks(self, count: int) -> list[slice]:
        return [slice(start, start + self._at_once) for start in range(0, count, self._at_once)]

    def forward(self, v: Tensor, transposed: bool) -> None:
        """Solve with the lower factor. That leaves in the border's slots what the blocks add there."""
        schedule = self._schedule
        for each in schedule.rounds:
            links = each.beside if transposed else each.below
            known = v[each.pivots].mul_(self.entries[each.pivots]) if transposed else v[each.pivots]
            self._subtract(v, links.other, known, links.pivot, self.entries[links.span])
        if self._core is not None and len(schedule.touched):
            side = self._beside_core.mT if transposed else self._below_core
            in_core = self._core.solve_columns(_as_columns(v[schedule.core]), transposed)
            v[schedule.touched] -= _by_slot(side @ in_core)

    def backward(self, v: Tensor, transposed: bool) -> None:
        """Solve with the upper factor, given the border's solution in its slots."""
        schedule = self._schedule
        if self._core is not None:
            side = self._below_core.mT if transposed else self._beside_core
            left = _as_columns(v[schedule.core]) - side @ _as_columns(v[schedule.touched])
            v[schedule.core] = _by_slot(self._core.solve_columns(left, transposed))
        for each in reversed(schedule.rounds):
            links = each.below if transposed else each.beside
            self._subtract(v[each.pivots], links.pivot, v, links.other, self.entries[links.span])
            if not transposed:
                v[each.pivots].mul_(self.entries[each.pivots])

    def _subtract(self, into: Tensor, at: Tensor, source: Tensor, of: Tensor, by: Tensor) -> None:
        """into[at] −= by·source[of]."""
        for some in self._chunks(len(at)):
            into.index_add_(0, at[some], source.index_select(0, of[some]).mul_(by[some]), alpha=-1)


def _as_columns(by_slot: Tensor) -> Tensor:
    return by_slot.permute(1, 2, 0)[..., None]


def _by_slot(columns: Tensor) -> Tensor:
    return columns[..., 0].permute(2, 0, 1)
