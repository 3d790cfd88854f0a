"""The order in which to eliminate a block's own slots, found once for all blocks.

Pivots are on the diagonal, and chosen by Markowitz's count. Those of a round do not touch each
other, so a round is a few vector operations. What is left when the block has filled up is dense.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

# A round takes pivots that cost up to this multiple of the cheapest, which makes the rounds few.
_SLACK = 2.5
# A pivot that would update more entries than this is cheaper as part of a dense factorisation.
_DENSE_FROM = 900


class Links(NamedTuple):
    """The entries of one triangle in a round. They are stored side by side, at `span`."""

    span: slice
    pivot: Tensor  # each one's place among the round's pivots
    other: Tensor  # and its other slot, by rank


class Round(NamedTuple):
    pivots: slice  # by rank, which is also where their diagonal entries are stored
    below: Links
    beside: Links
    # For each update: the entry that it changes, and its factors.
    target: Tensor
    left: Tensor
    right: Tensor


class Schedule:
    """Slots get ranks in the order of their elimination. The border's keep their numbers."""

    def __init__(self, row: Tensor, column: Tensor, own: int, count: int) -> None:
        self._device, pairs = row.device, list(zip(row.tolist(), column.tolist(), strict=True))
        rounds, core, touched = _eliminate(pairs, own, count)
        order = [p for pivots in rounds for p, _, _ in pivots] + core + list(range(own, count))
        self._rank = {slot: rank for rank, slot in enumerate(order)}
        self._places = {(slot, slot): rank for rank, slot in enumerate(order[:own])}
        links = [(self._links(pivots, 1), self._links(pivots, 2)) for pivots in rounds]
        self.rounds = [self._round(pivots, *two) for pivots, two in zip(rounds, links, strict=True)]
        self.order, self.core = self._tensor(order), slice(own - len(core), own)
        self.touched = self._tensor(touched)
        both = core + touched
        dense = [self._place(i, j) for i in both for j in both]
        self.dense = self._tensor(dense).view(len(both), len(both))
        self.given = self._tensor([self._place(*pair) for pair in pairs])
        corner = [(i - own, j - own, at) for (i, j), at in self._places.items() if min(i, j) >= own]
        self.corner = self._tensor(corner).view(-1, 3).T
        self.entries = len(self._places)

    def _tensor(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=self._device)

    def _place(self, row: int, column: int) -> int:
        return self._places.setdefault((row, column), len(self._places))

    def _links(self, pivots: list[Any], side: int) -> Links:
        first = len(self._places)
        ends = [(n, pivot[0], slot) for n, pivot in enumerate(pivots) for slot in pivot[side]]
        for _, pivot, slot in ends:
            self._place(*((slot, pivot) if side == 1 else (pivot, slot)))
        others = self._tensor([self._rank[slot] for _, _, slot in ends])
        return Links(slice(first, len(self._places)), self._tensor([n for n, _, _ in ends]), others)

    def _round(self, pivots: list["_Pivot"], below: Links, beside: Links) -> Round:
        place, first = self._place, self._rank[pivots[0][0]]
        updates = [
            (place(i, j), place(i, p), place(p, j))
            for p, rows, columns in pivots
            for i in rows
            for j in columns
        ]
        span = slice(first, first + len(pivots))
        return Round(span, below, beside, *self._tensor(updates).view(-1, 3).T.contiguous())


# A slot, the rows with an entry in its column, and the columns with one in its row.
_Pivot = tuple[int, list[int], list[int]]


def _eliminate(
    pairs: list[tuple[int, int]], own: int, count: int
) -> tuple[list[list[_Pivot]], list[int], list[int]]:
    """The rounds, the slots left for a dense LU, and the border slots that those touch."""
    rows: list[set[int]] = [set() for _ in range(count)]
    columns: list[set[int]] = [set() for _ in range(count)]
    for i, j in pairs:
        if i != j:
            rows[j].add(i), columns[i].add(j)  # type: ignore[func-returns-value]
    left, rounds = set(range(own)), []
    while left:
        costs = sorted((len(rows[p]) * len(columns[p]), p) for p in left)
        if costs[0][0] > _DENSE_FROM:
            break
        pivots, barred = [], set()
        for cost, p in costs:
            if cost <= _SLACK * max(costs[0][0], 4) and p not in barred:
                pivots.append((p, sorted(rows[p]), sorted(columns[p])))
                barred |= rows[p] | columns[p]
        for p, above, beside in pivots:
            for i in above:
                columns[i].update(beside), columns[i].difference_update((i, p))  # type: ignore[func-returns-value]
            for j in beside:
                rows[j].update(above), rows[j].difference_update((j, p))  # type: ignore[func-returns-value]
            left.remove(p)
        rounds.append(pivots)
    touched = {slot for p in left for slot in rows[p] | columns[p] if slot >= own}
    return rounds, sorted(left), sorted(touched)
