"""A function as affine forms in its inputs and in a few nonlinear atoms.

All scalars that the function is built from stand in one vector v of *columns*: first the number 1,
then the inputs' entries, then the atoms' entries. Every intermediate tensor is an affine form A·v,
and every atom is a nonlinear function of such forms in earlier columns. For example

    (x + y).exp() * 2 + 1   has the atom w = exp(x + y), and the output 1 + 2w.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.fx import Node

# The column of the number 1, whose coefficient is a form's constant.
ONE = 0


class Kind(Enum):
    """How the entries of an atom depend on the rows of its operands."""

    POINTWISE = auto()  # entry i on row i of each
    PRODUCT = auto()  # entry `target[k]` has the term (row k of the first)·(row k of the second)
    GROUPS = auto()  # with entries and rows cut into `groups` equal parts, on all of its own part
    SUM = auto()  # entry i is row i: a wide sum, which has been given a column of its own


class Operand(NamedTuple):
    """`take` says which entry of `node`'s value each row is, or is None for all in their order."""

    form: csr_array
    node: Node | None = None
    take: np.ndarray | None = None


@dataclass(eq=False)
class Atom:
    kind: Kind
    node: Node | None
    operands: list[Operand]
    columns: slice
    shape: tuple[int, ...] = ()
    target: np.ndarray | None = None  # of a product. None: one term for each entry
    groups: int = 1
    order: np.ndarray | None = None  # of groups: which entry of the node's value each column is
    is_flat: bool = False  # whether it has no slope, as a comparison has none
    is_finite: bool = True  # whether its operands were so in the example

    @property
    def size(self) -> int:
        return int(self.columns.stop - self.columns.start)

    def entry_of_row(self, operand: Operand) -> np.ndarray:
        """For each row of an operand, the entry that it feeds, or for groups, the group."""
        rows = operand.form.shape[0]
        if self.kind is Kind.GROUPS:
            return np.arange(rows) // max(rows // self.groups, 1)
        return np.arange(rows) if self.target is None else self.target

    def from_rows(self, values: Sequence[np.ndarray], combine: np.ufunc) -> np.ndarray:
        """For each entry, `combine` over the rows that feed it. `values` has those by operand."""
        by_groups = self.kind is Kind.GROUPS
        found = np.zeros(self.groups if by_groups else self.size, values[0].dtype)
        for operand, by_row in zip(self.operands, values, strict=True):
            if by_groups or self.target is not None:
                combine.at(found, self.entry_of_row(operand), by_row)
            else:
                combine(found, by_row, out=found)
        return found.repeat(self.size // self.groups) if by_groups else found

    def to_rows(self, marks: np.ndarray, operand: Operand) -> np.ndarray:
        """Which rows of an operand feed an entry that is marked."""
        if self.kind is Kind.GROUPS:
            marks = np.asarray(marks.reshape(self.groups, -1).any(1))
        return marks[self.entry_of_row(operand)]


@dataclass
class Expressions:
    """`inputs` are the columns of each input, and `outputs` the forms of each output."""

    inputs: list[slice]
    atoms: list[Atom] = field(default_factory=list)
    outputs: list[csr_array] = field(default_factory=list)
    width: int = 1

    def by_column(self, of_inputs: Sequence[Any], dtype: Any, fill: Any = 0) -> np.ndarray:
        """An array over all the columns, which has these values for the inputs."""
        values = np.full(self.width, fill, dtype)
        for columns, value in zip(self.inputs, of_inputs, strict=True):
            values[columns] = value
        return values

    def propagate(self, values: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """Give each atom's entry `combine` over the values of the columns that it depends on."""
        for atom in self.atoms:
            rows = [over_rows(each.form, values, combine) for each in atom.operands]
            values[atom.columns] = atom.from_rows(rows, combine)
        return values


def row_of_entry(form: csr_array) -> np.ndarray:
    return np.repeat(np.arange(form.shape[0], dtype=form.indptr.dtype), np.diff(form.indptr))


def reduce_entries(form: csr_array, by_entry: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """For each row, `combine` over its entries. An empty row gets 0."""
    found = np.zeros(form.shape[0], by_entry.dtype)
    filled = form.indptr[1:] > form.indptr[:-1]
    if len(by_entry):
        found[filled] = combine.reduceat(by_entry, form.indptr[:-1][filled], dtype=by_entry.dtype)
    return found


def over_rows(form: csr_array, by_column: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """For each row, `combine` over the values of the columns in it."""
    return reduce_entries(form, by_column[form.indices], combine)


def one_in_each_row(values: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
    index = np.int32 if width < 2**31 else np.int64
    starts = np.arange(len(columns) + 1, dtype=index)
    return csr_array((values, columns.astype(index), starts), shape=(len(columns), width))


def constant_form(values: np.ndarray) -> csr_array:
    form = one_in_each_row(values.ravel().copy(), np.zeros(values.size), 1)
    form.eliminate_zeros()
    return form


def widened(form: csr_array, width: int) -> csr_array:
    """The same entries, in a matrix with room for columns that were added since."""
    if form.shape[1] < width:
        form.resize(form.shape[0], width)
    return form


def to_numpy(value: Tensor | float) -> np.ndarray:
    if isinstance(value, Tensor):
        return value.detach().cpu().to(torch.float64).numpy()
    return np.array(value, np.float64)


def broadcast_index(shape: Sequence[int], onto: Sequence[int]) -> np.ndarray | None:
    """Which entry of a tensor of `shape` each entry of `onto` gets. None if it is its own."""
    size = int(np.prod(shape, dtype=np.int64))
    if size == np.prod(onto, dtype=np.int64):
        return None
    return np.broadcast_to(np.arange(size).reshape(tuple(shape)), tuple(onto)).ravel()
