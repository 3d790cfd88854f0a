"""Follows each column forward to the outputs, to see what the way there makes of it.

A kink max(a, b) may be replaced by a variable t ≥ a, t ≥ b, which is its epigraph, if whoever
minimises the outputs wants t small. That is so in a *convex chain*: every function on the way from
the kink to a cost or an inequality is convex and rises, or the like with signs turned.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .calculus import is_restricted
from .convexity import Proof
from .forms import Atom, Expressions, Kind, over_rows, row_of_entry


class Marks(NamedTuple):
    """By column or by row."""

    wanted_small: np.ndarray
    wanted_large: np.ndarray
    # Whether its slope in the Lagrangian is an unknown's multiple, so that a weight would multiply.
    is_multiplied: np.ndarray


class Output(NamedTuple):
    """What becomes of an output in the Lagrangian."""

    is_equality: bool
    is_multiplied: bool  # by a price, or by a risk weight


class Chains:
    """`moves` marks the columns that depend on any decision."""

    def __init__(
        self, expressions: Expressions, proof: Proof, outputs: Sequence[Output], moves: np.ndarray
    ) -> None:
        self._marks = Marks(*np.zeros((3, expressions.width), bool))
        self._is_guard = np.zeros(expressions.width, bool)
        for form, output in zip(expressions.outputs, outputs, strict=True):
            flags = (True, output.is_equality, output.is_multiplied)
            self._mark(form, Marks(*(np.full(form.shape[0], flag) for flag in flags)))
        for atom in reversed(expressions.atoms):
            if atom in proof.steps:
                self._pass_back(atom, proof, moves)

    def is_convex(self, atom: Atom) -> bool:
        """Whether nobody wants any entry large. One that a mask drops is wanted neither way."""
        return not self._marks.wanted_large[atom.columns].any()

    def is_multiplied(self, atom: Atom) -> bool:
        return bool(self._marks.is_multiplied[atom.columns].any())

    def is_guard(self, atom: Atom) -> bool:
        """Whether it feeds a root, a logarithm or the like, which it may keep defined."""
        return bool(self._is_guard[atom.columns].any())

    def _mark(self, form: csr_array, rows: Marks) -> None:
        row = row_of_entry(form)
        small, large, multiplied = (marks[row] for marks in rows)
        positive = form.data > 0
        self._marks.wanted_small[form.indices[np.where(positive, small, large)]] = True
        self._marks.wanted_large[form.indices[np.where(positive, large, small)]] = True
        self._marks.is_multiplied[form.indices[multiplied]] = True

    def _pass_back(self, atom: Atom, proof: Proof, moves: np.ndarray) -> None:
        step = proof.steps[atom]
        small, large, multiplied = (marks[atom.columns] for marks in self._marks)
        # Past a function that bends the wrong way, a variable can rest anywhere above its kink.
        broken = (small & ~step.curvature.convex) | (large & ~step.curvature.concave)
        for place, operand in enumerate(atom.operands):
            up, down, used, bent = (
                atom.to_rows(marks, operand) for marks in (small, large, small | large, broken)
            )
            rises = step.rises[place]
            falls = step.falls[place]
            wanted_small = bent | (up & ~falls) | (down & ~rises)
            wanted_large = bent | (up & ~rises) | (down & ~falls)
            scaled = atom.to_rows(multiplied, operand)
            if atom.kind is Kind.PRODUCT:
                scaled = scaled | (
                    used & over_rows(atom.operands[1 - place].form, moves, np.logical_or)
                )
            elif atom.kind is not Kind.SUM:
                scaled = used
            self._mark(operand.form, Marks(wanted_small, wanted_large, scaled))
            if is_restricted(atom):
                self._is_guard[operand.form.indices] = True
