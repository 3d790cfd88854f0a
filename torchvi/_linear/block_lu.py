"""Gaussian elimination of many blocks at once, on the device.

Entries are (entries, runs, blocks) and vectors (slots, runs, blocks), so every operation runs along
the blocks. Nothing is pivoted within the sparse part, which a monotone map with a positive diagonal
allows.
"""

from torch import Tensor

from .._runtime.clock import heed
from .dense import BalancedLU
from .schedule import Schedule, Updates

# On the CPU, updates are made so many numbers at a time, which keeps their temporaries in the
# cache.
_CACHED = 2**16


class BlockLU:
    """It takes over `entries`, and subtracts from `corner` what the blocks pass on to the border.

    A `corner` of one block gets the sum over them all. Vectors change in place.
    """

    def __init__(self, schedule: Schedule, entries: Tensor, corner: Tensor) -> None:
        self._schedule = schedule
        self.entries = entries
        self._at_once = max(4, _CACHED // max(entries[0].numel(), 1)) if entries.is_cpu else 2**30
        for each in schedule.rounds:
            heed()
            inverse_pivots = entries[each.pivots].reciprocal_()
            self._scale(entries[each.below.span], inverse_pivots, each.below.pivot)
            self._update(entries, each.updates)
            self._update(corner, each.corner_updates)
        self._core: BalancedLU | None = None
        if len(schedule.core.within):
            self._factor_core(corner)

    def _scale(self, links: Tensor, factors: Tensor, of: Tensor) -> None:
        for some in self._chunks(len(links)):
            links[some] *= factors.index_select(0, of[some])

    def _update(self, into: Tensor, updates: Updates) -> None:
        for some in self._chunks(len(updates.target)):
            product = self.entries.index_select(0, updates.left[some])
            product *= self.entries.index_select(0, updates.right[some])
            product = product.sum_to_size(len(product), *into.shape[1:])
            into.index_add_(0, updates.target[some], product, alpha=-1)

    def _factor_core(self, corner: Tensor) -> None:
        """corner −= below·within⁻¹·beside."""
        core = self._schedule.core
        self._core = BalancedLU(self.entries[core.within].permute(2, 3, 0, 1))
        self._below_core = self.entries[core.below].permute(2, 3, 0, 1).contiguous()
        self._beside_core = self.entries[core.beside].permute(2, 3, 0, 1).contiguous()
        through = self._below_core @ self._core.solve_columns(self._beside_core, False)
        through = through.permute(2, 3, 0, 1)
        corner[core.corner] -= through.sum_to_size(*core.corner.shape, *corner.shape[1:])

    def _chunks(self, count: int) -> list[slice]:
        return [slice(start, start + self._at_once) for start in range(0, count, self._at_once)]

    def forward(self, v: Tensor, transposed: bool) -> None:
        """Solve with the lower factor. The border's slots get what the blocks add there."""
        schedule = self._schedule
        for each in schedule.rounds:
            links = each.beside if transposed else each.below
            known = v[each.pivots].mul_(self.entries[each.pivots]) if transposed else v[each.pivots]
            self._subtract(v, links.other, known, links.pivot, self.entries[links.span])
        if self._core is not None and len(schedule.core.touched):
            side = self._beside_core.mT if transposed else self._below_core
            in_core = self._core.solve_columns(_as_columns(v[schedule.core.slots]), transposed)
            v[schedule.core.touched] -= _by_slot(side @ in_core)

    def backward(self, v: Tensor, transposed: bool) -> None:
        """Solve with the upper factor, given the border's solution in its slots."""
        schedule = self._schedule
        if self._core is not None:
            side = self._below_core.mT if transposed else self._beside_core
            left = _as_columns(v[schedule.core.slots]) - side @ _as_columns(
                v[schedule.core.touched]
            )
            v[schedule.core.slots] = _by_slot(self._core.solve_columns(left, transposed))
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
