"""A partition of the coordinates into groups, such as players."""

from functools import cached_property

import torch
from torch import Tensor

# With so many coordinates, in at most so many stretches of groups of one size, reshaping each
# stretch is quicker than a scatter.
_MANY = 10_000
_STRETCHES = 32


def _stretches(labels: Tensor) -> list[tuple[int, int]]:
    """The number and the size of the groups in each, or none if a scatter is the better way."""
    if len(labels) <= _MANY or (labels[1:] < labels[:-1]).any():
        return []
    _, group_sizes = labels.unique_consecutive(return_counts=True)
    sizes, counts = group_sizes.unique_consecutive(return_counts=True)
    if len(sizes) > _STRETCHES:
        return []
    return list(zip(counts.tolist(), sizes.tolist(), strict=True))


class Groups:
    """`labels` names each local coordinate's group, with the same numbers on every rank.

    Reductions return their value at every coordinate of the group.
    """

    def __init__(self, labels: Tensor, count: int, like: Tensor) -> None:
        self.count = count
        self.labels = labels.to(like.device, torch.int32)
        self._single = len(labels) == 0 or bool((labels[1:] != labels[:-1]).all())
        self._stretches = _stretches(labels)

    def _reduce(self, values: Tensor, how: str) -> Tensor:
        if self._single:
            return values
        if shapes := self._stretches:
            pieces = values.split_with_sizes([groups * size for groups, size in shapes], -1)
            parts = (v.unflatten(-1, shape) for v, shape in zip(pieces, shapes, strict=True))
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
