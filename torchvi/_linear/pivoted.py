"""Sparse LU with row pivoting, for the matrices on which diagonal pivots fail.

Those are the nearly singular ones that the last steps on a degenerate linear program make. Whatever
rows are chosen, the factors fit into the Cholesky factor of AᵀA (George and Ng, 1985), so that is
the fill which is counted.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array, diags
from torch import Tensor

from .._graph.forms import to_numpy
from .._mcp.assembly import Pattern
from .._runtime.clock import heed
from .._runtime.workers import interruptibly
from .ordering import ordering_for_pivots
from .superlu import factorisation_cost, lu_or_none, solved_by_run


@dataclass(frozen=True)
class PivotingSettings:
    # The diagonal is the pivot if it is this share of its column's largest entry. That saves fill.
    threshold: float = 0.01
    # The count holds for any pivots. Those that are chosen make about this share of its updates.
    usual_share: float = 0.2
    # The columns that are updated together.
    panel: int = 4


SETTINGS = PivotingSettings()


def pivoting_cost(pattern: Pattern, runs: int) -> tuple[float, float]:
    """Of one factorisation, in seconds and in bytes."""
    seconds, size = factorisation_cost(ordering_for_pivots(pattern), runs)
    return SETTINGS.usual_share * seconds, size


class PivotedFactors:
    """Of diag(rows)·J·diag(columns) + diag(diagonal), where J has `values` in `pattern`."""

    def __init__(
        self, pattern: Pattern, values: Tensor, rows: Tensor, columns: Tensor, diagonal: Tensor
    ) -> None:
        self._size = pattern.size
        # Pivoting compares rows, so a large diagonal entry is first brought down to 1.
        self._balance = to_numpy((1 + diagonal).rsqrt())
        self._by_run = []
        given = map(to_numpy, (values, rows, columns, diagonal))
        for entries, row, column, added, balance in zip(*given, self._balance, strict=True):
            heed()
            matrix = _scaled(pattern, entries, row * balance, column * balance, added * balance**2)
            factor = partial(lu_or_none, matrix, "COLAMD", SETTINGS.threshold, SETTINGS.panel)
            self._by_run.append(interruptibly(factor))

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        unknowns = rhs.shape[-1]
        given = np.zeros((*rhs.shape[:-1], self._size))
        given[..., :unknowns] = to_numpy(rhs) * self._balance
        found = solved_by_run(self._by_run, given, transposed)[..., :unknowns] * self._balance
        return torch.from_numpy(found).to(rhs.dtype).to(rhs.device)


def _scaled(
    pattern: Pattern, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, added: np.ndarray
) -> csc_array:
    """A sum's unit is the size of its terms. Unknowns with a scale of zero leave the pattern."""
    matrix = csr_array((values, pattern.columns, pattern.starts), (pattern.size, pattern.size))
    sums = slice(pattern.unknowns, pattern.size)
    none = np.zeros(pattern.size - pattern.unknowns)
    columns = np.r_[columns, none]
    terms = abs(matrix[sums])
    for _ in range(pattern.depth):
        # The product includes each sum's own entry of −1.
        columns[sums] = terms @ columns - columns[sums]
    columns[sums] = np.where(columns[sums] > 0, columns[sums], 1.0)
    rows = np.r_[rows, 1 / columns[sums]]
    scaled = csc_array(diags(rows) @ matrix @ diags(columns) + diags(np.r_[added, none]))
    scaled.eliminate_zeros()
    return scaled
