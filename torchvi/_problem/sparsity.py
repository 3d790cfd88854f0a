"""Fills the blocks of all the scenarios, and their border, in a few products."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import jacobian
from .blocks import Slots
from .derivative import Derivative, Operator
from .jacobian import Pattern


class Entries(NamedTuple):
    """Ordered by row and column."""

    row: Tensor  # a slot
    column: Tensor
    values: Tensor  # (entries, runs, scenarios)
    corner: Tensor  # (runs, border, border)


class _OwnPart(Derivative):
    """Among the scenarios' own slots, with each scenario of each run as a run."""

    def __init__(self, whole: Derivative, slots: Slots) -> None:
        self._whole, self._slots, self._runs = whole, slots, len(whole.value)
        self.value = whole.value.new_zeros(()).expand(self._runs * slots.scenarios, slots.own)

    def _through(self, product: Operator, directions: Tensor) -> Tensor:
        slots, count = self._slots, len(directions) * self._runs
        own = directions.reshape(count, slots.scenarios, -1).permute(2, 0, 1)
        seeds = slots.joined(own, own.new_zeros(count, len(slots.border)))
        found = slots.spread(product(seeds.unflatten(0, (-1, self._runs))).flatten(0, 1))
        return found[: slots.own].permute(1, 2, 0).reshape(directions.shape)

    def push(self, directions: Tensor) -> Tensor:
        return self._through(self._whole.push, directions)

    def pull(self, directions: Tensor, *, own: bool = False) -> Tensor:
        return self._through(self._whole.pull, directions)


class Sparsity:
    """The entries that have been seen so far. Its answers are right only if there are no others."""

    def __init__(self, slots: Slots, at_once: int) -> None:
        self._slots, self._at_once, self._count = slots, at_once, slots.count - slots.own
        none = slots.border[:0]
        self._pattern = Pattern(none, none, slots.own)
        # By border slot: the own rows in its column, and the own and border columns in its row.
        self._seen = torch.zeros(2, self._count, slots.count, dtype=torch.bool, device=none.device)
        self._colours: list[Tensor] = []
        self.is_known = False

    def widen(self, derivative: Derivative, turn: int | None) -> None:
        """By a glance at other rows in each scenario, or, without a `turn`, at all of them."""
        part, at_once = _OwnPart(derivative, self._slots), self._at_once
        self._pattern |= (
            Pattern.scan(part, at_once)[0] if turn is None else jacobian.glance(part, at_once, turn)
        )
        self._colours, self.is_known = [], True

    def entries(self, derivative: Derivative) -> Entries:
        slots, pattern, like = self._slots, self._pattern, derivative.value
        inner = pattern.values(_OwnPart(derivative, slots), self._at_once).T
        found = [(pattern.row, pattern.column, inner.reshape(-1, len(like), slots.scenarios))]
        corner = like.new_zeros(len(like), len(slots.border), len(slots.border))
        for pulling, product in enumerate(
            (derivative.push, derivative.pull) if self._count else ()
        ):
            for outer, inside, values in self._border(product, like, pulling, corner):
                found.append((outer, inside, values) if pulling else (inside, outer, values))
        self._colours = self._colours or [_coloured(seen) for seen in self._seen]
        if self._count < len(slots.border):
            # The nodes of a tree share slots, so their rows came as sums.
            rows = jacobian.rows(derivative, slots.border, self._at_once)
            corner = torch.cat([batch[..., slots.border] for batch in rows]).transpose(0, 1)
        row, column, values = map(torch.cat, zip(*found, strict=True))
        order = (row * slots.count + column).argsort()
        return Entries(row[order], column[order], values[order], corner)

    def _border(
        self, product: Operator, like: Tensor, pulling: int, corner: Tensor
    ) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Border slots that have met no slot in common come from one product."""
        slots, seen, every = (
            self._slots,
            self._seen[pulling],
            torch.arange(self._count, device=like.device),
        )
        colours, found, done = self._colours[pulling] if self._colours else every, [], 0
        labels = torch.full((slots.size,), -1, device=like.device)
        labels[slots.index[slots.own :]] = colours[:, None]
        has_corner = pulling and self._count == len(slots.border)
        width = slots.count if has_corner else slots.own
        for batch in jacobian.in_batches(
            product, like, labels, int(colours.max()) + 1, self._at_once
        ):
            values = slots.spread(batch.flatten(0, 1)).unflatten(1, batch.shape[:2])[:width]
            if not self._colours:
                seen[done : done + len(batch), :width] |= values.any(-1).any(-1).T
            outer, inside = (
                (seen & ((colours >= done) & (colours < done + len(batch)))[:, None]).nonzero().T
            )
            taken, own = values[inside, colours[outer] - done], inside < slots.own
            found.append((outer[own] + slots.own, inside[own], taken[own]))
            places = slots.in_border[:, 0]
            corner[:, places[outer[~own]], places[inside[~own] - slots.own]] = taken[~own, :, 0].T
            done += len(batch)
        return found


def _coloured(seen: Tensor) -> Tensor:
    taken: list[np.ndarray] = []
    colours = []
    for row in seen.cpu().numpy():
        colour = next((c for c, used in enumerate(taken) if not (used & row).any()), len(taken))
        taken += [np.zeros_like(row)] * (colour == len(taken))
        taken[colour] |= row
        colours.append(colour)
    return torch.tensor(colours, dtype=torch.long, device=seen.device)
