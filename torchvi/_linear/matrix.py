"""What every kind of Jacobian offers. Vectors are (runs, size), or a stack of those."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class EquilibrationSettings:
    # Each sweep halves the logarithm of what is left, so eight turn 1e100 into about 2.
    sweeps: int = 8
    # Without entries a sweep is dear, and no more exact than the magnitudes that it is given.
    sweeps_without_entries: int = 2


SETTINGS = EquilibrationSettings()


class Factors:
    def solve(self, rhs: Tensor, *, transposed: bool = False, accuracy: float = 0.0) -> Tensor:
        """Where less is quicker, the answer may leave the share `accuracy` of the residual."""
        raise NotImplementedError


class Matrix:
    # Whether its factors check their answers, at the price of a product for each solve.
    checks_itself = False
    # Whether a solve is as costly as a factorisation, and only as accurate as asked.
    is_iterative = False
    _column_units: Tensor | None = None

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        raise NotImplementedError

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        """|J|·sizes: how large the terms of each row are."""
        raise NotImplementedError

    def rough_magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        """Good enough for choosing units, where that is cheaper."""
        return self.magnitudes(sizes, transposed=transposed)

    def column_units(self, like: Tensor) -> Tensor:
        """The scales of the columns that equilibrate it."""
        if self._column_units is None:
            ones = torch.ones_like(like)
            self._column_units = ones if self.is_iterative else equilibrate(self, ones, ones)[1]
        return self._column_units

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        """Of diag(rows)·J·diag(columns) + diag(diagonal)."""
        raise NotImplementedError

    def dense(self) -> Tensor:
        """(runs, size, size), for a matrix that has entries."""
        raise NotImplementedError

    def on_host(self) -> Any:
        """The first run's, as a NumPy or SciPy array. Any wide sums follow the unknowns."""
        return self.dense()[0].cpu().double().numpy()

    def diagonal(self) -> Tensor:
        """As far as it is known, and else zero."""
        raise NotImplementedError


class Shifted(Matrix):
    """J + diag(shift), for a shift that is not negative."""

    def __init__(self, matrix: Matrix, shift: Tensor) -> None:
        self._matrix = matrix
        self._shift = shift
        self.is_iterative = matrix.is_iterative
        self.checks_itself = matrix.checks_itself

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        return self._matrix.times(vector, transposed=transposed) + self._shift * vector

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        return self._matrix.magnitudes(sizes, transposed=transposed) + self._shift * sizes

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        return self._matrix.factor(rows, columns, diagonal + rows * self._shift * columns)


def equilibrate(matrix: Matrix, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Refine two scalings until all rows and columns have sums near 1, as Ruiz (2001) does:

        rows_i ← rows_i / √(Σ_j rows_i·|J_ij|·columns_j),   and the same for the columns.

    A scale of zero stays zero, and that of an empty row or column stays as it is.
    """
    for _ in range(SETTINGS.sweeps_without_entries if matrix.is_iterative else SETTINGS.sweeps):
        across = matrix.rough_magnitudes(columns).mul_(rows)
        down = matrix.rough_magnitudes(rows, transposed=True).mul_(columns)
        rows = across.rsqrt_().nan_to_num_(1.0, 1.0).mul_(rows)
        columns = down.rsqrt_().nan_to_num_(1.0, 1.0).mul_(columns)
    return rows, columns
