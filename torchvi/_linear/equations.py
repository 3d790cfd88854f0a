"""A scaled linear system that may be singular, solved through the factors of a shifted one."""

from dataclasses import dataclass

from torch import Tensor

from .matrix import Matrix


@dataclass(frozen=True)
class EquationSettings:
    # Each pass that removes the shift's effect needs only this accuracy, as the next corrects it.
    accuracy_of_a_pass: float = 1e-6
    refinements: int = 2
    # A singular value σ passes each filter with the factor σ/(σ + shift).
    filters: int = 4
    # And each pass towards the null space with the factor shift/(σ + shift).
    null_passes: int = 3


SETTINGS = EquationSettings()


class Equations:
    """A = diag(rows)·J·diag(columns) + diag(diagonal), with the factors of A + shift."""

    def __init__(
        self, matrix: Matrix, rows: Tensor, columns: Tensor, diagonal: Tensor, shift: Tensor | float
    ) -> None:
        self.matrix = matrix
        self.rows = rows
        self.columns = columns
        self.shift = shift
        self.diagonal = diagonal
        self.factors = matrix.factor(rows, columns, diagonal + shift)

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        inner, outer = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        product = self.matrix.times(inner * vector, transposed=transposed)
        return product.mul_(outer).addcmul_(self.diagonal, vector)

    def solve(
        self, rhs: Tensor, refinements: int = SETTINGS.refinements, *, transposed: bool = False
    ) -> Tensor:
        """Refinement removes the effect of the shift wherever A is not singular."""
        if self.matrix.is_iterative:
            return self.factors.solve(rhs, transposed=transposed)
        found = self._rough(rhs, transposed)
        for _ in range(refinements):
            found = found + self._rough(rhs - self.times(found, transposed=transposed), transposed)
        return found

    def _rough(self, rhs: Tensor, transposed: bool) -> Tensor:
        return self.factors.solve(rhs, transposed=transposed, accuracy=SETTINGS.accuracy_of_a_pass)

    def pseudo_solve(self, rhs: Tensor) -> Tensor:
        """(A + δ)⁻¹·(A/(A + δ))⁴·rhs: the inverse where A is far above δ, and else nothing.

        GMRES leaves the null space alone by itself.
        """
        for _ in range(0 if self.matrix.is_iterative else SETTINGS.filters):
            rhs = rhs - self.shift * self.factors.solve(rhs)
        return self.factors.solve(rhs)

    def null_part(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        """(δ/(A + δ))³·vector."""
        if self.matrix.is_iterative:
            image = self.times(vector, transposed=transposed)
            return vector - self.solve(image, transposed=transposed)
        for _ in range(SETTINGS.null_passes):
            vector = self.factors.solve(self.shift * vector, transposed=transposed)
        return vector
