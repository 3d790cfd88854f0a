"""Smooth stand-ins for the kinks that move with each sample of the noise.

It is the mean over the samples that is smooth, so no sample's kink need be met exactly. Each is
rounded where its gap is within a given width. A stand-in gets the kink's arguments and then the
width.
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


def larger(a: Tensor, b: Tensor, width: Tensor) -> Tensor:
    """b + width·(3 + 8u + 6u² − u⁴)/16 for u = (a − b)/width, which has two derivatives."""
    near, u = _band(a - b, width)
    square = u.square()
    rounded = b + width * (3 + 8 * u + (6 - square) * square) / 16
    return torch.where(near, rounded, torch.maximum(a, b))


def top(pieces: Tensor, count: int, width: Tensor) -> Tensor:
    """Only the last piece that counts and the first that does not can trade places."""
    ordered = pieces.topk(count + 1).values
    return ordered[..., :-2].sum(-1) + larger(ordered[..., -2], ordered[..., -1], width)


def switch(gap: Tensor, condition: Tensor, a: Tensor, b: Tensor, width: Tensor) -> Tensor:
    """w·a + (1 − w)·b, for w = (2 + 3u − u³)/4 and u = gap/width."""
    near, u = _band(gap, width)
    weight = (2 + (3 - u.square()) * u) / 4
    mixed = weight * a.nan_to_num(0.0, 0.0, 0.0) + (1 - weight) * b.nan_to_num(0.0, 0.0, 0.0)
    return torch.where(near & (a + b).isfinite(), mixed, torch.where(condition, a, b))


def step(gap: Tensor, condition: Tensor, width: Tensor) -> Tensor:
    return switch(gap, condition > 0, gap.new_ones(()), gap.new_zeros(()), width)


def gap_of(primitive: Any, arguments: tuple[Any, ...]) -> Tensor:
    """What passes through zero at the kink. It broadcasts to the shape of the kink's value."""
    if primitive is primitives.larger:
        a, b = arguments
        return a - b  # type: ignore[no-any-return]
    if primitive is primitives.top:
        pieces, count = arguments
        ordered: Tensor = pieces.topk(count + 1).values
        return ordered[..., -2] - ordered[..., -1]
    return arguments[0]  # type: ignore[no-any-return]


ROUNDED: dict[Any, Callable[..., Tensor]] = {
    primitives.larger: larger,
    primitives.top: top,
    primitives.switch: switch,
    primitives.step: step,
}
