"""The players' domains as the MCP sees them: bounds and rows, or a projection alone.

The user's functions are only called at points of the domains. For a set that is known by its
projection Π alone, the unknown is Robinson's u, with x = Π(u) and the row F(x) + (u − x)/γ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.vectors import largest, padded
from .._sets import ConvexSet
from .placement import Placement


@dataclass(frozen=True)
class DomainSettings:
    # How near to a bound of zero the map is evaluated, in float64 and float32. There, slopes are
    # those of the inside, and that of a logarithm is still finite.
    inset: float = 1e-32
    inset_in_float32: float = 1e-18
    # A set's row may be off by this share of the point, which is rounding in a linear solve.
    row_slack: float = 1e-12


SETTINGS = DomainSettings()


class Region(NamedTuple):
    """Decisions of a point that one set holds, member by member."""

    domain: ConvexSet
    span: slice
    members: int
    name: str | None  # a player's, or None for the joint set

    def of(self, z: Tensor) -> Tensor:
        return z[..., self.span].unflatten(-1, (self.members, -1))


class Domains:
    """`lower` and `upper` bound the decisions, which come first in a point (runs, size)."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._like = like = placement.like
        self._decisions = placement.formulation.layout.decisions
        regions = _regions(placement)
        self.described = [region for region in regions if region.domain._described]
        self.opaque = [region for region in regions if not region.domain._described]
        self.with_rows = [region for region in self.described if self._has_rows(region)]
        lower = torch.full((self._decisions,), -torch.inf, dtype=torch.float64, device="cpu")
        upper = -lower
        for region in self.described:
            low, high = region.domain._bounds()
            region.of(lower).clamp_(min=low)
            region.of(upper).clamp_(max=high)
        # As the solve's dtype has them, so that a point on a bound stays there.
        self.lower = lower.to(like.dtype).to(like.device)
        self.upper = upper.to(like.dtype).to(like.device)
        self.inset = SETTINGS.inset if like.dtype == torch.float64 else SETTINGS.inset_in_float32
        inset = ((self.upper - self.lower) / 4).clamp(max=self.inset)
        self._inner_lower = torch.maximum(self.lower.nextafter(self.upper), self.lower + inset)
        self._inner_upper = torch.minimum(self.upper.nextafter(self.lower), self.upper - inset)
        self._last_projection: tuple[Tensor, Tensor, bool] | None = None

    def _has_rows(self, region: Region) -> bool:
        return any(rows.shape[-1] for rows in region.domain._rows(region.of(self._placement.trial)))

    def nearest(self, z: Tensor, *, off_bounds: bool) -> tuple[Tensor, bool]:
        """The point of the domains that goes with `z`, and whether `z` breaks a set's rows."""
        x, is_outside = self._within_rows(z)
        ends = (self._inner_lower, self._inner_upper) if off_bounds else (self.lower, self.upper)
        x = x.clamp(*(end.to(x) for end in ends))
        return torch.cat([x, z[:, self._decisions :]], -1), is_outside

    def _within_rows(self, z: Tensor) -> tuple[Tensor, bool]:
        x = self.projected(z)[:, : self._decisions]
        if not self.with_rows:
            return x, False
        last = self._last_projection
        if last is not None and torch.equal(last[0], x):
            return last[1], last[2]
        found = x
        broken = self._breaks_rows(x)
        is_outside = bool(broken.any())
        if is_outside:
            point = padded(x, self._placement.start.shape[-1])
            point = point.to(self._like) if self.opaque else point
            found = torch.where(
                broken, self._placement.project(point)[:, : self._decisions].to(x), x
            )
        self._last_projection = x, found, is_outside
        return found, is_outside

    def _breaks_rows(self, x: Tensor) -> Tensor:
        """The runs whose rows are off by more than moving each decision by the slack would do."""
        broken = torch.zeros_like(x[:, :1], dtype=torch.bool)
        for region in self.with_rows:
            point = region.of(x)
            slack = max(SETTINGS.row_slack, 2 * self._placement.eps) * largest(point)
            # Moves of two sizes, since a row could be blind to one.
            swing = 1 + 2 * (torch.arange(point.shape[-1], device=x.device) % 2)
            below, equal = region.domain._rows(point)
            moved = torch.cat(region.domain._rows(point.addcmul(slack, swing.to(x))), -1)
            room = (torch.cat([below, equal], -1) - moved).abs().maximum(slack / 1000)
            excess = torch.cat([below, equal.abs()], -1) > room
            broken = broken | excess.flatten(1).any(1, keepdim=True)
        return broken

    def projected(self, z: Tensor) -> Tensor:
        """With x = Π(u) in place of Robinson's unknowns."""
        if not self.opaque:
            return z
        z = z.clone()
        for region in self.opaque:
            z[:, region.span] = region.domain._project(region.of(z).to(self._like)).flatten(-2)
        return z

    def tangent(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        """The derivative of `projected`, which is its own transpose."""
        parts = [(each, each.domain._tangent(each.of(z).to(self._like))) for each in self.opaque]

        def tangent(directions: Tensor) -> Tensor:
            moves = directions.clone() if parts else directions
            for region, derivative in parts:
                moves[..., region.span] = derivative(region.of(directions).to(self._like)).flatten(
                    -2
                )
            return moves

        return tangent


def _regions(placement: Placement) -> list[Region]:
    layout = placement.formulation.layout
    joint = placement.formulation.game._joint
    regions = [
        Region(block.domain, block.span, block.members, block.name) for block in layout.players
    ]
    if joint is None or placement.joint is None:
        return regions
    span = slice(0, layout.decisions)
    if joint._described and all(region.domain._described for region in regions):
        return [*regions, Region(joint._bind(1, torch.Size([layout.decisions])), span, 1, None)]
    return [Region(placement.joint, span, 1, None)]
