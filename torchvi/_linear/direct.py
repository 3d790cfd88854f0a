"""What the direct solvers for a sparse pattern have in common."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from .._runtime.vectors import padded

# A quicker factorisation is over before the clock could be missed.
BRIEF_SECONDS = 0.05


class Triangular(Protocol):
    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """`rhs` is (runs, size), or a stack of those."""


# Factors a matrix with this added to its diagonal, which is (runs, unknowns and sums).
Factorise = Callable[[Tensor], Triangular]


class DirectSolver:
    """It is made once for a pattern. `seconds` and `bytes` are estimates for one factorisation."""

    seconds: float
    bytes: float

    def loaded(self, values: Tensor) -> Factorise:
        """With the entries of one matrix, (runs, entries), to be factored many times."""
        raise NotImplementedError


class Rescaled:
    """R·J·C + D = R·(J + D/(R·C))·C, so only the diagonal is scaled, and J is loaded once."""

    def __init__(
        self, factorise: Factorise, size: int, rows: Tensor, columns: Tensor, diagonal: Tensor
    ) -> None:
        self._size = size
        self._over_rows = rows.reciprocal().nan_to_num_(0.0, 0.0)
        self._over_columns = columns.reciprocal().nan_to_num_(0.0, 0.0)
        added = (diagonal * self._over_rows).mul_(self._over_columns)
        # An unknown with a scale of zero is cut off from the others, by a huge pivot.
        is_cut_off = rows == 0
        self._over_diagonal = None
        if is_cut_off.any():
            added.masked_fill_(is_cut_off, torch.finfo(added.dtype).max ** 0.6)
            self._over_diagonal = is_cut_off / diagonal.where(is_cut_off, 1.0)
        self._triangular = factorise(padded(added, size))

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        before, after = (
            (self._over_columns, self._over_rows)
            if transposed
            else (self._over_rows, self._over_columns)
        )
        given = rhs * before
        given = given if given.shape[-1] == self._size else padded(given, self._size)
        found = self._triangular.solve(given, transposed)[..., : rhs.shape[-1]].mul_(after)
        return found if self._over_diagonal is None else found.addcmul_(self._over_diagonal, rhs)
