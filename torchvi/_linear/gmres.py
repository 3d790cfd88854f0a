"""GMRES for a batch of systems along the last axis."""

import torch
from torch import Tensor

from .._problem.derivative import Operator

_BASIS_ELEMENTS = 2**25
# A direction that adds less than this share to the images adds only rounding.
_LOST = 1e-12
_CANCELLED = 0.1


def _norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def _only(systems: Tensor, vectors: Tensor) -> Tensor:
    return vectors if systems.all() else vectors.where(systems, 0.0)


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
        image = apply(_only(working, source))
        whole = _norm(image)
        gain, known, overlaps = whole, images[..., :index, :], list[Tensor]()
        # Gram-Schmidt loses orthogonality where it cancels much, and is then done again.
        while index and len(overlaps) < 2 and (not overlaps or (gain < _CANCELLED * whole).any()):
            overlaps.append(image[..., None, :] @ known.mT)
            image = image - (overlaps[-1] @ known)[..., 0, :]
            gain = _norm(image)
        if overlaps:
            source = source - (sum(overlaps) @ sources[..., :index, :])[..., 0, :]
        working = working & (gain > _LOST * torch.maximum(whole, _norm(source)))
        source = sources[..., index, :] = _only(working, source / gain)
        image = images[..., index, :] = _only(working, image / gain)
        amount = (residual * image).sum(-1, keepdim=True)
        x, residual = x.addcmul(amount, source), residual.addcmul(amount, image, value=-1)
        before, leftover = leftover, _norm(residual)
        working = working & (leftover > goal)
        if not working.any():
            break
        falling, source = leftover < 0.9 * before, residual / leftover.clamp(min=tiny)
        source = source if falling.all() else source.where(falling, image)
    return x, residual, leftover
