"""Seeks a proof that a user's set is not convex: two of its points whose midpoint is outside."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import ConvexSet


@dataclass(frozen=True)
class HollowSettings:
    # The points are projected from these distances around each centre, in so many pairs.
    distances: tuple[float, ...] = (1e-4, 1e-2, 0.3, 1.0, 3.0, 10.0, 1e2, 1e3)
    pairs: int = 3
    # A midpoint is outside if a projection moves it by this share of its chord, by this multiple
    # of what it moves the two ends, and by eps to this power of its size.
    depth: float = 0.01
    inexact: float = 10.0
    rounding: float = 0.5


SETTINGS = HollowSettings()


@torch.no_grad()
def is_hollow(domain: ConvexSet, start: Tensor) -> bool:
    """`start` is a point (members, size). It and zero are the centres."""
    if not domain._is_users:
        return False
    generator = torch.Generator().manual_seed(0)
    centres = torch.stack([start, 0 * start]).repeat(SETTINGS.pairs, 1, 1)
    moves = torch.randn(2, *centres.shape, generator=generator, dtype=start.dtype, device="cpu")
    return any(
        _has_hollow(domain, domain._project(centres + distance * moves.to(start)))
        for distance in SETTINGS.distances
    )


def _has_hollow(domain: ConvexSet, ends: Tensor) -> bool:
    """Whether the midpoint m of some pair (p, q) of `ends` is outside. With d(x) = ‖Π(x) − x‖:

        d(m) > depth·‖p − q‖ + eps^rounding·‖m‖ + inexact·(d(p) + d(q))

    The last term allows for a projection that is itself inexact.
    """

    def outside(points: Tensor) -> Tensor:
        return (domain._project(points) - points).norm(dim=-1)

    middle = ends.mean(0)
    chord = (ends[0] - ends[1]).norm(dim=-1)
    rounding = torch.finfo(ends.dtype).eps ** SETTINGS.rounding * middle.norm(dim=-1)
    depth = outside(middle) - SETTINGS.depth * chord - rounding
    if not (depth > 0).any():
        return False
    return bool((depth > SETTINGS.inexact * outside(ends).sum(0)).any())
