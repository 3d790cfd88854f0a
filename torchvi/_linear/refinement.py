"""Factors without pivoting, which check their answers and mend them.

Pivoting would spoil the order, and with it the fill that was counted. Without it, a pivot δ lets
the entries grow by 1/δ, which iterative refinement makes up for while δ is not tiny. Where that
fails, there are two remedies: to factor with larger pivots and let GMRES take the difference out,
or to factor with pivoting after all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .._runtime.clock import heed
from .._runtime.vectors import largest, norm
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
    # For an answer as rough as this, so few products are tried first, as they cost less than
    # pivots.
    rough: float = 1e-4
    few_products: int = 8
    # And such an answer is not checked if the last one was off by no more than this share.
    trusted: float = 1e-8
    # Systems with more numbers are solved in turn, to save memory.
    numbers_together: int = 2**21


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
        self._is_trusted = False
        self._may_iterate = True
        self._eps = torch.finfo(diagonal.dtype).eps

    def solve(self, rhs: Tensor, *, transposed: bool = False, accuracy: float = 0.0) -> Tensor:
        if rhs.ndim > 2 and rhs.numel() > SETTINGS.numbers_together:
            each = [self.solve(one, transposed=transposed, accuracy=accuracy) for one in rhs]
            return torch.stack(each)
        heed()
        rhs = rhs.expand(*rhs.shape[:-2], *self._diagonal.shape)
        if self._quick is not None and accuracy >= SETTINGS.rough and self._is_trusted:
            return self._quick.solve(rhs, transposed)
        if self._quick is not None:
            found, is_poor = self._refined(self._quick, rhs, transposed, accuracy)
            if not is_poor.any():
                return found
            self._quick = None
        if accuracy >= SETTINGS.rough and self._may_iterate:
            found, is_poor = self._by_gmres(rhs, transposed, accuracy, SETTINGS.few_products)
            if not is_poor.any():
                return found
            self._may_iterate = False
        if self._pivoted is not None:
            return self._refined(self._pivoted, rhs, transposed, accuracy)[0]
        return self._by_gmres(rhs, transposed, accuracy, SETTINGS.products)[0]

    def _error(self, left: Tensor) -> Tensor:
        return largest(left * self._weights)

    def _is_poor(self, error: Tensor, size: Tensor, found: Tensor, accuracy: float) -> Tensor:
        allowed = accuracy * size + SETTINGS.stable * self._eps * (size + largest(found))
        return ~(error <= allowed) & size.isfinite()

    def _times(self, vector: Tensor, transposed: bool) -> Tensor:
        inner, outer = (self._rows, self._columns) if transposed else (self._columns, self._rows)
        product = self._matrix.times(inner * vector, transposed=transposed)
        return product.mul_(outer).addcmul_(self._diagonal, vector)

    def _refined(
        self, factors: Triangular, rhs: Tensor, transposed: bool, accuracy: float
    ) -> tuple[Tensor, Tensor]:
        """The answer, and the runs in which it is poor."""
        found = factors.solve(rhs, transposed)
        size = self._error(rhs)
        last = torch.full_like(size, torch.inf)
        for turn in range(SETTINGS.refinements + 1):
            left = rhs - self._times(found, transposed)
            error = self._error(left)
            if turn == 0:
                self._is_trusted = bool((error <= SETTINGS.trusted * size).all() & size.all())
            is_poor = self._is_poor(error, size, found, accuracy)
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

    def _by_gmres(
        self, rhs: Tensor, transposed: bool, accuracy: float, products: int
    ) -> tuple[Tensor, Tensor]:
        def preconditioned(vector: Tensor) -> Tensor:
            return self._safe.solve(vector / self._weights, transposed)

        def weighted(vector: Tensor) -> Tensor:
            return self._times(vector, transposed).mul_(self._weights)

        # GMRES measures by the Euclidean norm, which can be far larger.
        given = rhs * self._weights
        size = largest(given)
        goal = max(
            accuracy * float((size / norm(given)).nan_to_num(1.0).min()),
            SETTINGS.stable * self._eps,
        )
        found = gmres(weighted, preconditioned, given, accuracy=goal, products=products)
        left = rhs - self._times(found, transposed)
        is_poor = self._is_poor(self._error(left), size, found, accuracy)
        return self._with_exact_heavy_rows(found, left), is_poor
