"""GMRES for a batch of systems along the last axis."""

import torch
from torch import Tensor

from .._problem.derivative import Operator

_BASIS_ELEMENTS = 2**25
# A direction that adds less than this share to the images adds only rounding.
_LOST = 1e-12


def _norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def gmres(apply: Operator, rhs: Tensor, *, accuracy: float, products: int) -> Tensor:
    """Reduce each residual's norm by the factor `accuracy`, or as far as the products allow.

    This is the adaptive "simpler" form of Jiránek and Rozložník, which keeps the images
    orthonormal and needs no small factorisation.
    """
    memory = max(8, min(_BASIS_ELEMENTS // rhs.numel(), products, rhs.shape[-1] + 1))
    x, residual, leftover = torch.zeros_like(rhs), rhs, _norm(rhs)
    goal = accuracy * leftover
    while products > 0 and (leftover > goal).any():
        before, steps = leftover, min(memory, products)
        x, residual, leftover = _cycle(apply, x, residual, goal, steps)
        products -= steps
        goal = torch.where(leftover > 0.7 * before, torch.inf, goal)
    return x


def _cycle(
    apply: Operator, x: Tensor, residual: Tensor, goal: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    tiny = torch.finfo(x.dtype).tiny
    sources, images = x.new_empty(2, *x.shape[:-1], steps, x.shape[-1])
    leftover = _norm(residual)
    source, working = residual / leftover.clamp(min=tiny), leftover > goal
    for index in range(steps):
        image = apply(torch.where(working, source, 0.0))
        whole = _norm(image)
        # Gram-Schmidt twice, as once loses orthogonality.
        for _ in range(2 if index else 0):
            known = images[..., :index, :]
            overlap = image[..., None, :] @ known.mT
            image = image - (overlap @ known)[..., 0, :]
            source = source - (overlap @ sources[..., :index, :])[..., 0, :]
        gain = _norm(image)
        working = working & (gain > _LOST * torch.maximum(whole, _norm(source)))
        source = sources[..., index, :] = torch.where(working, source / gain, 0.0)
        image = images[..., index, :] = torch.where(working, image / gain, 0.0)
        amount = (residual * image).sum(-1, keepdim=True)
        x, residual = x + amount * source, residual - amount * image
        before, leftover = leftover, _norm(residual)
        working = working & (leftover > goal)
        if not working.any():
            break
        source = torch.where(leftover < 0.9 * before, residual / leftover.clamp(min=tiny), image)
    return x, residual, leftover
