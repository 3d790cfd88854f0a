"""Smooth stand-ins for the kinks that move with each sample of the noise.

It is the mean over the samples that is smooth, so no sample's kink need be met exactly. Each is
rounded where its gap is within a given width. A stand-in gets the kink's arguments and then the
width, and returns the value and the gap.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import primitives


def _band(gap: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Where the gap is within its width, and there the gap in widths."""
    near = gap.abs() < width
    return near, torch.where(near, gap, 0.0) / torch.where(near, width, 1.0)


def larger(a: Tensor, b: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """b + width·(3 + 8u + 6u² − u⁴)/16 for u = (a − b)/width, which has two derivatives."""
    gap = a - b
    near, u = _band(gap, width)
    square = u.square()
    rounded = b + width * (3 + 8 * u + (6 - square) * square) / 16
    return torch.where(near, rounded, torch.maximum(a, b)), gap


def top(pieces: Tensor, count: int, width: Tensor) -> tuple[Tensor, Tensor]:
    """Only the last piece that counts and the first that does not can trade places."""
    ordered = pieces.topk(count + 1).values
    last, gap = larger(ordered[..., -2], ordered[..., -1], width)
    return ordered[..., :-2].sum(-1) + last, gap


def switch(
    gap: Tensor, condition: Tensor, a: Tensor, b: Tensor, width: Tensor
) -> tuple[Tensor, Tensor]:
    """w·a + (1 − w)·b, for w = (2 + 3u − u³)/4 and u = gap/width."""
    near, u = _band(gap, width)
    weight = (2 + (3 - u.square()) * u) / 4
    mixed = weight * a.nan_to_num(0.0, 0.0, 0.0) + (1 - weight) * b.nan_to_num(0.0, 0.0, 0.0)
    value = torch.where(near & (a + b).isfinite(), mixed, torch.where(condition, a, b))
    return value, gap.expand_as(value)


def step(gap: Tensor, condition: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    return switch(gap, condition > 0, gap.new_ones(()), gap.new_zeros(()), width)


ROUNDED: dict[Any, Callable[..., tuple[Tensor, Tensor]]] = {
    primitives.larger: larger,
    primitives.top: top,
    primitives.switch: switch,
    primitives.step: step,
}
