"""Dense LU, for all runs at once on the device."""

from functools import cached_property, partial

import torch
from torch import Tensor

from .._runtime.clock import heed
from .._runtime.workers import interruptibly
from .matrix import Factors, Matrix

# Under so many operations a factorisation is over before the clock could be missed.
_BRIEF = 1e9


def _as_columns(vectors: Tensor) -> Tensor:
    return vectors[..., None] if vectors.ndim == 2 else vectors.permute(1, 2, 0)


def _shaped(columns: Tensor, like: Tensor) -> Tensor:
    return columns[..., 0] if like.ndim == 2 else columns.permute(2, 0, 1)


class DenseLU(Factors):
    def __init__(self, entries: Tensor) -> None:
        factor = partial(torch.linalg.lu_factor_ex, entries)
        is_long = entries.is_cpu and entries.numel() * entries.shape[-1] > _BRIEF
        self._lu, self._pivots, _ = interruptibly(factor) if is_long else factor()

    def solve(self, rhs: Tensor, *, transposed: bool = False, accuracy: float = 0.0) -> Tensor:
        return _shaped(self.solve_columns(_as_columns(rhs), transposed), rhs)

    def solve_columns(self, columns: Tensor, transposed: bool) -> Tensor:
        heed()
        return torch.linalg.lu_solve(self._lu, self._pivots, columns, adjoint=transposed)  # type: ignore[no-any-return]


class BalancedLU(DenseLU):
    """For entries in any units. Pivoting compares rows, so those are first brought to one size."""

    def __init__(self, entries: Tensor) -> None:
        sizes = entries.abs()
        rows = torch.ones_like(entries[..., :1])
        columns = rows.mT
        for _ in range(4):
            scaled = sizes * rows * columns
            rows = rows * scaled.amax(-1, keepdim=True).rsqrt_().nan_to_num_(1.0, 1.0)
            columns = columns * scaled.amax(-2, keepdim=True).rsqrt_().nan_to_num_(1.0, 1.0)
        self._scales = rows, columns.mT
        super().__init__(entries * rows * columns)

    def solve_columns(self, columns: Tensor, transposed: bool) -> Tensor:
        before, after = self._scales[::-1] if transposed else self._scales
        return after * super().solve_columns(before * columns, transposed)


class Dense(Matrix):
    def __init__(self, entries: Tensor) -> None:
        self._entries = entries

    @cached_property
    def _sizes(self) -> Tensor:
        return self._entries.abs()

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        heed()
        entries = self._entries.mT if transposed else self._entries
        return _shaped(entries @ _as_columns(vector), vector)

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        heed()
        entries = self._sizes.mT if transposed else self._sizes
        return _shaped(entries @ _as_columns(sizes), sizes)

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        scaled = (self._entries * rows[:, :, None]).mul_(columns[:, None])
        scaled.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return DenseLU(scaled)

    def diagonal(self) -> Tensor:
        return self._entries.diagonal(dim1=-2, dim2=-1)
