"""The few kinks in which all others are written. As they stand, they compute the plain value."""

import torch
from torch import Tensor


def larger(a: Tensor, b: Tensor) -> Tensor:
    """max(a, b)."""
    return torch.maximum(a, b)


def top(pieces: Tensor, count: int) -> Tensor:
    """The sum of the `count` largest entries along the last axis."""
    return pieces.amax(-1) if count == 1 else pieces.topk(count).values.sum(-1)


def length(vector: Tensor) -> Tensor:
    """The Euclidean norm along the last axis."""
    return torch.linalg.vector_norm(vector, dim=-1)


def switch(gap: Tensor, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """a where `gap` is positive, and b where it is negative. `condition` also settles a tie."""
    return torch.where(condition, a, b)


def step(gap: Tensor, condition: Tensor) -> Tensor:
    """The switch between 1 and 0. `condition` is its value, which also settles a tie."""
    return condition.to(gap.dtype)


PRIMITIVES = (larger, top, length, switch, step)


def piece(a: Tensor, b: Tensor, side: int) -> Tensor:
    """The first or the second piece of `larger`, in the shape of its value."""
    return torch.broadcast_tensors(a, b)[side]
