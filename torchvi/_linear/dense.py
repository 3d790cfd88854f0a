"""Dense LU, for all runs at once on the device."""

from functools import cached_property, partial

import torch
from torch import Tensor

from .._mcp.derivative import Derivative
from .._runtime.clock import heed
from .._runtime.workers import interruptibly
from .matrix import Factors, Matrix

# Under so many operations a factorisation is over before the clock could be missed.
_BRIEF = 1e9
# From this size on it pays to leave out the unknowns whose row and column are zero.
_WORTH_PICKING = 200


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


class _PartlyDiagonal(Factors):
    """`factors` are those of the unknowns `kept`. Any other has only its entry in `diagonal`."""

    def __init__(self, factors: Factors, kept: Tensor, diagonal: Tensor) -> None:
        self._factors = factors
        self._kept = kept
        self._diagonal = diagonal

    def solve(self, rhs: Tensor, *, transposed: bool = False, accuracy: float = 0.0) -> Tensor:
        found = rhs / self._diagonal
        found[..., self._kept] = self._factors.solve(rhs[..., self._kept], transposed=transposed)
        return found


class Dense(Matrix):
    def __init__(self, entries: Tensor) -> None:
        self._entries = entries

    @cached_property
    def _sizes(self) -> Tensor:
        return self._entries.abs()

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        heed()
        entries = self._entries.mT if transposed else self._entries
        return _shaped(entries @ _as_columns(vector).contiguous(), vector)

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        heed()
        entries = self._sizes.mT if transposed else self._sizes
        return _shaped(entries @ _as_columns(sizes), sizes)

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        if rows.shape[-1] >= _WORTH_PICKING:
            is_coupled = ((rows != 0) | (columns != 0)).any(0)
            if not is_coupled.all():
                kept = is_coupled.nonzero()[:, 0]
                part = Dense(self._entries.index_select(1, kept).index_select(2, kept))
                scales = (each[:, kept] for each in (rows, columns, diagonal))
                return _PartlyDiagonal(part.factor(*scales), kept, diagonal)
        scaled = (self._entries * rows[:, :, None]).mul_(columns[:, None])
        scaled.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return DenseLU(scaled)

    def dense(self) -> Tensor:
        return self._entries

    def diagonal(self) -> Tensor:
        return self._entries.diagonal(dim1=-2, dim2=-1)


class Tabled(Derivative):
    """From the entries of the Jacobian, and those that it has while the rivals stay."""

    def __init__(self, value: Tensor, whole: Tensor, own: Tensor) -> None:
        self.value = value
        self._whole = Dense(whole)
        self._own = Dense(own)

    def push(self, directions: Tensor) -> Tensor:
        return self._whole.times(directions)

    def pull(self, directions: Tensor, *, own: bool = False) -> Tensor:
        matrix = self._own if own else self._whole
        return matrix.times(directions, transposed=True)
