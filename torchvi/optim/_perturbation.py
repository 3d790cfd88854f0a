"""Randomized smoothing of parameter groups: one ball or cube around each player."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._noise.smoothing import Smoothing
from .._runtime.constant import exact
from . import _flat
from ._flat import Group


def own_smoothing(smoothing: Any, name: Any, index: int) -> Smoothing | None:
    """The scheme with this player's radius alone, as a plain number."""
    if smoothing is None:
        return None
    if not isinstance(smoothing, Smoothing):
        raise TypeError(f"smoothing must be MSR(radius) or MCR(radius), got {smoothing!r}")
    radius = smoothing.radius
    if isinstance(radius, Mapping):
        if name not in radius or exact(radius[name]).numel() != 1:
            raise ValueError(
                f"{smoothing} needs one radius for player {name!r}; a group's key is its "
                '"name", or else its index'
            )
        radius = radius[name]
    radii = exact(radius).reshape(-1).tolist()
    if 1 < len(radii) <= index:
        raise ValueError(f"{smoothing} has no radius for group {index}")
    return type(smoothing)(radii[index if len(radii) > 1 else 0])


def draw(group: Group) -> Tensor | None:
    """A uniform point of the player's ball or cube, from the global generator of its device."""
    smoothing = group.get("smoothing")
    if smoothing is None:
        return None
    unit = smoothing._draw(1, 1, sum(_flat.sizes(group)), 1, group["params"][0].device)
    return unit.view(-1) * _flat.scalar(group, smoothing.radius).view(1)


@contextmanager
def shifted(groups: Sequence[Group], shifts: Sequence[Tensor | None] | None) -> Iterator[None]:
    """The values are copied back, since x + z − z is not x after rounding."""
    kept: list[tuple[Tensor, Tensor]] = []
    try:
        with torch.no_grad():
            for group, shift in zip(groups, shifts or (), strict=False):
                if shift is not None:
                    for tensor, part in zip(
                        group["params"], _flat.shaped(group, shift), strict=True
                    ):
                        kept.append((tensor, tensor.clone()))
                        tensor.add_(part)
        yield
    finally:
        with torch.no_grad():
            for tensor, value in kept:
                tensor.copy_(value)
