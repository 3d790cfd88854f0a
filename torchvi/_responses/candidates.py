"""Points that the deviators could move to, with what each would pay there."""

from typing import NamedTuple

import torch
from torch import Tensor

from .deviations import Deviations
from .feasible import FeasibleSets


class Candidates(NamedTuple):
    points: Tensor  # (count, runs, decisions)
    costs: Tensor  # (count, runs, deviators), infinite where a deviator has no such point

    def joined(self, other: "Candidates") -> "Candidates":
        return Candidates(*map(torch.cat, zip(self, other, strict=True)))

    def first(self, count: int) -> "Candidates":
        return Candidates(self.points[:count], self.costs[:count])

    def lowest(self, deviations: Deviations) -> "Candidates":
        costs, index = self.costs.min(0)
        return Candidates(deviations.picked(self.points, index)[None], costs[None])

    def elsewhere(self, deviations: Deviations, apart: float) -> "Candidates":
        """Those at which some deviator is at least `apart` from x. The others are put at x."""
        is_away = (
            distances(deviations, self.points, deviations.x) >= apart
        ) & self.costs.isfinite()
        points = torch.where(deviations.spread(is_away), self.points, deviations.x)
        kept = is_away.flatten(1).any(1)
        return Candidates(points[kept], self.costs.masked_fill(~is_away, torch.inf)[kept])

    def lowest_apart(self, deviations: Deviations, count: int, apart: float) -> "Candidates":
        """At most so many, from the lowest up, which are at least `apart` from each other."""
        pool = self
        kept = self.first(0)
        while len(kept.points) < count and pool.costs.isfinite().any():
            best = pool.lowest(deviations)
            kept = kept.joined(best)
            is_near = distances(deviations, pool.points, best.points) < apart
            pool = pool._replace(costs=pool.costs.masked_fill(is_near, torch.inf))
        return kept


def tried(
    deviations: Deviations,
    feasible: FeasibleSets | None,
    points: Tensor,
    held: Tensor | None = None,
) -> Candidates:
    """These points of the domains, once pulled onto the `feasible` sets, with their costs."""
    if deviations.problem.hollow_sets:
        # There a point between two of a domain need not be one.
        points = deviations.projected(points)
    if feasible is None or feasible.is_whole_domain:
        return Candidates(points, deviations.costs(points))
    points, is_feasible = feasible.restored(points, held)
    return Candidates(points, deviations.costs(points).masked_fill(~is_feasible, torch.inf))


def step_units(deviations: Deviations, points: Tensor) -> Tensor:
    """The sizes, or the decisions themselves where those are larger, within the bounds."""
    lower, upper = deviations.bounds
    return deviations.sizes.maximum(points.abs().minimum(upper - lower))


def distances(deviations: Deviations, points: Tensor, centre: Tensor) -> Tensor:
    return deviations.largest((points - centre) / step_units(deviations, centre))
