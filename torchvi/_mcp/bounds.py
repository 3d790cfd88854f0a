"""The bounds that an interior method keeps away from."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.vectors import dot


def is_pushed(z: Tensor, value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Where the map pushes an unknown against the bound that it is on."""
    return ((z <= lower) & (value > 0)) | ((z >= upper) & (value < 0))


class Bounds(NamedTuple):
    """Along a first axis of sides: the lower bounds, and then the upper ones if there are any."""

    signs: Tensor  # (sides, runs or 1, size): 1 for a lower bound, −1 for an upper one, 0 for none
    ends: tuple[Tensor, ...]
    present: Tensor  # whether there is a bound
    movable: Tensor  # the unknowns that their bounds do not fix
    total: Tensor  # (runs or 1, 1): how many bounds there are

    @classmethod
    def of(cls, lower: Tensor, upper: Tensor) -> "Bounds":
        movable = upper > lower
        ends = (lower, upper) if (upper.isfinite() & movable).any() else (lower,)
        is_bound = torch.stack([end.isfinite() & movable for end in ends])
        is_bound = is_bound.view(len(ends), -1, lower.shape[-1])
        signs = is_bound.to(torch.int8)
        signs[1:] *= -1
        return cls(signs, ends, is_bound, movable, is_bound.sum((0, 2))[:, None].to(lower))

    def gaps(self, z: Tensor) -> Tensor:
        """The distances to the bounds, with 1 where there is none."""
        offsets = torch.stack([z - end for end in self.ends])
        return offsets.mul_(self.signs).masked_fill_(~self.present, 1.0)

    def aligned(self, z: Tensor, gaps: Tensor) -> Tensor:
        """z = end ± gap, where the gap is the more exact of the two.

        Otherwise their roundings would part them, and a row that forces z onto its bound could not
        be met with a positive gap.
        """
        for side, end in enumerate(self.ends):
            is_near = (gaps[side] <= z.abs().mul_(2)).logical_and_(self.present[side])
            z = torch.where(is_near, end.add(gaps[side], alpha=-1 if side else 1), z)
        return z

    def mean_product(self, gaps: Tensor, duals: Tensor) -> Tensor:
        """μ, the mean of gap·dual over the bounds: (runs, 1)."""
        return torch.stack(list(map(dot, gaps, duals))).sum(0) / self.total.clamp(min=1)

    @staticmethod
    def net(by_side: Tensor) -> Tensor:
        """The lower side's less the upper side's."""
        return by_side[0] if len(by_side) == 1 else by_side[0] - by_side[1]

    @staticmethod
    def both(by_side: Tensor) -> Tensor:
        return by_side[0] if len(by_side) == 1 else by_side[0] + by_side[1]
