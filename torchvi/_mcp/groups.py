"""A partition of the coordinates into groups, such as players."""

from functools import cached_property

import torch
from torch import Tensor

_MANY, _RUNS = 10_000, 32


class Groups:
    """`labels` names each local coordinate's group, with the same numbers on every rank.

    Reductions return their value at every coordinate of the group.
    """

    def __init__(self, labels: Tensor, count: int, like: Tensor) -> None:
        self.count = count
        self.labels = labels.to(like.device, torch.int32)
        self._single = len(labels) == 0 or bool((labels[1:] != labels[:-1]).all())
        # Groups mostly lie side by side, in a few runs of one size, and then need no scatter.
        sizes, counts = labels.unique_consecutive(return_counts=True)[1].unique_consecutive(
            return_counts=True
        )
        few = (
            len(labels) > _MANY and len(sizes) <= _RUNS and bool((labels[1:] >= labels[:-1]).all())
        )
        self._runs = list(zip(counts.tolist(), sizes.tolist(), strict=True)) if few else None

    def _reduce(self, values: Tensor, how: str) -> Tensor:
        if self._single:
            return values
        if self._runs is not None:
            pieces = values.split_with_sizes([groups * size for groups, size in self._runs], -1)
            parts = (v.unflatten(-1, shape) for v, shape in zip(pieces, self._runs, strict=True))
            whole = [getattr(v, how)(-1, keepdim=True).expand_as(v).flatten(-2) for v in parts]
            return torch.cat(whole, -1)
        index = self.labels.long().expand(values.shape)
        reduced = values.new_zeros(*values.shape[:-1], self.count)
        return reduced.scatter_reduce_(-1, index, values, how).gather(-1, index)

    def sum(self, values: Tensor) -> Tensor:
        return self._reduce(values, "sum")

    def mean(self, values: Tensor) -> Tensor:
        return self.sum(values) / self._sizes

    @cached_property
    def _sizes(self) -> Tensor:
        return self.sum(torch.ones_like(self.labels, dtype=torch.long))

    def inf_norm(self, values: Tensor) -> Tensor:
        """The largest magnitude. Unlike a sum of squares, it cannot overflow."""
        return self._reduce(values.abs(), "amax")
