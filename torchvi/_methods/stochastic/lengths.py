"""How large each player's decision is, for a method that has no measure of the map to go by."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._mcp.groups import Groups
from ..._model.modules import sizes
from ..._sampled.problem import Problem


@dataclass(frozen=True)
class LengthSettings:
    # By the end of a run, a decision near zero has this share of its first length.
    last_floor: float = 0.01
    # A domain that is this many times wider than the start says nothing of the scale.
    too_wide: float = 100.0


SETTINGS = LengthSettings()


class Lengths:
    """A network's tensors each have their own. Values are by coordinate."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        space = problem.space
        labels = []
        weights = []
        modules = []
        count = 0
        for block in problem.layout.blocks:
            module = getattr(problem.game.players.get(block.name), "_module", None)
            parts = ([block.size] if module is None else sizes(module)) * block.members
            each = torch.tensor(parts, device="cpu")
            labels.append(count + torch.repeat_interleave(each))
            weights.append(torch.full_like(labels[-1], block.name in problem.networks))
            modules.append(torch.full_like(labels[-1], module is not None))
            count += len(parts)
        self.is_weight = space.local(torch.cat(weights).to(problem.like.device)) > 0
        self._tensors = Groups(torch.cat(labels)[space.positions], count, problem.like)
        # A module's start is random, and a bound far beyond the start says nothing of the scale.
        first = space.members.inf_norm(problem.start)
        is_module = space.local(torch.cat(modules).to(problem.like))
        first = torch.where(first > 0, first, 1.0).maximum(is_module)
        near = space.diameters <= SETTINGS.too_wide * first
        self._first = first.maximum(torch.where(near, space.diameters / 4, 0.0))

    def typical(self, x: Tensor) -> Tensor:
        """The root mean square of each tensor."""
        return self._tensors.mean(x.square()).sqrt()

    def of(self, size: Tensor, progress: float) -> Tensor:
        """`size`, kept within the domain, and off zero so that a run can leave it."""
        diameters = self._problem.space.diameters
        floor = torch.minimum(self._first, diameters) * SETTINGS.last_floor**progress
        return torch.minimum(torch.maximum(size, floor), torch.where(diameters > 0, diameters, 1.0))
