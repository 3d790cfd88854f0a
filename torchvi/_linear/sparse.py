"""Sparse LU by scipy's SuperLU, which works on the host, a run at a time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._problem.jacobian import Pattern
from .matrix import Factors, Matrix

# A pivot off the diagonal spoils the ordering, so take one only if it is this much larger.
_PIVOT_THRESHOLD = 0.01


class SparseLU(Factors):
    def __init__(self, matrices: list[Any], *, ordered: bool = False) -> None:
        self._factors = [
            _factored(matrix, "NATURAL" if ordered else "COLAMD") for matrix in matrices
        ]

    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        given = rhs.cpu().double().numpy()
        found = np.full_like(given, np.nan)
        for run, factors in enumerate(self._factors):
            if factors is not None:
                solved = factors.solve(given[..., run, :].T, "T" if transposed else "N")
                found[..., run, :] = solved.T
        return torch.from_numpy(found).to(rhs.dtype).to(rhs.device)


def _factored(matrix: Any, ordering: str) -> Any:
    from scipy.sparse.linalg import splu

    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(matrix, permc_spec=ordering, diag_pivot_thresh=_PIVOT_THRESHOLD)
    except RuntimeError:  # exactly singular
        return None


class Sparse(Matrix):
    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self._pattern, self._values = pattern, values

    def _apply(self, values: Tensor, vector: Tensor, transposed: bool) -> Tensor:
        row, column = self._pattern.row, self._pattern.column
        source, target = (row, column) if transposed else (column, row)
        terms = values * vector.gather(-1, source.expand(*vector.shape[:-1], -1))
        return torch.zeros_like(vector).scatter_add_(-1, target.expand_as(terms), terms)

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        return self._apply(self._values, vector, transposed)

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        return self._apply(self._values.abs(), sizes, transposed)

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        from scipy.sparse import csc_array

        pattern, every = self._pattern, np.arange(self._pattern.size)
        scaled = self._values * rows[:, pattern.row] * columns[:, pattern.column]
        entries = torch.cat([scaled, diagonal], -1).cpu().double().numpy()
        places = tuple(np.r_[index.cpu().numpy(), every] for index in (pattern.row, pattern.column))
        return SparseLU([csc_array((run, places), shape=(pattern.size,) * 2) for run in entries])

    def diagonal(self) -> Tensor:
        pattern, values = self._pattern, self._values
        ones = values.new_ones(len(values), pattern.size)
        return self._apply(values * (pattern.row == pattern.column), ones, False)

    def paired(self, weights: Tensor) -> Tensor:
        pattern = self._pattern
        places, mirrored = (
            pattern.row * pattern.size + pattern.column,
            pattern.column * pattern.size + pattern.row,
        )
        other = torch.searchsorted(places, mirrored).clamp(max=len(places) - 1)
        products = self._values * self._values[:, other] * (places[other] == mirrored)
        return self._apply(products, weights, False)
