"""Evaluates the costs along rays, and keeps the points from which a descent is worth making.

Those are the lowest point of all, and the low points that lie beyond a hill or a concave kink,
and so in another basin. Where every ray is convex there are none of the latter.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.vectors import finite
from .candidates import Candidates, distances, tried
from .crossings import Crossings
from .deviations import Deviations
from .feasible import FeasibleSets
from .rays import Rays


@dataclass(frozen=True)
class ScanSettings:
    # A bend or a hill counts from eps to this power, as a share of what the cost changes on its
    # ray, and from so many roundings of the cost. So a constant in it hides no more than it must.
    visible: float = 0.65
    roundings: float = 16.0
    # A change far along the ray counts only up to this multiple of the cost.
    cancelling: float = 3.0
    # So many points are kept beyond kinks, and beyond hills. The latter are this share of a size
    # apart.
    kept: int = 8
    apart: float = 0.1
    # The points that are held at a time have so many numbers.
    numbers: int = 2**21


SETTINGS = ScanSettings()


class Scan:
    """From the one point of `origin`. Without `feasible`, the constraints are ignored."""

    def __init__(
        self, deviations: Deviations, feasible: FeasibleSets | None, origin: Candidates
    ) -> None:
        self._deviations = deviations
        self._feasible = feasible
        self._origin = origin
        self._slopes: Tensor | None = None
        self.lowest = origin
        self.beyond_hills = self.beyond_kinks = origin.first(0)
        self.moves = 0
        # For each deviator: whether its cost is not convex on some ray, and the most by which it
        # falls below both its value at the origin and its tangent there.
        self.bends = torch.zeros_like(origin.costs[0], dtype=torch.bool)
        self.shortfall = torch.zeros_like(origin.costs[0])

    def along(self, rays: Rays) -> None:
        at_once = max(1, SETTINGS.numbers // (len(rays.shares) * self._origin.points.numel()))
        for first in range(0, len(rays.ends), at_once):
            some = slice(first, first + at_once)
            self._along(
                rays.ends[some], rays.shares, None if rays.held is None else rays.held[some]
            )

    def _along(self, ends: Tensor, shares: Tensor, held: Tensor | None) -> None:
        deviations = self._deviations
        if self._feasible is not None:
            # On a convex set, the points before a feasible end then need no steps of their own.
            ends = self._feasible.restored(ends, held)[0]
        points = self._origin.points.lerp(ends, shares[:, None, None, None])
        held = None if held is None else held.repeat(len(shares), 1, 1)
        found = tried(deviations, self._feasible, points.flatten(0, 1), held)
        self.moves += len(found.points)
        self.lowest = self.lowest.joined(found.lowest(deviations)).lowest(deviations)

        # With the origin, the costs are now (shares, rays, runs, deviators).
        costs = found.costs.unflatten(0, (len(shares), -1))
        costs = torch.cat([self._origin.costs.expand_as(costs[:1]), costs])
        noise = self._noise(costs)
        self._note_bends(costs, torch.cat([0 * shares[:1], shares]), noise)
        self._note_shortfall(found, noise[1:].flatten(0, 1))
        self._keep_beyond_hills(found.points.view_as(points), costs, noise)

    def across(self, lines: Crossings) -> None:
        """Where a cost bends the wrong way on such a line, its far side is worth a descent."""
        at_once = max(1, SETTINGS.numbers // (len(lines.offsets) * self._origin.points.numel()))
        for points in lines.points.split(at_once, 1) if lines.points.numel() else ():
            points = self._deviations.projected(points)
            costs = self._deviations.costs(points.flatten(0, 1)).unflatten(0, points.shape[:2])
            bends = self._note_bends(costs, lines.offsets, self._noise(costs))
            self.moves += points.shape[:2].numel()
            if bends.any():
                found = tried(self._deviations, self._feasible, points[1:].flatten(0, 1))
                self.lowest = self.lowest.joined(found).lowest(self._deviations)
                self._keep_beyond_kinks(found, bends, float(lines.offsets[-1]) / 2)

    def _keep_beyond_kinks(self, found: Candidates, bends: Tensor, apart: float) -> None:
        """The lowest point of each line that bends, unless that is the origin."""
        deviations = self._deviations
        has_moved = distances(deviations, found.points, self._origin.points) > apart
        points, costs, has_moved = (v.unflatten(0, (-1, len(bends))) for v in (*found, has_moved))
        lowest, index = costs.masked_fill(~(bends & has_moved), torch.inf).min(0)
        found = Candidates(deviations.picked(points, index), lowest)
        self.beyond_kinks = self.beyond_kinks.joined(found).lowest_apart(
            deviations, SETTINGS.kept, apart
        )

    def _noise(self, costs: Tensor) -> Tensor:
        """What rounding may do to the costs f on lines, which are (points, lines, ...):

            eps^visible·(Δ + Δ_first + Δ_middle + min(max Δ, cancelling·|f₀|)) + roundings·eps·|f₀|

        f₀ is the cost at the origin, and Δ = |f − f₀|. The minimum stands for terms that cancel in
        f₀: they round by more than their sum, and their size shows in what the cost changes.
        """
        eps = self._deviations.problem.eps
        at_origin = finite(self._origin.costs).abs()
        changes = finite(costs - self._origin.costs).abs()
        cancelled = changes.amax(0).minimum(SETTINGS.cancelling * at_origin)
        floor = changes[0] + changes[len(costs) // 2] + cancelled
        of_changes = eps**SETTINGS.visible * (changes + floor)
        of_constant = SETTINGS.roundings * eps * at_origin
        return of_changes + of_constant

    def _note_bends(self, costs: Tensor, places: Tensor, noise: Tensor) -> Tensor:
        """By line. A convex function lies below the chord between the neighbours of each point."""
        weight = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
        chord = costs[:-2].lerp(costs[2:], weight[:, None, None, None])
        bends = (costs[1:-1] - chord > noise[1:-1]).any(0)
        self.bends = self.bends | bends.any(0)
        return bends

    def _note_shortfall(self, found: Candidates, noise: Tensor) -> None:
        """A cost that falls along its tangent may be held by a constraint, and be convex."""
        deviations = self._deviations
        saved = self._origin.costs - found.costs - noise
        if self._feasible is not None or not (saved > 0).any():
            return
        if self._slopes is None:
            self._slopes = deviations.slopes(self._origin.points)
        tangent = deviations.total(self._slopes * (found.points - self._origin.points))
        self.shortfall = self.shortfall.maximum(finite(saved + tangent.clamp(max=0)).amax(0))

    def _keep_beyond_hills(self, points: Tensor, costs: Tensor, noise: Tensor) -> None:
        deviations = self._deviations
        # A ray that ends on a jump has no room for a hill before it, so every such end is kept.
        is_beyond = (costs.cummax(0).values - costs > noise) | (len(points) == 1)
        if not is_beyond.any():
            return
        lowest, index = costs.masked_fill(~is_beyond, torch.inf)[1:].min(0)
        found = Candidates(deviations.picked(points, index), lowest)
        pool = self.beyond_hills.joined(found)
        self.beyond_hills = pool.lowest_apart(deviations, SETTINGS.kept, SETTINGS.apart)
