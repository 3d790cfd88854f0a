"""A Jacobian that is not held: GMRES on autograd's products, preconditioned by small blocks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._mcp.derivative import Derivative
from .._mcp.mcp import MCP
from .._runtime.vectors import finite
from .dense import DenseLU
from .gmres import gmres
from .matrix import Factors, Matrix


@dataclass(frozen=True)
class ProductSettings:
    accuracy: float = 1e-8
    # The products that one solve may take.
    products: int = 400
    # Blocks are found with a product for each of their rows, and are held as dense.
    largest_block: int = 64
    block_numbers: int = 2**26
    # No pivot of a block may be a smaller share of its row.
    least_pivot: float = 1e-10
    # Systems with more numbers are solved in turn, as each needs a basis of its own.
    numbers_together: int = 2**20


SETTINGS = ProductSettings()


class Blocks(NamedTuple):
    """Diagonal blocks of one size."""

    positions: Tensor  # (blocks, k)
    entries: Tensor  # (runs, blocks, k, k)


def preconditioning_blocks(mcp: MCP) -> list[Tensor]:
    """The positions of each scenario's own unknowns, or else of each member's, if they are few."""
    unknowns = mcp.unknowns
    if unknowns.index is None:
        candidates = unknowns.member_blocks()
    else:
        candidates = [unknowns.index[:, (unknowns.sightings[unknowns.index] == 1).all(0)]]
    small = [block for block in candidates if 0 < block.shape[1] <= SETTINGS.largest_block]
    numbers = len(mcp.placement.start) * sum(block.numel() * block.shape[1] for block in small)
    if numbers > SETTINGS.block_numbers:
        return []
    sizes = dict.fromkeys(block.shape[1] for block in small)
    return [torch.cat([block for block in small if block.shape[1] == size]) for size in sizes]


class Products(Matrix):
    """`signs` are random. `products` limits each solve."""

    is_iterative = True

    def __init__(
        self, derivative: Derivative, blocks: list[Blocks], signs: Tensor, products: int
    ) -> None:
        self._derivative = derivative
        self._signs = signs
        self.blocks = blocks
        self.products = products

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        product = self._derivative.pull if transposed else self._derivative.push
        stack = vector[None] if vector.ndim == 2 else vector
        return finite(product(stack)).reshape(vector.shape)

    def in_blocks(self, vector: Tensor, transposed: bool, *, sizes: bool) -> Tensor:
        """The product with the blocks alone, or with their magnitudes."""
        vector = vector.expand_as(self._derivative.value)
        found = torch.zeros_like(vector)
        for positions, entries in self.blocks:
            matrices = entries.mT if transposed else entries
            matrices = matrices.abs() if sizes else matrices
            found[:, positions] = (matrices @ vector[:, positions, None])[..., 0]
        return found

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        """Exact within the blocks. Outside them, terms can cancel, so this may be too small."""

        def outside(vector: Tensor) -> Tensor:
            whole = self.times(vector, transposed=transposed)
            return (whole - self.in_blocks(vector, transposed, sizes=False)).abs_()

        largest_seen = outside(sizes).maximum(outside(sizes * self._signs))
        return self.in_blocks(sizes, transposed, sizes=True).add_(largest_seen)

    @cached_property
    def _blocks_fill_each_row(self) -> bool:
        return bool(
            self.in_blocks(torch.ones_like(self._derivative.value), False, sizes=True).all()
        )

    def rough_magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        if self._blocks_fill_each_row:
            return self.in_blocks(sizes, transposed, sizes=True)
        return self.magnitudes(sizes, transposed=transposed)

    def diagonal(self) -> Tensor:
        found = torch.zeros_like(self._derivative.value)
        for positions, entries in self.blocks:
            found[:, positions] = entries.diagonal(dim1=-2, dim2=-1)
        return found

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        return _Iteration(self, rows, columns, diagonal)


class _Iteration(Factors):
    def __init__(self, matrix: Products, rows: Tensor, columns: Tensor, diagonal: Tensor) -> None:
        self._matrix = matrix
        self._rows = rows
        self._columns = columns
        self._diagonal = diagonal
        # Where no block says more, a row's terms stand in for its diagonal.
        terms = rows * matrix.rough_magnitudes(columns) * (columns > 0)
        self._pivots = diagonal + terms
        self._blocks = []
        for positions, entries in matrix.blocks:
            scaled = entries * rows[:, positions, None] * columns[:, positions][..., None, :]
            whole = terms[:, positions]
            outside = (whole - scaled.abs().sum(-1)).clamp_(min=0)
            own = scaled.diagonal(dim1=-2, dim2=-1)
            own += diagonal[:, positions] + outside * (own == 0) + SETTINGS.least_pivot * whole
            self._blocks.append((positions, DenseLU(scaled)))

    def _precondition(self, vector: Tensor, transposed: bool) -> Tensor:
        solved = vector / self._pivots
        for positions, factors in self._blocks:
            columns = vector[..., positions].movedim(0, -1)
            solved[..., positions] = factors.solve_columns(columns, transposed).movedim(-1, 0)
        return solved

    def solve(self, rhs: Tensor, *, transposed: bool = False, accuracy: float = 0.0) -> Tensor:
        if rhs.ndim > 2 and rhs.numel() > SETTINGS.numbers_together:
            return torch.stack(
                [self.solve(each, transposed=transposed, accuracy=accuracy) for each in rhs]
            )
        inner, outer = (self._rows, self._columns) if transposed else (self._columns, self._rows)
        # Rows that a barrier holds are large, and would use up the accuracy.
        weights = 1 + self._diagonal

        def apply(x: Tensor) -> Tensor:
            image = outer * self._matrix.times(inner * x, transposed=transposed)
            return image.addcmul_(self._diagonal, x).div_(weights)

        def precondition(vector: Tensor) -> Tensor:
            return self._precondition(weights * vector, transposed)

        accuracy = max(min(accuracy, 0.1) or SETTINGS.accuracy, 100 * torch.finfo(rhs.dtype).eps)
        stack = rhs[None] if rhs.ndim == 2 else rhs
        found = gmres(
            apply, precondition, stack / weights, accuracy=accuracy, products=self._matrix.products
        )
        return found.reshape(rhs.shape)
