"""Proves that the outputs of a function are convex in its first input, whatever the others are.

The rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006). A sum of convex
terms is convex. So is φ(u) if φ is convex, and each operand is affine, or convex where φ rises in
it, or concave where φ falls. Two rules for products go beyond those:

- (u·v)″ = u″·v + u·v″ + 2·u′·v′, which has a sign if u and v depend on one and the same variable.
- Products of affine forms make a constant Hessian, which `quadratic` tests as a whole.

A failure proves nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .calculus import Behaviour
from .forms import Atom, Expressions, Kind, over_rows, reduce_entries
from .intervals import Interval
from .program import name_of
from .quadratic import Quadratics
from .ranges import Ranges


class Curvature(NamedTuple):
    """What is proved, by row or by column. What is both convex and concave is affine."""

    convex: np.ndarray
    concave: np.ndarray

    def negated(self) -> "Curvature":
        return Curvature(self.concave, self.convex)

    def both(self, other: "Curvature") -> "Curvature":
        return Curvature(self.convex & other.convex, self.concave & other.concave)

    def times(self, factor: Interval) -> "Curvature":
        """Of the product with a factor in this range."""
        affine = (self.convex & self.concave) | ((factor.low == 0) & (factor.high == 0))
        rises = factor.low >= 0
        falls = factor.high <= 0
        convex = affine | (rises & self.convex) | (falls & self.concave)
        return Curvature(convex, affine | (rises & self.concave) | (falls & self.convex))


class _Operand(NamedTuple):
    """By row. `first` and `last` are the least and the greatest variable that it depends on."""

    curvature: Curvature
    moves: np.ndarray
    first: np.ndarray
    last: np.ndarray
    slope: Interval  # in its variable, if it has just one


class Step(NamedTuple):
    """What `chains` needs of an atom: its own curvature, and the signs of its slopes by operand."""

    curvature: Curvature
    rises: list[np.ndarray]
    falls: list[np.ndarray]


class Proof:
    def __init__(self, expressions: Expressions, inputs: Sequence[Interval]) -> None:
        width = expressions.width
        variables = expressions.inputs[0]
        count = variables.stop - variables.start
        # Both count from 1, so that their maximum over a row skips the columns that do not move.
        self._last = np.zeros(width, np.int32)
        self._last[variables] = np.arange(1, count + 1)
        self._first_from_end = np.zeros(width, np.int32)
        self._first_from_end[variables] = np.arange(count, 0, -1)
        self._count = count
        expressions.propagate(self._last, np.maximum)
        expressions.propagate(self._first_from_end, np.maximum)

        self._slope = Interval.filled(width, 0, 0)
        self._slope.put(variables, Interval.filled(count, 1, 1))
        self._columns = Curvature(np.ones(width, bool), np.ones(width, bool))
        self._quadratics = Quadratics(expressions, self._last > 0)
        self._atoms = {atom.columns.start: atom for atom in expressions.atoms}
        self.steps: dict[Atom, Step] = {}
        with np.errstate(all="ignore"):
            for atom, behaviour in Ranges(expressions, inputs).sweep():
                if self._last[atom.columns].any():
                    self._compose(atom, behaviour)

    def curvature(self, form: csr_array) -> Curvature:
        """Of each row."""
        return Curvature(self.is_convex(form), self.is_convex(form, -1))

    def is_convex(self, form: csr_array, sign: int = 1) -> np.ndarray:
        """For each row of sign·form, whether that is proved."""
        convex, concave = (flags[form.indices] for flags in self._columns)
        fine = np.where((form.data > 0) == (sign > 0), convex, concave)
        proved = ~reduce_entries(form, ~fine, np.logical_or)
        return proved if proved.all() else proved | self._quadratics.are_convex(form, sign, fine)

    def _operand(self, form: csr_array) -> _Operand:
        last = over_rows(form, self._last, np.maximum)
        first = self._count + 1 - over_rows(form, self._first_from_end, np.maximum)
        return _Operand(self.curvature(form), last > 0, first, last, self._slope.through(form))

    def _compose(self, atom: Atom, behaviour: Behaviour) -> None:
        operands = [self._operand(each.form) for each in atom.operands]
        own = self._own_curvature(atom, behaviour, operands)
        found = own
        slope = Interval.filled(atom.size, 0, 0)
        for operand, by_operand in zip(operands, behaviour.slopes, strict=True):
            if not operand.moves.any():
                continue
            found = found.both(_all_rows(atom, operand.curvature.times(by_operand)))
            if atom.kind is Kind.GROUPS:
                slope = Interval.filled(atom.size)
            else:
                slope = slope.plus(operand.slope.times(by_operand).summed(atom.target, atom.size))
        found = self._with_entropy(atom, found, operands)
        still = self._last[atom.columns] == 0
        self._columns.convex[atom.columns] = found.convex | still
        self._columns.concave[atom.columns] = found.concave | still
        self._slope.put(atom.columns, Interval.filled(atom.size, 0, 0).where(still, slope))
        self._quadratics.note(atom)
        rises = [each.low >= 0 for each in behaviour.slopes]
        self.steps[atom] = Step(own, rises, [each.high <= 0 for each in behaviour.slopes])

    def _own_curvature(
        self, atom: Atom, behaviour: Behaviour, operands: list[_Operand]
    ) -> Curvature:
        """What the atom adds to the Hessian, beside what it passes on from its operands."""
        if atom.kind is Kind.PRODUCT:
            return _all_rows(atom, _cross_term(atom, *operands))
        found = Curvature(behaviour.convex, behaviour.concave)
        name = "" if atom.node is None else name_of(atom.node)
        if name in ("where", "switch", "pow") and len(operands) > 1:
            # The rule holds only while the condition, or the exponent, stays as it is.
            fixed = ~operands[1 if name == "pow" else 0].moves
            return found.both(Curvature(fixed, fixed))
        if name == "div" and len(operands) == 2:
            numerator, denominator = operands
            fixed = ~numerator.moves
            linear = ~denominator.moves
            return Curvature((found.convex & fixed) | linear, (found.concave & fixed) | linear)
        return found

    def _with_entropy(self, atom: Atom, found: Curvature, operands: list[_Operand]) -> Curvature:
        """u·log(u) is convex for an affine u, though neither rule for products shows it."""
        name = "" if atom.node is None else name_of(atom.node)
        if name != "xlogy" and atom.kind is not Kind.PRODUCT:
            return found
        forms = [each.form for each in atom.operands]
        for side in range(len(forms)) if len(forms) == 2 else ():
            other = forms[1 - side]
            argument = other if name == "xlogy" else self._argument_of_logarithm(other)
            if argument is None or not np.logical_and(*operands[side].curvature).all():
                continue
            if _is_positive_multiple(forms[side], argument):
                return Curvature(np.ones(atom.size, bool), np.zeros(atom.size, bool))
        return found

    def _argument_of_logarithm(self, form: csr_array) -> csr_array | None:
        """u, if each row of `form` is a positive multiple of that of log(u)."""
        atom = self._atoms.get(int(form.indices[0])) if form.nnz else None
        if atom is None or atom.node is None or name_of(atom.node) != "log":
            return None
        is_plain = np.array_equal(form.indices, np.arange(atom.columns.start, atom.columns.stop))
        is_plain = is_plain and np.array_equal(form.indptr, np.arange(atom.size + 1))
        return atom.operands[0].form if is_plain and (form.data > 0).all() else None


def _is_positive_multiple(form: csr_array, other: csr_array) -> bool:
    """Row by row, for rows of one entry or forms that are equal."""
    if not np.array_equal(form.indptr, other.indptr) or not np.array_equal(
        form.indices, other.indices
    ):
        return False
    is_single = np.diff(form.indptr).max(initial=0) <= 1
    return bool(
        (form.data * other.data > 0).all() if is_single else (form.data == other.data).all()
    )


def _cross_term(atom: Atom, left: _Operand, right: _Operand) -> Curvature:
    """The sign of ∇u·∇vᵀ + ∇v·∇uᵀ, for each term u·v."""
    absent = ~left.moves | ~right.moves
    one_variable = (
        (left.first == left.last) & (right.first == right.last) & (left.last == right.last)
    )
    product = left.slope.times(right.slope)
    difference = atom.operands[0].form - atom.operands[1].form
    square = np.diff(difference.indptr) == 0
    convex = absent | square | (one_variable & (product.low >= 0))
    return Curvature(convex, absent | (one_variable & (product.high <= 0)))


def _all_rows(atom: Atom, by_row: Curvature) -> Curvature:
    """What holds for all the rows of one operand that feed an entry."""
    if atom.kind is Kind.GROUPS:
        return Curvature(
            *(
                flags.reshape(atom.groups, -1).all(1).repeat(atom.size // atom.groups)
                for flags in by_row
            )
        )
    if atom.target is None:
        return by_row
    return Curvature(*(np.bincount(atom.target, ~flags, atom.size) == 0 for flags in by_row))
