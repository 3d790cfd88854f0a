"""Dense LU, for all runs at once on the device."""

from functools import cached_property

import torch
from torch import Tensor

from .matrix import Factors, Matrix


def _as_columns(vectors: Tensor) -> Tensor:
    return vectors[..., None] if vectors.ndim == 2 else vectors.permute(1, 2, 0)


def _shaped(columns: Tensor, like: Tensor) -> Tensor:
    return columns[..., 0] if like.ndim == 2 else columns.permute(2, 0, 1)


class DenseLU(Factors):
    def __init__(self, entries: Tensor) -> None:
        self._lu, self._pivots, _ = torch.linalg.lu_factor_ex(entries)

    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        found = torch.linalg.lu_solve(self._lu, self._pivots, _as_columns(rhs), adjoint=transposed)
        return _shaped(found, rhs)


class Dense(Matrix):
    def __init__(self, entries: Tensor) -> None:
        self._entries = entries

    @cached_property
    def _sizes(self) -> Tensor:
        return self._entries.abs()

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        entries = self._entries.mT if transposed else self._entries
        return _shaped(entries @ _as_columns(vector), vector)

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        return _shaped((self._sizes.mT if transposed else self._sizes) @ _as_columns(sizes), sizes)

    def factor(self, rows: Tensor, columns: Tensor, diagonal: Tensor) -> Factors:
        scaled = (self._entries * rows[:, :, None]).mul_(columns[:, None])
        scaled.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return DenseLU(scaled)

    def diagonal(self) -> Tensor:
        return self._entries.diagonal(dim1=-2, dim2=-1)

    def paired(self, weights: Tensor) -> Tensor:
        return ((self._entries * self._entries.mT) @ weights[..., None])[..., 0]
