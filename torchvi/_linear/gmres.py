"""Preconditioned GMRES for a batch of systems along the last axis.

This is the adaptive "simpler" form of Jiránek and Rozložník (2010), which keeps the images of its
directions orthonormal and so needs no small factorisation. It keeps the directions as they come
from the preconditioner, which therefore need not be exact.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._mcp.derivative import Operator
from .._runtime.clock import heed
from .._runtime.vectors import norm


@dataclass(frozen=True)
class GMRESSettings:
    # The basis holds at most so many numbers, but no fewer vectors than these.
    basis_numbers: int = 2**25
    least_vectors: int = 8
    # A direction that adds less than this share to the images adds only rounding.
    lost: float = 1e-12
    # Gram–Schmidt loses orthogonality where it leaves less than this share, and is then done again.
    cancelled: float = 0.1
    # A cycle must cut the residual to this share to be worth another.
    restart_progress: float = 0.7
    # After a step that leaves more than this share, the residual is a poor next direction.
    step_progress: float = 0.9


SETTINGS = GMRESSettings()


def _only(systems: Tensor, vectors: Tensor) -> Tensor:
    return vectors if systems.all() else vectors.where(systems, 0.0)


def gmres(
    apply: Operator, precondition: Operator, rhs: Tensor, *, accuracy: float, products: int
) -> Tensor:
    """Reduce each residual's norm by the factor `accuracy`, or as far as the products allow."""
    affordable = min(SETTINGS.basis_numbers // rhs.numel(), products, rhs.shape[-1] + 1)
    vectors = max(SETTINGS.least_vectors, affordable)
    x = torch.zeros_like(rhs)
    residual = rhs
    goal = accuracy * norm(rhs)
    while products > 0 and ((before := norm(residual)) > goal).any():
        steps = min(vectors, products)
        x, residual = _cycle(apply, precondition, x, residual, goal, steps)
        products -= steps
        goal = torch.where(norm(residual) > SETTINGS.restart_progress * before, torch.inf, goal)
    return x


def _cycle(
    apply: Operator, precondition: Operator, x: Tensor, residual: Tensor, goal: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    tiny = torch.finfo(x.dtype).tiny
    directions, images = x.new_empty(2, *x.shape[:-1], steps, x.shape[-1])
    leftover = norm(residual)
    source = residual / leftover.clamp(min=tiny)
    working = leftover > goal
    for index in range(steps):
        heed()
        direction = precondition(_only(working, source))
        image = apply(direction)
        whole = gain = norm(image)
        for turn in range(2 if index else 0):
            if turn and not (gain < SETTINGS.cancelled * whole).any():
                break
            overlaps = image[..., None, :] @ images[..., :index, :].mT
            image = image - (overlaps @ images[..., :index, :])[..., 0, :]
            direction = direction - (overlaps @ directions[..., :index, :])[..., 0, :]
            gain = norm(image)
        working = working & (gain > SETTINGS.lost * whole.clamp(min=1))
        direction = directions[..., index, :] = _only(working, direction / gain)
        image = images[..., index, :] = _only(working, image / gain)
        amount = (residual * image).sum(-1, keepdim=True)
        x = x.addcmul(amount, direction)
        residual = residual.addcmul(amount, image, value=-1)
        before = leftover
        leftover = norm(residual)
        working = working & (leftover > goal)
        if not working.any():
            break
        is_falling = leftover < SETTINGS.step_progress * before
        source = (residual / leftover.clamp(min=tiny)).where(is_falling, image)
    return x, residual
