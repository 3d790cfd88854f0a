"""What every kind of Jacobian offers. Vectors are (runs, size), or a stack of those."""

import torch
from torch import Tensor

_SWEEPS = 8
_BEFORE_REFINING = 1e-6


def largest(values: Tensor) -> Tensor:
    """Each run's largest magnitude, without a copy of the values. NaN stays."""
    return values.amax(-1, keepdim=True).maximum(-values.amin(-1, keepdim=True)).abs()


class Factors:
    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        raise NotImplementedError

    def within(self, rhs: Tensor, accuracy: float, transposed: bool = False) -> Tensor:
        """Where less is quicker, a solve that leaves at most this share of the residual."""
        return self.solve(rhs, transposed=transposed)


class Matrix:
    # Whether its factors refine their answers, at the price of a product for each solve.
    checks_itself = False
    # Whether a solve is as costly as a factorisation, and only as accurate as asked.
    iterative = False

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        raise NotImplementedError

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        """|J|·sizes: how large the terms of each row are."""
        raise NotImplementedError

    def rough_magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        """Good enough for choosing units, where that is cheaper."""
        return self.magnitudes(sizes, transposed=transposed)

    def units(self, like: Tensor) -> Tensor:
        """The scales of the columns that equilibrate it."""
        if "_units" not in vars(self):
            self._units = equilibrate(self, torch.ones_like(like), torch.ones_like(like))[1]
        return self._units

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        """Of diag(rows)·J·diag(columns) + diag(diagonal)."""
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        """As far as it is known, and else zero."""
        raise NotImplementedError

    def paired(self, weights: Tensor) -> Tensor | None:
        """Σ_k J_ik·J_ki·weights_k for each i, if the entries are at hand."""
        return None


class Shifted(Matrix):
    """J + diag(shift), for a shift that is not negative."""

    def __init__(self, matrix: Matrix, shift: Tensor) -> None:
        self._matrix, self._shift, self.iterative = matrix, shift, matrix.iterative
        self.checks_itself = matrix.checks_itself

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        return self._matrix.times(vector, transposed=transposed) + self._shift * vector

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        return self._matrix.magnitudes(sizes, transposed=transposed) + self._shift * sizes

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        return self._matrix.factor(rows, columns, diagonal + rows * self._shift * columns)


def equilibrate(matrix: Matrix, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Refine two scalings until all rows and columns have sums near 1, as Ruiz does.

    A scale of zero stays zero, and that of an empty row or column stays as it is.
    """
    for _ in range(_SWEEPS // 4 if matrix.iterative else _SWEEPS):
        across = rows * matrix.rough_magnitudes(columns)
        down = columns * matrix.rough_magnitudes(rows, transposed=True)
        rows = rows * across.rsqrt_().nan_to_num_(1.0, 1.0)
        columns = columns * down.rsqrt_().nan_to_num_(1.0, 1.0)
    return rows, columns


class Scaled:
    """diag(rows)·J·diag(columns) + diag(diagonal), factored with `shift` added to its diagonal."""

    def __init__(
        self, matrix: Matrix, rows: Tensor, columns: Tensor, diagonal: Tensor, shift: Tensor | float
    ) -> None:
        self.matrix, self.rows, self.columns, self._diagonal = matrix, rows, columns, diagonal
        self.shift, self.factors = shift, matrix.factor(rows, columns, diagonal + shift)

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        inner, outer = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        product = self.matrix.times(inner * vector, transposed=transposed)
        return outer * product + self._diagonal * vector

    def solve(self, rhs: Tensor, refinements: int = 2, *, transposed: bool = False) -> Tensor:
        """Refinement removes the effect of the shift wherever the matrix is not singular."""
        if self.matrix.iterative or not refinements:
            return self.factors.solve(rhs, transposed=transposed)
        found = self.factors.within(rhs, _BEFORE_REFINING, transposed)
        for _ in range(refinements):
            left = rhs - self.times(found, transposed=transposed)
            found = found + self.factors.within(left, _BEFORE_REFINING, transposed)
        return found
