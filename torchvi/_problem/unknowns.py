"""The unknowns of the flat problem, their bounds, and their names in the user's words.

In order: the decisions, the shared constraints' prices, the multipliers of the sets' rows, and what
lifting the kinks adds. Unknown i goes with row i of the map.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import torch
from torch import Tensor

from .._runtime.devices import widest
from .._sets import ConvexSet
from .groups import Groups
from .kinks import Catcher, Treatment
from .problem import Problem
from .survey import Plan, run_game


@dataclass(frozen=True)
class Region:
    """Decisions that one set holds, member by member."""

    domain: ConvexSet
    span: slice
    members: int
    name: str | None  # a player's, or None for the joint set

    def of(self, z: Tensor) -> Tensor:
        whole = self.span == slice(0, z.shape[-1])
        return (z if whole else z[..., self.span]).unflatten(-1, (self.members, -1))


class Unknowns:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem, self.plan, self.like = problem, plan, widest(problem.like)
        layout = problem.layout
        self.decisions = layout.decisions
        regions = _regions(problem)
        self.described = [region for region in regions if region.domain._described]
        self.opaque = [region for region in regions if not region.domain._described]
        bounds = [self._decision_bounds(), _multiplier_bounds(layout.inequalities, layout.prices)]
        self.size = layout.size
        # Each region's multipliers, (members, rows), with the inequalities first.
        self.multipliers: list[tuple[Region, slice, int]] = []
        for region in self.described:
            below, equal = region.domain._rows(region.of(problem.start[0]))
            if count := below.shape[-1] + equal.shape[-1]:
                span = slice(self.size, self.size + region.members * count)
                self.multipliers.append((region, span, below.shape[-1]))
                bounds.append(_multiplier_bounds(below.shape[-1], count).repeat(1, region.members))
                self.size = span.stop
        self.first_lift = self.size
        self._sites: list[tuple[int, str]] = []
        weights = [torch.zeros(self.size, dtype=torch.bool, device="cpu")]
        # Where the lifts lie that have a first axis over the scenarios.
        self.scenario_lifts: list[slice] = []
        # The weights and the levels of the risk measures.
        risks = [weights[0]]
        for label, site in self._lifted_sites():
            for unknown, apart in zip_longest(site.unknowns, site.by_scenario):
                count = unknown.natural.numel()
                self.scenario_lifts += [slice(self.size, self.size + count)] * bool(apart)
                risks.append(weights[0].new_full((count,), site.certain))
                ends = bounds[0].new_tensor([[unknown.lower], [unknown.upper]])
                bounds.append(ends.expand(2, count))
                weights.append(weights[0].new_full((count,), unknown.is_weight))
                self.size += count
            self._sites.append((self.size, label))
        self.lower, self.upper = torch.cat(bounds, 1).to(self.like.dtype).to(self.like.device)
        self.is_weight = torch.cat(weights).to(self.like.device)
        self.of_risk = torch.cat(risks).to(self.like.device)
        self.is_decision = torch.arange(self.size, device=self.like.device) < self.decisions

    def _decision_bounds(self) -> Tensor:
        bounds = _multiplier_bounds(0, self.decisions)
        for region in self.described:
            (lower, upper), (low, high) = region.of(bounds), region.domain._bounds()
            lower.clamp_(min=low), upper.clamp_(max=high)
        # As the solve's dtype has them, so that a point on a bound stays there.
        return bounds.to(self._problem.like.dtype).double()

    def _lifted_sites(self) -> list[tuple[str, Treatment]]:
        if not self.plan.lifted:
            return []
        catcher = Catcher(lambda number: Treatment() if number in self.plan.lifted else None)
        x = torch.cat([part.flatten() for part in self._problem.trial.values()])
        run_game(self._problem, catcher, x, x, self._problem.example_sample())
        return list(catcher.sites.values())

    @cached_property
    def members(self) -> Groups:
        """A group for each player and member, and one for each other unknown."""
        labels = self._problem.space.members.labels[: self.decisions]
        count = sum(block.members for block in self._problem.layout.players)
        rest = count + torch.arange(self.size - self.decisions, device=labels.device)
        return Groups(torch.cat([labels, rest]), count + len(rest), self.like)

    def blocks(self, largest: int) -> list[Tensor]:
        """For each player with few unknowns to a member, their positions: (members, unknowns)."""
        positions, found = torch.arange(self.size, device=self.like.device), []
        rows = {region.name: span for region, span, _ in self.multipliers}
        for region in self.described:
            if region.name is not None:
                own = positions[rows.get(region.name, slice(0))]
                both = torch.cat(
                    [region.of(positions), own.reshape(region.members, len(own) // region.members)],
                    1,
                )
                found += [both] * (both.shape[1] <= largest)
        return found

    def describe(self, position: int) -> str:
        layout = self._problem.layout
        if position < layout.size:
            return layout.describe(position)
        for region, span, _ in self.multipliers:
            if position < span.stop:
                each = (span.stop - span.start) // region.members
                member, row = divmod(position - span.start, each)
                if region.name is None:
                    return f"row {row} of the joint set"
                first = region.span.start + member * region.of(self.lower).shape[-1]
                return f"row {row} of the domain of {layout.describe(first)}"
        return next(f"the kink of {label}" for stop, label in self._sites if position < stop)


def _regions(problem: Problem) -> list[Region]:
    layout, joint = problem.layout, problem.game._joint
    regions = [Region(b.domain, b.span, b.members, b.name) for b in layout.players]
    if joint is None or problem.space.joint is None:
        return regions
    span = slice(0, layout.decisions)
    if joint._described and all(region.domain._described for region in regions):
        return [*regions, Region(joint._bind(1, torch.Size([layout.decisions])), span, 1, None)]
    return [Region(problem.space.joint, span, 1, None)]


def _multiplier_bounds(inequalities: int, count: int) -> Tensor:
    bounds = torch.full((2, count), torch.inf, dtype=torch.float64, device="cpu")
    bounds[0, :inequalities], bounds[0, inequalities:] = 0, -torch.inf
    return bounds
