"""What every kind of Jacobian offers. Vectors are (runs, size), or a stack of those."""

import torch
from torch import Tensor

_SWEEPS = 8


class Factors:
    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        raise NotImplementedError

    def within(self, rhs: Tensor, accuracy: float) -> Tensor:
        """Where less is quicker, a solve that leaves at most this share of the residual."""
        return self.solve(rhs)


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
        across = rows * matrix.magnitudes(columns)
        down = columns * matrix.magnitudes(rows, transposed=True)
        rows = rows * torch.where(across > 0, across, 1.0).rsqrt()
        columns = columns * torch.where(down > 0, down, 1.0).rsqrt()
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
        found = self.factors.solve(rhs, transposed=transposed)
        for _ in range(0 if self.matrix.iterative else refinements):
            left = rhs - self.times(found, transposed=transposed)
            found = found + self.factors.solve(left, transposed=transposed)
        return found
