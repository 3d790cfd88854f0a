"""GMRES for a batch of systems along the last axis, whose coordinates may be spread over ranks."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.space import Space
from ..optim._rules import Operator

_BASIS_ELEMENTS = 2**24


class Solution(NamedTuple):
    x: Tensor
    leftover: Tensor  # the residual's norm


def gmres(
    apply: Operator, rhs: Tensor, space: Space, *, goal: Tensor, cutoff: float, iterations: int
) -> Solution:
    """Reduce each residual's norm to `goal`. A gain below `cutoff` counts as singular.

    This is the adaptive "simpler" form of Jiránek and Rozložník, which keeps the images
    orthonormal and needs no small factorisation.
    """
    team = space.team
    elements = rhs.shape[:-2].numel() * space.most_runs * space.layout.size
    memory = max(8, min(_BASIS_ELEMENTS // elements, iterations, space.layout.size + 1))
    x, residual, leftover = torch.zeros_like(rhs), rhs, space.norm(rhs)
    while iterations > 0 and team.any(leftover > goal):
        before = leftover
        steps = min(memory, iterations)
        x, residual, leftover = _cycle(apply, x, residual, space, goal, cutoff, steps)
        iterations -= steps
        goal = torch.where(leftover > 0.7 * before, torch.inf, goal)
    return Solution(x, leftover)


def _cycle(
    apply: Operator,
    x: Tensor,
    residual: Tensor,
    space: Space,
    goal: Tensor,
    cutoff: float,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    tiny = torch.finfo(x.dtype).tiny
    sources, images = x.new_empty(2, *x.shape[:-1], steps, x.shape[-1])
    leftover = space.norm(residual)
    source, working = residual / leftover.clamp(min=tiny), leftover > goal
    largest = torch.ones_like(leftover)
    for index in range(steps):
        image = apply(torch.where(working, source, 0.0))
        largest = torch.maximum(largest, space.norm(image))
        # Gram-Schmidt twice, as once loses orthogonality.
        for _ in range(2 if index else 0):
            known = images[..., :index, :]
            overlap = space.team.sum(image[..., None, :] @ known.mT, "players")
            image = image - (overlap @ known)[..., 0, :]
            source = source - (overlap @ sources[..., :index, :])[..., 0, :]
        gain = space.norm(image)
        working = working & (gain > cutoff * largest * space.norm(source))
        source = sources[..., index, :] = torch.where(working, source / gain, 0.0)
        image = images[..., index, :] = torch.where(working, image / gain, 0.0)
        amount = space.total(residual * image)
        x, residual = x + amount * source, residual - amount * image
        before, leftover = leftover, space.norm(residual)
        working = working & (leftover > goal)
        if not space.team.any(working):
            break
        source = torch.where(leftover < 0.9 * before, residual / leftover.clamp(min=tiny), image)
    return x, residual, leftover
