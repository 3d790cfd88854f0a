"""The bounds that an interior method keeps away from."""

from typing import NamedTuple

import torch
from torch import Tensor


class Sides(NamedTuple):
    """The lower bounds come first. The upper ones are left out if there are none."""

    signs: Tensor  # (sides, 1, size): 1 or −1 for a bound that takes part, and else 0
    moves: Tensor  # the unknowns that their bounds do not fix
    ends: Tensor
    fixed: Tensor  # 1 where they do
    bounds: int  # how many take part

    @classmethod
    def of(cls, lower: Tensor, upper: Tensor) -> "Sides":
        moves, ends = upper > lower, torch.stack([lower, upper])[:, None]
        signs = (ends.isfinite() & moves) * lower.new_tensor([1.0, -1.0])[:, None, None]
        kept = 1 + bool(signs[1].any())
        return cls(signs[:kept], moves, ends[:kept], (~moves).to(lower), int(signs.count_nonzero()))

    def gaps(self, z: Tensor) -> Tensor:
        return torch.where(self.signs != 0, self.signs * (z - self.ends), 1.0)

    def mean_product(self, gaps: Tensor, duals: Tensor) -> Tensor:
        return (gaps * duals).sum(-1).sum(0)[:, None] / max(self.bounds, 1)
