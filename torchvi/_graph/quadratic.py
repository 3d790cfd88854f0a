"""Tests whether sums of products of affine forms, such as x·Qx, are convex.

Σ c_k·u_k·v_k has the constant Hessian H = Σ c_k·(∇u_k·∇v_kᵀ + ∇v_k·∇u_kᵀ). The rows of a form are
tested together, as the diagonal blocks of one matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags, identity, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._runtime.workers import interruptibly
from .columns import product
from .forms import Atom, Expressions, Kind, over_rows, reduce_entries, row_of_entry
from .program import Unreadable, name_of


@dataclass(frozen=True)
class QuadraticSettings:
    # With a unit diagonal, an eigenvalue above minus this is the rounding of a semidefinite matrix.
    rounding: float = 1e-11
    # A row of the Hessian with more entries than this goes last, where it fills nothing in.
    dense_row: int = 500


SETTINGS = QuadraticSettings()


class Quadratics:
    """`moves` marks the columns that depend on the variables, which are the first input."""

    def __init__(self, expressions: Expressions, moves: np.ndarray) -> None:
        self._variables = expressions.inputs[0]
        self._moves = moves
        # The columns that move, but not with a constant gradient.
        self._bent = moves.copy()
        self._bent[self._variables] = False
        self._is_quadratic = np.zeros(expressions.width, bool)
        self._atoms: list[Atom] = []
        self._sums: list[Atom] = []

    def note(self, atom: Atom) -> None:
        """Each atom that moves is noted, in their order."""
        rows = [over_rows(each.form, self._bent, np.logical_or) for each in atom.operands]
        of_affine = ~atom.from_rows(rows, np.logical_or)
        if atom.kind is Kind.SUM:
            self._bent[atom.columns] &= ~of_affine
            self._sums.append(atom)
        elif atom.kind is Kind.PRODUCT or _is_square(atom):
            self._is_quadratic[atom.columns] = of_affine
            self._atoms.append(atom)

    def are_convex(self, form: csr_array, sign: int, fine: np.ndarray) -> np.ndarray:
        """The rows of sign·form with convex quadratic terms, whose other terms are `fine`."""
        quadratic = self._is_quadratic[form.indices]
        candidates = reduce_entries(form, ~fine & quadratic, np.logical_or)
        candidates &= ~reduce_entries(form, ~fine & ~quadratic, np.logical_or)
        if not candidates.any():
            return candidates
        rows = row_of_entry(form)
        kept = quadratic & candidates[rows]
        terms = csr_array((sign * form.data[kept], (rows[kept], form.indices[kept])), form.shape)
        try:
            hessian, row_of_block = self._hessians(terms)
        except Unreadable:
            return np.zeros_like(candidates)
        candidates[row_of_block[~_semidefinite(hessian)]] = False
        return candidates

    def _gradients(self, form: csr_array) -> csr_array:
        """In the variables, of rows that are affine in them."""
        found = csr_array(form[:, self._variables])
        for atom in self._sums:
            through = csr_array(form[:, atom.columns])
            if through.nnz:
                found = found + product(through, self._gradients(atom.operands[0].form))
        return found

    def _hessians(self, terms: csr_array) -> tuple[csr_array, np.ndarray]:
        """One matrix over the pairs of a row and a variable that occur, and each pair's row."""
        rows = []
        weights = []
        lefts = []
        rights = []
        for atom in self._atoms:
            uses = csr_array(terms[:, atom.columns])
            if not uses.nnz:
                continue
            if atom.target is not None:
                uses = csr_array(uses[:, atom.target])
            rows.append(row_of_entry(uses))
            weights.append(uses.data)
            lefts.append(self._gradients(atom.operands[0].form)[uses.indices])
            rights.append(self._gradients(atom.operands[-1].form)[uses.indices])
        sides = vstack([*lefts, *rights], format="csr")
        row = np.tile(np.concatenate(rows), 2).astype(np.int64)
        keys = row[row_of_entry(sides)] * sides.shape[1] + sides.indices
        pairs, place = np.unique(keys, return_inverse=True)
        both = csr_array((sides.data, place, sides.indptr), (sides.shape[0], len(pairs)))
        count = both.shape[0] // 2
        half = product(csr_array(both[:count].T @ diags(np.concatenate(weights))), both[count:])
        return csr_array(half + half.T), pairs // sides.shape[1]


def _is_square(atom: Atom) -> bool:
    return atom.node is not None and name_of(atom.node) == "pow" and atom.node.args[1] in (2,)


def _semidefinite(matrix: csr_array) -> np.ndarray:
    """For each row, whether its connected block is positive semidefinite.

    Gershgorin's discs settle most blocks. In the others, all pivots must be positive.
    """
    diagonal = matrix.diagonal()
    radius = abs(matrix).sum(1) - abs(diagonal)
    count, block = connected_components(matrix, directed=False)

    def anywhere(marks: np.ndarray) -> np.ndarray:
        return (np.bincount(block, marks, count) > 0)[block]

    refuted = anywhere(~(diagonal >= 0) | ((diagonal == 0) & (radius > 0)))
    doubtful = np.flatnonzero(anywhere(radius > diagonal * (1 + SETTINGS.rounding)) & ~refuted)
    if len(doubtful):
        scales = diags(diagonal[doubtful] ** -0.5)
        scaled = scales @ matrix[doubtful][:, doubtful] @ scales
        pivots = interruptibly(
            lambda: _pivots(scaled + SETTINGS.rounding * identity(len(doubtful)))
        )
        negative = np.zeros(len(diagonal), bool)
        negative[doubtful] = ~(pivots > 0)
        refuted |= anywhere(negative)
    return ~refuted


def _pivots(matrix: csr_array) -> np.ndarray:
    """Of the LDLᵀ factorisation, by row."""
    has_dense_rows = np.diff(matrix.tocsr().indptr).max() > SETTINGS.dense_row
    try:
        factors = splu(
            matrix.tocsc(),
            permc_spec="COLAMD" if has_dense_rows else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # a pivot is exactly zero, or there is no room: nothing is proved
        return np.zeros(matrix.shape[0])
    on_diagonal = factors.perm_r == factors.perm_c
    return np.where(on_diagonal, factors.U.diagonal()[factors.perm_c], 0)
