"""A bordered block-diagonal Jacobian: its products, and factors that check their own answers."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._problem.blocks import Slots
from .._problem.sparsity import Entries
from .._runtime.team import Team
from .elimination import Elimination, Scalable
from .matrix import Factors, Matrix, largest
from .schedule import Schedule
from .sparse import SparseLU

# The backward error of a stable factorisation, in roundings.
_STABLE = 10
_REFINEMENTS = 4
# Border rows are full, so a pivot on one fills the factors. This scale makes it the last choice.
_BORDER_SCALE = 2.0**-20


class Structure:
    """What all the matrices with the same entries share. Slots are in the order of elimination."""

    def __init__(self, slots: Slots, row: Tensor, column: Tensor, team: Team) -> None:
        self.team, self.pattern = team, torch.stack([row, column])
        self.schedule = Schedule(row, column, slots.own, slots.count)
        self.slots = slots.reordered(self.schedule.order)
        self.row, self.column = self.schedule.order.argsort()[self.pattern]

    def holds(self, entries: Entries) -> bool:
        return torch.equal(self.pattern, torch.stack(entries[:2]))

    @cached_property
    def compressed(self) -> tuple[Any, Any, Any]:
        """A run's matrix by rows, on the host: each value's place, its column, and the starts."""
        from scipy.sparse import csr_array

        index, border = (v.cpu().int().numpy() for v in (self.slots.index, self.slots.border))
        row = np.r_[index[self.row.cpu().numpy()].ravel(), border.repeat(len(border))]
        column = np.r_[index[self.column.cpu().numpy()].ravel(), np.tile(border, len(border))]
        found = csr_array(
            (np.arange(len(row), dtype=np.int32), (row, column)), shape=(self.slots.size,) * 2
        )
        return found.data, found.indices, found.indptr


class Bordered(Matrix):
    checks_itself = True

    def __init__(self, structure: Structure, entries: Entries) -> None:
        self.structure, self._values, self._corner = structure, entries.values, entries.corner

    @cached_property
    def on_host(self) -> list[Any]:
        from scipy.sparse import csr_array

        places, *rest = self.structure.compressed
        runs = torch.cat([self._values.transpose(0, 1).flatten(1), self._corner.flatten(1)], 1)
        shape = (self.structure.slots.size,) * 2
        return [csr_array((run.take(places), *rest), shape=shape) for run in runs.cpu().numpy()]

    @cached_property
    def _sizes(self) -> Any:
        if not self._uses_host:
            return self._values.abs(), self._corner.abs()
        (matrix,) = self.on_host
        return type(matrix)((abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)

    @property
    def _uses_host(self) -> bool:
        """scipy's product is one pass over the entries, where torch needs three."""
        return self._values.is_cpu and len(self._corner) == 1

    def _product(self, entries: Any, vector: Tensor, transposed: bool) -> Tensor:
        if vector.ndim > 2:
            return torch.stack([self._product(entries, each, transposed) for each in vector])
        if self._uses_host:
            return torch.from_numpy((entries.T if transposed else entries) @ vector[0].numpy())[
                None
            ]
        return self._apply(entries[0], entries[1], vector, transposed)

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        entries = self.on_host[0] if self._uses_host else (self._values, self._corner)
        return self._product(entries, vector, transposed)

    def _apply(self, values: Tensor, corner: Tensor, vector: Tensor, transposed: bool) -> Tensor:
        slots, row, column = self.structure.slots, self.structure.row, self.structure.column
        source, target = (row, column) if transposed else (column, row)
        vector = vector.expand(len(corner), -1)
        v = slots.spread(vector)
        sums = torch.zeros_like(v).index_add_(0, target, v.index_select(0, source).mul_(values))
        border = ((corner.mT if transposed else corner) @ vector[:, slots.border, None])[..., 0]
        shared = sums[slots.own :].transpose(0, 1).flatten(1)
        border.scatter_add_(1, slots.in_border.flatten().expand_as(shared), shared)
        return slots.joined(sums[: slots.own], border)

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        return self._product(self._sizes, sizes, transposed)

    def diagonal(self) -> Tensor:
        slots, row = self.structure.slots, self.structure.row
        own, on = (
            self._values.new_zeros(slots.own, *self._values.shape[1:]),
            row == self.structure.column,
        )
        own[row[on]] = self._values[on]
        return slots.joined(own, self._corner.diagonal(dim1=1, dim2=2))

    def paired(self, weights: Tensor) -> Tensor:
        row, column, count = self.structure.row, self.structure.column, self.structure.slots.count
        (places, order), mirrored = (row * count + column).sort(), column * count + row
        other = torch.searchsorted(places, mirrored).clamp(max=len(places) - 1)
        products = (
            self._values * self._values[order[other]] * (places[other] == mirrored)[:, None, None]
        )
        return self._apply(products, self._corner * self._corner.mT, weights, False)

    def eliminated(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Elimination:
        structure, slots = self.structure, self.structure.slots
        mine = structure.team.share(slots.scenarios, "samples")
        left, right = (slots.spread(scales)[..., mine] for scales in (rows, columns))
        values = Scalable(self._values[..., mine], structure.row, structure.column, left, right)
        corner = self._corner * rows[:, slots.border, None] * columns[:, None, slots.border]
        return Elimination(structure.schedule, slots, values, corner, diagonal, structure.team)

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        return _Checked(self, rows, columns, diagonal)


class _Checked(Factors):
    """Refines each answer, and turns to a pivoted LU for the runs where that does not mend it."""

    def __init__(self, matrix: Bordered, rows: Tensor, columns: Tensor, diagonal: Tensor) -> None:
        self._matrix, self._rows, self._columns, self._diagonal = matrix, rows, columns, diagonal
        self._weights = 1 + diagonal
        self._quick = matrix.eliminated(rows, columns, diagonal)
        self._pivoted: dict[int, _Pivoted] = {}

    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        return self.within(rhs, 0.0, transposed)

    def within(self, rhs: Tensor, accuracy: float, transposed: bool = False) -> Tensor:
        if rhs.ndim > 2:
            return torch.stack([self.within(each, accuracy, transposed) for each in rhs])
        found, poor = torch.zeros_like(rhs), [*self._pivoted]
        if len(poor) < len(rhs):
            found, failed = self._refined(rhs, accuracy, transposed)
            poor = sorted({*poor, *failed.nonzero()[:, 0].tolist()})
        for run in poor:
            if run not in self._pivoted:
                scales = (v[run] for v in (self._rows, self._columns, self._diagonal))
                self._pivoted[run] = _Pivoted(self._matrix, run, *scales)
            found[run] = self._pivoted[run].solve(rhs[run], transposed)
        return found

    def _refined(self, rhs: Tensor, accuracy: float, transposed: bool) -> tuple[Tensor, Tensor]:
        found = self._quick.solve(rhs, transposed)
        if accuracy >= 1:
            return found, ~found.sum(-1).isfinite() & rhs.sum(-1).isfinite()
        inner, outer = (self._rows, self._columns) if transposed else (self._columns, self._rows)
        # Rows that a barrier holds are large, and would use up the accuracy.
        weights, stable = self._weights, _STABLE * torch.finfo(rhs.dtype).eps
        size = largest(rhs / weights)
        last = torch.full_like(size, torch.inf)
        for turn in range(_REFINEMENTS + 1):
            left = torch.addcmul(rhs, self._diagonal, found, value=-1)
            left.addcmul_(outer, self._matrix.times(inner * found, transposed=transposed), value=-1)
            error = largest(left / weights)
            poor = ~(error <= accuracy * size + stable * (size + largest(found))) & size.isfinite()
            if turn == _REFINEMENTS or not (mending := poor & (error < last / 4)).any():
                break
            found, last = found + self._quick.solve(left, transposed).where(mending, 0.0), error
        return found, poor


class _Pivoted:
    """SuperLU on one run, in the schedule's order, without the unknowns that are held."""

    def __init__(
        self, matrix: Bordered, run: int, rows: Tensor, columns: Tensor, diagonal: Tensor
    ) -> None:
        from scipy.sparse import diags_array

        slots, self._diagonal = matrix.structure.slots, diagonal
        order = torch.cat([slots.index[: slots.own].T.flatten(), slots.border])
        self._kept = kept = order[((rows != 0) | (columns != 0))[order]]
        self._scale = torch.ones_like(rows).index_fill_(0, slots.border, _BORDER_SCALE)[kept]
        left, right, middle = (
            diags_array(v.cpu().double().numpy())
            for v in (rows[kept] * self._scale, columns[kept], diagonal[kept] * self._scale)
        )
        at = kept.cpu().numpy()
        scaled = left @ matrix.on_host[run][at][:, at] @ right + middle
        self._factors = SparseLU([scaled.tocsc()], ordered=True)

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        given = rhs[self._kept] * (1 if transposed else self._scale)
        found = self._factors.solve(given[None], transposed=transposed)[0]
        return (rhs / self._diagonal).index_copy_(
            0, self._kept, found * (self._scale if transposed else 1)
        )
