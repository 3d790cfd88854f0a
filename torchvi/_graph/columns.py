"""Makes the columns of `Expressions`, and gives a wide sum one of its own.

A market's total has a coefficient for every firm, and every firm's cost reads it. Copying that row
to each firm would fill the Jacobian. So the row becomes an atom, and the firms read its column.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor
from torch.fx import Node

from .forms import (
    Atom,
    Expressions,
    Kind,
    Operand,
    broadcast_index,
    constant_form,
    one_in_each_row,
    over_rows,
    to_numpy,
    widened,
)
from .program import Unreadable


@dataclass(frozen=True)
class ReadingSettings:
    # A row of w entries that is used f times makes w·f entries, or w + f if it has a column of its
    # own. It gets one if that saves this factor, since a further unknown has its price too.
    saving: float = 8.0
    # A form with more entries than this is dense in all but name, and autograd's products are
    # quicker. They take about 0.5 GB.
    most_entries: int = 40_000_000
    # Matrices that are fuller than this share are multiplied as dense ones, by BLAS.
    dense_share: float = 0.2
    # A running sum is taken over chunks of this length, and again over the chunks' totals.
    chunk: int = 16


SETTINGS = ReadingSettings()


@dataclass
class Rows:
    """The form of a tensor. Its reshapes share this, so a wide row is replaced for them all."""

    form: csr_array


@dataclass
class Symbolic:
    """A tensor that depends on the inputs, with its value in the example."""

    example: Tensor
    rows: Rows


def check_entries(count: float) -> None:
    if count > SETTINGS.most_entries:
        raise Unreadable("the Jacobian is dense")


def product(left: csr_array, right: csr_array) -> csr_array:
    """left @ right, unless that is too large."""
    used = _used_columns(right)
    terms = np.diff(right.indptr)[left.indices].sum(dtype=np.int64)
    check_entries(min(terms, left.shape[0] * len(used)))
    dense_terms = left.shape[0] * left.shape[1] * len(used)
    if (
        terms <= max(SETTINGS.dense_share**2 * dense_terms, 1e6)
        or not np.isfinite(right.data).all()
    ):
        return csr_array(left @ right)
    places = np.searchsorted(used, right.indices)
    narrow = csr_array((right.data, places, right.indptr), (left.shape[1], len(used)))
    found = csr_array(left.toarray() @ narrow.toarray())
    return csr_array(
        (found.data, used[found.indices], found.indptr), (left.shape[0], right.shape[1])
    )


def _used_columns(form: csr_array) -> np.ndarray:
    """The columns that have entries."""
    is_used = np.zeros(form.shape[1], bool)
    is_used[form.indices] = True
    return np.flatnonzero(is_used).astype(form.indices.dtype)


class Columns:
    def __init__(self) -> None:
        self.expressions = Expressions([])
        # For each column, at most how many unknowns it depends on.
        self._reach = np.ones(1024, np.float32)

    def _new(self, reach: np.ndarray) -> slice:
        first = self.expressions.width
        stop = self.expressions.width = first + len(reach)
        if stop > len(self._reach):
            self._reach = np.resize(self._reach, 2 * stop)
        self._reach[first:stop] = reach
        return slice(first, stop)

    def identity(self, columns: slice, order: np.ndarray | None = None) -> csr_array:
        """The form whose row `order[k]` is the k-th of these columns."""
        index = np.arange(columns.start, columns.stop)
        if order is not None:
            index[order] = index.copy()
        return one_in_each_row(np.ones(len(index)), index, self.expressions.width)

    def new_input(self, example: Tensor) -> Symbolic:
        columns = self._new(np.ones(example.numel(), np.float32))
        self.expressions.inputs.append(columns)
        return Symbolic(example, Rows(self.identity(columns)))

    def new_atom(
        self, kind: Kind, node: Node | None, operands: list[Operand], size: int, **details: Any
    ) -> Atom:
        atom = Atom(kind, node, operands, slice(0, size), **details)
        reach = atom.from_rows([self._widths(each.form) for each in operands], np.add)
        is_leaf = kind is Kind.SUM or atom.is_flat
        atom.columns = self._new(reach.clip(max=1 if is_leaf else self.expressions.width))
        self.expressions.atoms.append(atom)
        return atom

    def _widths(self, form: csr_array) -> np.ndarray:
        return over_rows(form, self._reach, np.add)

    def rows_of(self, value: Any) -> Rows:
        return value.rows if isinstance(value, Symbolic) else Rows(constant_form(to_numpy(value)))

    def current(self, rows: Rows) -> csr_array:
        return widened(rows.form, self.expressions.width)

    def stacked(self, parts: list[Rows]) -> Rows:
        forms = [self.current(part) for part in parts]
        return parts[0] if len(parts) == 1 else Rows(vstack(forms, format="csr"))

    def added(self, first: csr_array, second: csr_array) -> csr_array:
        width = self.expressions.width
        return csr_array(widened(first, width) + widened(second, width))

    def taken(self, rows: Rows, index: np.ndarray | None) -> csr_array:
        """The rows `index`. A negative one is a row of zeros."""
        if index is None:
            return self.current(rows)
        present = index >= 0
        used = index if present.all() else index[present]
        if len(index) > SETTINGS.saving:
            self.separate_wide(rows, np.bincount(used, minlength=rows.form.shape[0]), len(index))
        form = self.current(rows)
        lengths = np.zeros(len(index), form.indptr.dtype)
        lengths[present] = np.diff(form.indptr)[used]
        check_entries(lengths.sum(dtype=np.int64))
        starts = np.r_[lengths[:0], 0, lengths.cumsum()].astype(lengths.dtype)
        entries = np.arange(starts[-1], dtype=lengths.dtype)
        entries += np.repeat(form.indptr[used] - starts[:-1][present], lengths[present])
        shape = (len(index), form.shape[1])
        return csr_array((form.data[entries], form.indices[entries], starts), shape)

    def broadcast(self, value: Any, shape: torch.Size) -> csr_array:
        """The form of a tensor or a number, with a row for each entry of `shape`."""
        own = value.example.shape if isinstance(value, Symbolic) else getattr(value, "shape", ())
        return self.taken(self.rows_of(value), broadcast_index(own, shape))

    def combined(self, matrix: csr_array, rows: Rows) -> csr_array:
        """matrix @ rows."""
        if matrix.shape[0] > SETTINGS.saving:
            uses = np.bincount(matrix.indices, minlength=matrix.shape[1])
            self.separate_wide(rows, uses, matrix.shape[0])
        return product(matrix, self.current(rows))

    def separate_wide(self, rows: Rows, uses: np.ndarray, users: int) -> None:
        """Give columns to the rows that are wide and are used often, by `users` rows in all."""
        if uses.max(initial=0) <= SETTINGS.saving:
            return
        widths = self._widths(rows.form)
        wide = widths * uses > SETTINGS.saving * (widths + uses)
        if not wide.any():
            return
        # Rows that meet again in few columns, as in AᵀA for a tall A, fill no more than those.
        reached = self._reach[_used_columns(rows.form)].sum(dtype=np.float64)
        if users * reached > (widths + uses)[wide].sum(dtype=np.float64):
            self.separate(rows, wide)

    def separate(self, rows: Rows, chosen: np.ndarray) -> None:
        """Replace the `chosen` rows by new columns."""
        count = int(chosen.sum())
        sums = self.current(rows)[np.flatnonzero(chosen)]
        atom = self.new_atom(Kind.SUM, None, [Operand(sums)], count)
        both = self.stacked([rows, Rows(self.identity(atom.columns))])
        index = np.arange(len(chosen))
        index[chosen] = len(chosen) + np.arange(count)
        rows.form = both.form[index]
