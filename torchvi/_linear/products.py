"""A Jacobian too large to hold: GMRES on its products, preconditioned by the members' blocks."""

import torch
from torch import Tensor

from .._problem.derivative import Derivative
from .gmres import gmres
from .matrix import Factors, Matrix

_ACCURACY = 1e-8


class Products(Matrix):
    """`blocks` pairs positions (members, k) with their entries (runs, members, k, k)."""

    iterative = True

    def __init__(
        self, derivative: Derivative, blocks: list[tuple[Tensor, Tensor]], signs: Tensor, most: int
    ) -> None:
        self._derivative, self.blocks, self._signs, self.most = derivative, blocks, signs, most

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        product = self._derivative.pull if transposed else self._derivative.push
        stack = vector[None] if vector.ndim == 2 else vector
        return product(stack).nan_to_num(0.0, 0.0, 0.0).reshape(vector.shape)

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        """Exact within the blocks. Outside them, terms can cancel, so this may be too small."""
        probes = torch.stack([sizes, sizes * self._signs])
        rest, own = self.times(probes, transposed=transposed), torch.zeros_like(sizes)
        for index, entries in self.blocks:
            entries = entries.mT if transposed else entries
            rest[..., index] -= (entries @ probes[..., index].movedim(0, -1)).movedim(-1, 0)
            own[:, index] = (entries.abs() @ sizes[:, index, None])[..., 0]
        return own + rest.abs().amax(0)

    def diagonal(self) -> Tensor:
        found = torch.zeros_like(self._derivative.value)
        for index, entries in self.blocks:
            found[:, index] = entries.diagonal(dim1=-2, dim2=-1)
        return found

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        return _Iteration(self, rows, columns, diagonal)


class _Iteration(Factors):
    def __init__(self, matrix: Products, rows: Tensor, columns: Tensor, diagonal: Tensor) -> None:
        self._matrix, self._rows, self._columns, self._diagonal = matrix, rows, columns, diagonal
        # Where no block says more, a row's terms stand in for its diagonal.
        terms = rows * matrix.magnitudes(columns) * (columns > 0)
        self._pivots, self._blocks = diagonal + terms, []
        for index, entries in matrix.blocks:
            scaled = (entries * rows[:, index, None]).mul_(columns[:, index][:, :, None])
            own = scaled.diagonal(dim1=-2, dim2=-1)
            coupled = (terms[:, index] - scaled.abs().sum(-1)).clamp(min=0)
            own.add_(diagonal[:, index] + coupled * (own == 0))
            self._blocks.append((index, torch.linalg.inv_ex(scaled).inverse))

    def _precondition(self, vector: Tensor, transposed: bool) -> Tensor:
        solved = vector / self._pivots
        for index, inverse in self._blocks:
            inverse = inverse.mT if transposed else inverse
            solved[..., index] = (inverse @ vector[..., index].movedim(0, -1)).movedim(-1, 0)
        return solved

    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        inner, outer = (self._rows, self._columns) if transposed else (self._columns, self._rows)

        # Rows that a barrier holds are large, and would use up the accuracy.
        weights = 1 + self._diagonal

        def apply(vector: Tensor) -> Tensor:
            x = self._precondition(weights * vector, transposed)
            image = outer * self._matrix.times(inner * x, transposed=transposed)
            return (image + self._diagonal * x) / weights

        accuracy = max(_ACCURACY, 100 * torch.finfo(rhs.dtype).eps)
        stack = rhs[None] if rhs.ndim == 2 else rhs
        found = gmres(apply, stack / weights, accuracy=accuracy, products=self._matrix.most)
        return self._precondition(weights * found, transposed).reshape(rhs.shape)
