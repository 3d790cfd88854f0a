"""Factors without pivoting, which check their answers and mend them.

Pivoting would spoil the order, and with it the fill that was counted. Without it, a pivot δ lets
the entries grow by 1/δ, which iterative refinement makes up for while δ is not tiny. Where that
fails, the matrix is factored again with pivoting. If that is not affordable, it is factored with
larger pivots, and GMRES takes the difference out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .._runtime.clock import heed
from .._runtime.vectors import largest
from .direct import Triangular
from .gmres import gmres
from .matrix import Factors


@dataclass(frozen=True)
class RefinementSettings:
    # The backward error of a stable factorisation, in roundings.
    stable: float = 10
    refinements: int = 4
    # A refinement must cut the residual to this share to be worth another.
    progress: float = 0.25
    # A safe pivot is at least eps to this power, where the growth and the perturbation are equal.
    safe_pivot: float = 0.5
    products: int = 30


SETTINGS = RefinementSettings()


class Factorable(Protocol):
    """Its factors are those of diag(rows)·J·diag(columns) + diag(diagonal)."""

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor: ...

    def unpivoted(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Triangular: ...

    def pivoted(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Triangular | None:
        """None if they are not affordable."""


class Refined(Factors):
    """Of diag(rows)·J·diag(columns) + diag(diagonal)."""

    def __init__(self, matrix: Factorable, rows: Tensor, columns: Tensor, diagonal: Tensor) -> None:
        self._matrix = matrix
        self._rows = rows
        self._columns = columns
        self._diagonal = diagonal
        self._quick: Triangular | None = matrix.unpivoted(rows, columns, diagonal)
        # Rows that a barrier holds are large, and would use up the accuracy.
        self._weights = (1 + diagonal).reciprocal_()
        self._eps = torch.finfo(diagonal.dtype).eps

    def solve(self, rhs: Tensor, *, transposed: bool = False, accuracy: float = 0.0) -> Tensor:
        if rhs.ndim > 2:
            each = [self.solve(one, transposed=transposed, accuracy=accuracy) for one in rhs]
            return torch.stack(each)
        heed()
        rhs = rhs.expand_as(self._diagonal)
        if self._quick is not None:
            found, is_poor = self._refined(self._quick, rhs, transposed, accuracy)
            if not is_poor.any():
                return found
            self._quick = None
        if self._pivoted is not None:
            return self._refined(self._pivoted, rhs, transposed, accuracy)[0]
        return self._by_gmres(rhs, transposed, accuracy)

    def _times(self, vector: Tensor, transposed: bool) -> Tensor:
        inner, outer = (self._rows, self._columns) if transposed else (self._columns, self._rows)
        product = self._matrix.times(inner * vector, transposed=transposed)
        return product.mul_(outer).addcmul_(self._diagonal, vector)

    def _refined(
        self, factors: Triangular, rhs: Tensor, transposed: bool, accuracy: float
    ) -> tuple[Tensor, Tensor]:
        """The answer, and the runs in which it is poor."""
        found = factors.solve(rhs, transposed)
        size = largest(rhs * self._weights)
        last = torch.full_like(size, torch.inf)
        for turn in range(SETTINGS.refinements + 1):
            left = rhs - self._times(found, transposed)
            error = largest(left * self._weights)
            allowed = accuracy * size + SETTINGS.stable * self._eps * (size + largest(found))
            is_poor = ~(error <= allowed) & size.isfinite()
            is_mending = is_poor & (error < SETTINGS.progress * last)
            if turn == SETTINGS.refinements or not is_mending.any():
                break
            found = found + factors.solve(left, transposed).where(is_mending, 0.0)
            last = error
        return self._with_exact_heavy_rows(found, left), is_poor

    def _with_exact_heavy_rows(self, found: Tensor, left: Tensor) -> Tensor:
        """One step of Jacobi's iteration where the diagonal dominates.

        That moves what is `left` in such a row into the others, where the weights say that it is.
        """
        return found.addcmul_(left.mul_(self._weights), 1 - self._weights)

    @cached_property
    def _pivoted(self) -> Triangular | None:
        return self._matrix.pivoted(self._rows, self._columns, self._diagonal)

    @cached_property
    def _safe(self) -> Triangular:
        diagonal = self._diagonal.clamp(min=self._eps**SETTINGS.safe_pivot)
        return self._matrix.unpivoted(self._rows, self._columns, diagonal)

    def _by_gmres(self, rhs: Tensor, transposed: bool, accuracy: float) -> Tensor:
        def preconditioned(vector: Tensor) -> Tensor:
            return self._safe.solve(vector / self._weights, transposed)

        def weighted(vector: Tensor) -> Tensor:
            return self._times(vector, transposed).mul_(self._weights)

        accuracy = min(max(accuracy, SETTINGS.stable * self._eps), 0.1)
        given = rhs * self._weights
        found = gmres(weighted, preconditioned, given, accuracy=accuracy, products=SETTINGS.products)
        return self._with_exact_heavy_rows(found, rhs - self._times(found, transposed))
