"""A Jacobian too large to hold: GMRES on its products, preconditioned by the members' blocks."""

from functools import cached_property

import torch
from torch import Tensor

from .._problem.derivative import Derivative
from .gmres import gmres
from .matrix import Factors, Matrix
from .members import Blocks

_ACCURACY = 1e-8
_LEAST_PIVOT = 1e-10
# Larger systems are solved in turn, as each needs a basis of its own.
_TOGETHER = 2**20


class Products(Matrix):
    iterative = True

    def __init__(
        self, derivative: Derivative, blocks: list[Blocks], signs: Tensor, most: int
    ) -> None:
        self._derivative, self.blocks, self._signs, self.most = derivative, blocks, signs, most

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        product = self._derivative.pull if transposed else self._derivative.push
        stack = vector[None] if vector.ndim == 2 else vector
        return product(stack).nan_to_num(0.0, 0.0, 0.0).reshape(vector.shape)

    def own(self, vector: Tensor, transposed: bool, *, sizes: bool) -> Tensor:
        """The product with the blocks alone, or with their magnitudes."""
        vector = vector.expand_as(self._derivative.value)
        found = torch.zeros_like(vector)
        for block in self.blocks:
            block.put(found, block.times(block.taken(vector), transposed, sizes=sizes))
        return found

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        """Exact within the blocks. Outside them, terms can cancel, so this may be too small."""
        first, second = (
            (self.times(v, transposed=transposed) - self.own(v, transposed, sizes=False)).abs_()
            for v in (sizes, sizes * self._signs)
        )
        return self.own(sizes, transposed, sizes=True).add_(first.maximum(second))

    @cached_property
    def _blocks_say_enough(self) -> bool:
        return bool(self.own(torch.ones_like(self._derivative.value), False, sizes=True).all())

    def rough_magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        if self._blocks_say_enough:
            return self.own(sizes, transposed, sizes=True)
        return self.magnitudes(sizes, transposed=transposed)

    def diagonal(self) -> Tensor:
        found = torch.zeros_like(self._derivative.value)
        for block in self.blocks:
            block.put(found, block.diagonal())
        return found

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        return _Iteration(self, rows, columns, diagonal)


class _Iteration(Factors):
    def __init__(self, matrix: Products, rows: Tensor, columns: Tensor, diagonal: Tensor) -> None:
        self._matrix, self._rows, self._columns, self._diagonal = matrix, rows, columns, diagonal
        # Where no block says more, a row's terms stand in for its diagonal.
        terms = rows * matrix.rough_magnitudes(columns) * (columns > 0)
        self._pivots, self._blocks = diagonal + terms, []
        for block in matrix.blocks:
            left, right, added, whole = map(block.taken, (rows, columns, diagonal, terms))
            coupled = (whole - left * block.times(right, False, sizes=True)).clamp_(min=0)
            # Nothing is pivoted, so no pivot may be much smaller than its row.
            added += coupled * (block.diagonal() == 0) + _LEAST_PIVOT * whole
            self._blocks.append((block, block.factored(left, right, added)))

    def _precondition(self, vector: Tensor, transposed: bool) -> Tensor:
        solved = vector / self._pivots
        for one, given in zip(solved, vector, strict=True):
            for block, factors in self._blocks:
                block.put(
                    one,
                    factors.backward(factors.forward(block.taken(given), transposed), transposed),
                )
        return solved

    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        return self.within(rhs, _ACCURACY, transposed)

    def within(self, rhs: Tensor, accuracy: float, transposed: bool = False) -> Tensor:
        if rhs.ndim > 2 and rhs.numel() > _TOGETHER:
            return torch.stack([self.within(each, accuracy, transposed) for each in rhs])
        inner, outer = (self._rows, self._columns) if transposed else (self._columns, self._rows)

        # Rows that a barrier holds are large, and would use up the accuracy.
        weights = 1 + self._diagonal

        def apply(vector: Tensor) -> Tensor:
            x = self._precondition(weights * vector, transposed)
            image = outer * self._matrix.times(inner * x, transposed=transposed)
            return (image + self._diagonal * x) / weights

        accuracy = max(accuracy, 100 * torch.finfo(rhs.dtype).eps)
        stack = rhs[None] if rhs.ndim == 2 else rhs
        found = gmres(apply, stack / weights, accuracy=accuracy, products=self._matrix.most)
        return self._precondition(weights * found, transposed).reshape(rhs.shape)
