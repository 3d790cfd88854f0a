"""A sparse matrix that a cost can multiply by, as torch's own sparse product has no vmap."""

import warnings
from typing import Any

import torch
from scipy import sparse
from torch import Tensor


class Incidence:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrices = {False: matrix, True: matrix.T.tocsr()}
        self._copies: dict[tuple[bool, torch.dtype, torch.device], Tensor] = {}

    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor:
        return _Product.apply(vector, self, transposed)

    def _like(self, vector: Tensor, transposed: bool) -> Tensor:
        key = transposed, vector.dtype, vector.device
        if key not in self._copies:
            matrix = self._matrices[transposed]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that CSR tensors are in beta
                self._copies[key] = torch.sparse_csr_tensor(
                    torch.from_numpy(matrix.indptr).int(),
                    torch.from_numpy(matrix.indices).int(),
                    torch.from_numpy(matrix.data).to(vector.dtype),
                    matrix.shape,
                    device=vector.device,
                )
        return self._copies[key]


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(vector: Tensor, incidence: Incidence, transposed: bool) -> Tensor:
        matrix = incidence._like(vector, transposed)
        if vector.ndim == 1:
            return matrix @ vector
        return (matrix @ vector.flatten(0, -2).T).T.unflatten(0, vector.shape[:-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.incidence, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.incidence, not ctx.transposed), None, None

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], vector: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Product.apply(vector.movedim(axes[0], 0), *rest), 0
