"""Indices that go through all of some data, in place of drawing from it."""

from collections.abc import Iterator

import torch
from torch import Tensor

# Weighted items are repeated so often in all, or else once for each on average.
_REPEATS = 2**16


def in_proportion(weights: Tensor, most: int) -> Tensor | None:
    """Each item's index as often as it weighs, to within one, if `most` indices can do that."""
    count = min(most, max(_REPEATS, len(weights)))
    if count < len(weights):
        return None
    sums = weights.detach().cpu().double().cumsum(0)
    places = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    return torch.searchsorted(sums, places * sums[-1])


def in_strides(index: Tensor, size: int) -> Iterator[Tensor]:
    """Parts of up to `size`. Strides mix data that is sorted, so each has every kind of item."""
    parts = -(-len(index) // size)
    return (index[first::parts] for first in range(parts))
