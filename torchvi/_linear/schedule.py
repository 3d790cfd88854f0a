"""The order in which to eliminate a block's own slots, found once for all the blocks of a family.

Pivots are on the diagonal, and chosen by Markowitz's count. Those of a round do not touch each
other, so a round is a few vector operations. What is left when the block has filled up is dense.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.clock import heed


@dataclass(frozen=True)
class ScheduleSettings:
    # A round takes pivots that cost up to this multiple of the cheapest, which makes the rounds
    # few.
    slack: float = 2.5
    # Pivots that update no more entries than this count as equally cheap.
    cheap: int = 4
    # A pivot that would update more entries than this is cheaper as part of a dense factorisation.
    dense_from: int = 900


SETTINGS = ScheduleSettings()


class Pivot(NamedTuple):
    slot: int
    rows: list[int]  # those with an entry in its column
    columns: list[int]  # those with an entry in its row


class Links(NamedTuple):
    """The entries of one triangle in a round. They are stored side by side, at `span`."""

    span: slice
    pivot: Tensor  # each one's place among the round's pivots
    other: Tensor  # and its other slot, by rank


class Updates(NamedTuple):
    """For each, entries[target] −= entries[left]·entries[right]."""

    target: Tensor
    left: Tensor
    right: Tensor


class Round(NamedTuple):
    pivots: slice  # by rank, which is also where their diagonal entries are stored
    below: Links
    beside: Links
    updates: Updates
    corner_updates: Updates


class Core(NamedTuple):
    """The slots that are left for a dense LU, and where the parts of their matrix are stored:

    [ within  beside ]
    [ below   corner ]
    """

    slots: slice  # by rank
    touched: Tensor  # the border's slots that they touch
    within: Tensor
    below: Tensor
    beside: Tensor
    corner: Tensor


class Plan(NamedTuple):
    rounds: list[list[Pivot]]
    core: list[int]  # the own slots that are left for a dense LU
    touched: list[int]  # the border slots that those touch

    @property
    def updates(self) -> int:
        return sum(len(p.rows) * len(p.columns) for pivots in self.rounds for p in pivots)

    @property
    def links(self) -> int:
        return sum(len(p.rows) + len(p.columns) for pivots in self.rounds for p in pivots)


def plan_elimination(row: np.ndarray, column: np.ndarray, own: int, count: int) -> Plan:
    """For entries among `count` slots, of which the first `own` are eliminated."""
    rows: list[set[int]] = [set() for _ in range(count)]
    columns: list[set[int]] = [set() for _ in range(count)]
    for i, j in zip(row.tolist(), column.tolist(), strict=True):
        if i != j:
            rows[j].add(i)
            columns[i].add(j)
    left = set(range(own))
    rounds = []
    while left:
        heed()
        costs = sorted((len(rows[slot]) * len(columns[slot]), slot) for slot in left)
        cheapest = costs[0][0]
        if cheapest > SETTINGS.dense_from:
            break
        pivots = []
        barred: set[int] = set()
        for cost, slot in costs:
            if cost <= SETTINGS.slack * max(cheapest, SETTINGS.cheap) and slot not in barred:
                pivots.append(Pivot(slot, sorted(rows[slot]), sorted(columns[slot])))
                barred |= rows[slot] | columns[slot]
        for pivot in pivots:
            for i in pivot.rows:
                columns[i].update(pivot.columns)
                columns[i] -= {i, pivot.slot}
            for j in pivot.columns:
                rows[j].update(pivot.rows)
                rows[j] -= {j, pivot.slot}
            left.remove(pivot.slot)
        rounds.append(pivots)
    touched = {other for slot in left for other in rows[slot] | columns[slot] if other >= own}
    return Plan(rounds, sorted(left), sorted(touched))


class Schedule:
    """A plan as indices into one array of entries. Slots get ranks in the order of elimination.

    The border's slots keep their numbers. The entries among those are the *corner*, which has an
    array of its own, as it is needed only to form the Schur complement.
    """

    def __init__(
        self,
        plan: Plan,
        row: np.ndarray,
        column: np.ndarray,
        own: int,
        count: int,
        device: torch.device,
    ) -> None:
        self._device = device
        self._own = own
        order = [pivot.slot for pivots in plan.rounds for pivot in pivots] + plan.core
        self.order = np.array(order)
        self._rank = {slot: rank for rank, slot in enumerate([*order, *range(own, count)])}
        self._places = {(slot, slot): rank for rank, slot in enumerate(order)}
        self._corner: dict[tuple[int, int], int] = {}

        # The links are placed first, so that those of a round lie side by side.
        links = [(self._below(pivots), self._beside(pivots)) for pivots in plan.rounds]
        self.rounds = [
            self._round(pivots, *pair) for pivots, pair in zip(plan.rounds, links, strict=True)
        ]
        self.core = Core(
            slots=slice(own - len(plan.core), own),
            touched=self._tensor(plan.touched),
            within=self._table(plan.core, plan.core),
            below=self._table(plan.touched, plan.core),
            beside=self._table(plan.core, plan.touched),
            corner=self._table(plan.touched, plan.touched),
        )
        given = zip(row.tolist(), column.tolist(), strict=True)
        self.given = self._tensor([self._place(i, j) for i, j in given])
        self.entries = len(self._places)
        self.corner_row, self.corner_column = self._tensor(list(self._corner)).view(-1, 2).T - own

    def _tensor(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=self._device)

    def _is_in_corner(self, row: int, column: int) -> bool:
        return row >= self._own and column >= self._own

    def _place(self, row: int, column: int) -> int:
        """Where an entry is stored. A new one goes to the end of its array."""
        places = self._corner if self._is_in_corner(row, column) else self._places
        return places.setdefault((row, column), len(places))

    def _table(self, rows: list[int], columns: list[int]) -> Tensor:
        places = [self._place(i, j) for i in rows for j in columns]
        return self._tensor(places).view(len(rows), len(columns))

    def _below(self, pivots: list[Pivot]) -> Links:
        return self._links([(n, i, (i, p.slot)) for n, p in enumerate(pivots) for i in p.rows])

    def _beside(self, pivots: list[Pivot]) -> Links:
        return self._links([(n, j, (p.slot, j)) for n, p in enumerate(pivots) for j in p.columns])

    def _links(self, links: list[tuple[int, int, tuple[int, int]]]) -> Links:
        """From each one's pivot, its other slot and its entry."""
        first = len(self._places)
        for _, _, entry in links:
            self._place(*entry)
        pivots = self._tensor([pivot for pivot, _, _ in links])
        others = self._tensor([self._rank[other] for _, other, _ in links])
        return Links(slice(first, len(self._places)), pivots, others)

    def _round(self, pivots: list[Pivot], below: Links, beside: Links) -> Round:
        place = self._place
        within: list[tuple[int, int, int]] = []
        of_corner: list[tuple[int, int, int]] = []
        for slot, rows, columns in pivots:
            for i, j in product(rows, columns):
                updates = of_corner if self._is_in_corner(i, j) else within
                updates.append((place(i, j), place(i, slot), place(slot, j)))
        first = self._rank[pivots[0].slot]
        span = slice(first, first + len(pivots))
        return Round(span, below, beside, self._updates(within), self._updates(of_corner))

    def _updates(self, updates: list[tuple[int, int, int]]) -> Updates:
        return Updates(*self._tensor(updates).view(-1, 3).T.contiguous())
