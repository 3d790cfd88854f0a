"""Estimates the ends of an operator's numerical range, from a few products with it."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._runtime.vectors import finite, norm


def numerical_range(
    operator: Callable[[Tensor], Tensor], start: Tensor, products: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The least and the largest v·Av for unit vectors v in a Krylov space, and the sum of those v.

    The space is spanned by `start`, A·start, ..., and made orthonormal as in Arnoldi's method. So
    both values lie within the true range. They are (runs, 1).
    """
    basis = start.new_zeros(len(start), products, start.shape[-1])
    images = torch.zeros_like(basis)
    vector = start
    for index in range(products):
        before = norm(vector)
        # A second pass removes what rounding has left of the earlier vectors.
        for _ in range(2):
            vector = vector - ((basis @ vector[..., None]).mT @ basis)[:, 0]
        after = norm(vector)
        is_new = after > torch.finfo(start.dtype).eps ** 0.5 * before
        if not is_new.any():
            break
        basis[:, index] = finite(vector / after) * is_new
        images[:, index] = vector = finite(operator(basis[:, index]))
    projected = basis @ images.mT
    values, axes = torch.linalg.eigh((projected + projected.mT) / 2)
    between = ((axes[..., 0] + axes[..., -1])[:, None] @ basis)[:, 0]
    return values[:, :1], values[:, -1:], between
