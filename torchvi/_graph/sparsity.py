"""The exact sparsity of a function's Jacobian in its first input, and a plan that fills it.

By the chain rule, an atom w = φ(A·v) has the rows ∂w = φ′·A·∂v. Where their entries lie is worked
out here, once. Their values are then a gather, a product and a scatter for each atom, on the
device, and for many points at a time.

A wide sum s = V·v is an unknown of its own, with a row V·∂v − ∂s. So the matrix is

    [ S  U ]
    [ V  W ]   with W = (strictly lower triangular) − I,   and the Jacobian is S − U·W⁻¹·V.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from .._runtime.clock import heed
from .._runtime.workers import interruptibly
from .columns import check_entries
from .forms import Atom, Expressions, Kind, over_rows, row_of_entry
from .program import Program
from .slopes import Slopes, links

# The place in the table of derivatives that holds the number 1: an unknown's own derivative.
_UNIT = 0


class Entries(NamedTuple):
    row: np.ndarray
    column: np.ndarray


class _Terms(NamedTuple):
    """Row `row` has the derivative weight·table[source] in the unknown `column`."""

    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray
    source: np.ndarray

    def where(self, kept: np.ndarray) -> "_Terms":
        return _Terms(*(part[kept] for part in self))


class _Update(NamedTuple):
    """values[target] += weight·table[source]·slopes[link]."""

    target: Tensor
    weight: Tensor  # a single one if all are equal
    source: Tensor | None  # None if all are the unit
    link: Tensor | None = None

    def apply(self, values: Tensor, table: Tensor, slopes: Tensor | None = None) -> None:
        terms = self.weight[:, None].to(table.dtype)
        if slopes is not None and self.link is not None:
            terms = slopes.index_select(0, self.link).mul_(terms)
        if self.source is not None:
            terms = table.index_select(0, self.source).mul_(terms)
        terms = terms.expand(len(self.target), values.shape[1])
        if values.shape[1] == 1:
            # torch is several times quicker on a single axis.
            values[:, 0].index_add_(0, self.target, terms[:, 0])
        else:
            values.index_add_(0, self.target.long(), terms)


class SparseJacobian:
    """`constant` has the entries that never change, and `varying` the places of the rest.

    The two may overlap, and then add up. Rows and columns from `size` on are those of the sums.
    """

    def __init__(self, program: Program, expressions: Expressions, like: Tensor) -> None:
        self._like = like
        unknowns = expressions.inputs[0]
        self.size = unknowns.stop - unknowns.start
        atoms = _needed(expressions)
        sums = [atom for atom in atoms if atom.kind is Kind.SUM]
        self.sums = sum(atom.size for atom in sums)
        self._table = _Table(expressions.width)
        self._table.add_unknowns(unknowns)
        self._updates: list[list[_Update]] = []
        for atom in atoms:
            heed()
            if atom.kind is Kind.SUM:
                self._table.add_unknowns(atom.columns)
            else:
                self._updates.append(self._chain(atom))
        self._slopes = Slopes(program, [atom for atom in atoms if atom.kind is not Kind.SUM])
        forms = [*expressions.outputs, *(atom.operands[0].form for atom in sums)]
        rows = vstack(forms, format="csr")
        del expressions, atoms, sums, forms
        terms = self._table.expand(rows)
        count = rows.shape[0]
        self._table_size = self._table.size
        del self._table, rows
        self._collect(terms, count)

    def _tensor(self, index: np.ndarray) -> Tensor:
        return torch.from_numpy(index.astype(np.int32)).to(self._like.device)

    def _update(self, target: np.ndarray, terms: _Terms, link: np.ndarray | None = None) -> _Update:
        is_even = (terms.weight == terms.weight[:1]).all()
        weight = terms.weight[:1].copy() if is_even else terms.weight
        return _Update(
            self._tensor(target),
            torch.from_numpy(weight).to(self._like.dtype).to(self._like.device),
            self._tensor(terms.source) if terms.source.any() else None,
            None if link is None else self._tensor(link),
        )

    def _chain(self, atom: Atom) -> list[_Update]:
        """Enter an atom's rows in the table, and say how each operand adds to them."""
        parts = []
        for operand in atom.operands:
            terms = self._table.expand(operand.form)
            term, entry, link = links(atom, operand, terms.row)
            parts.append((terms.where(term)._replace(row=entry), link))
        rows = np.concatenate([terms.row for terms, _ in parts])
        entries, places = _distinct(rows, np.concatenate([terms.column for terms, _ in parts]))
        first = self._table.add_atom(atom.columns, entries)
        targets = np.split(first + places, np.cumsum([len(link) for _, link in parts])[:-1])
        return [self._update(target, *part) for target, part in zip(targets, parts, strict=True)]

    def _collect(self, terms: _Terms, rows: int) -> None:
        fixed = terms.where(terms.source == _UNIT)
        own = np.arange(self.sums, dtype=fixed.row.dtype)
        row = np.r_[fixed.row, rows - self.sums + own]
        column = np.r_[fixed.column, self.size + own]
        weight = np.r_[fixed.weight, -np.ones(self.sums)]
        self.constant = csr_array((weight, (row, column)), (rows, self.size + self.sums))
        del fixed, row, column, weight
        moving = terms.where(terms.source != _UNIT)
        self.varying, places = _distinct(moving.row, moving.column)
        self._last = self._update(places, moving)

    def drop_constant(self) -> None:
        """Free the constant entries, once they have been copied elsewhere."""
        del self.constant

    @property
    def numbers(self) -> int:
        """About how many are held while the values at one point are computed."""
        return self._table_size + 2 * len(self._last.target)

    def values(self, inputs: Sequence[Tensor], axes: Sequence[int | None], count: int) -> Tensor:
        """The varying entries at `count` points, (entries, count). `axes` are as in vmap."""
        table = self._like.new_zeros(self._table_size, count)
        table[_UNIT] = 1
        for updates, slopes in zip(self._updates, self._slopes(inputs, axes, count), strict=True):
            heed()
            for update, slope in zip(updates, slopes, strict=True):
                if slope is not None and len(update.target):
                    update.apply(table, table, slope.to(table.dtype))
        values = table.new_zeros(len(self.varying.row), count)
        if len(values):
            self._last.apply(values, table)
        return values


def _needed(expressions: Expressions) -> list[Atom]:
    """The atoms with a slope in the first input, on which an output depends."""
    moves = np.zeros(expressions.width, bool)
    moves[expressions.inputs[0]] = True
    sloped = []
    for atom in expressions.atoms:
        rows = [over_rows(each.form, moves, np.logical_or) for each in atom.operands]
        if not atom.is_flat and any(row.any() for row in rows):
            moves[atom.columns] = atom.from_rows(rows, np.logical_or)
            sloped.append(atom)
    used = np.zeros(expressions.width, bool)
    for form in expressions.outputs:
        used[form.indices] = True
    needed = []
    for atom in reversed(sloped):
        if used[atom.columns].any():
            needed.append(atom)
            for operand in atom.operands:
                used[operand.form.indices] = True
    return needed[::-1]


def _distinct(row: np.ndarray, column: np.ndarray) -> tuple[Entries, np.ndarray]:
    """The different entries, by row and column, and the place of each given one among them."""
    width = int(column.max(initial=0)) + 1
    keys = row.astype(np.int64) * width + column
    if (keys[1:] > keys[:-1]).all():
        return Entries(row, column), np.arange(len(keys))
    distinct, places = interruptibly(lambda: np.unique(keys, return_inverse=True))
    return Entries(*(part.astype(np.int32) for part in np.divmod(distinct, width))), places


class _Table:
    """For each column of the expressions, the unknowns in which it has a derivative."""

    def __init__(self, width: int) -> None:
        self._first = np.zeros(width, np.int32)  # its place in `_unknowns`
        self._count = np.zeros(width, np.int32)
        self._unknowns = np.zeros(1024, np.int32)
        self._sources = np.zeros(1024, np.int32)  # where the table holds that derivative
        self._listed = 0
        self._known_unknowns = 0
        self.size = _UNIT + 1

    def _list(
        self, columns: slice, counts: np.ndarray, unknowns: np.ndarray, sources: np.ndarray
    ) -> None:
        stop = self._listed + len(unknowns)
        check_entries(stop)
        if stop > len(self._unknowns):
            self._unknowns = np.resize(self._unknowns, 2 * stop)
            self._sources = np.resize(self._sources, 2 * stop)
        self._count[columns] = counts
        self._first[columns] = self._listed + counts.cumsum() - counts
        self._unknowns[self._listed : stop] = unknowns
        self._sources[self._listed : stop] = sources
        self._listed = stop

    def add_unknowns(self, columns: slice) -> None:
        count = columns.stop - columns.start
        numbers = self._known_unknowns + np.arange(count)
        self._known_unknowns += count
        self._list(columns, np.ones(count, np.int32), numbers, np.full(count, _UNIT))

    def add_atom(self, columns: slice, entries: Entries) -> int:
        """Gives the place of its first entry in the table."""
        first = self.size
        self.size += len(entries.row)
        counts = np.bincount(entries.row, minlength=columns.stop - columns.start)
        self._list(columns, counts, entries.column, np.arange(first, self.size))
        return first

    def expand(self, form: csr_array) -> _Terms:
        """A·∂v, term by term."""
        counts = self._count[form.indices]
        total = int(counts.sum(dtype=np.int64))
        check_entries(total)
        listed = np.repeat(
            self._first[form.indices] - (counts.cumsum(dtype=np.int32) - counts), counts
        )
        listed += np.arange(total, dtype=np.int32)
        row = row_of_entry(form).repeat(counts)
        return _Terms(row, self._unknowns[listed], form.data.repeat(counts), self._sources[listed])
