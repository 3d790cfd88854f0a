"""Finishes a few responses by Newton's method, for the members whose descent is only rough.

A descent by values is accurate in a few free variables. In hundreds, or along constraints, it may
stop short of a gain that is small beside the cost, as when entering a market barely pays its fee.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.vectors import ratio
from .candidates import Candidates, distances, tried
from .descent import SETTINGS as DESCENT
from .deviations import Deviations, ScenarioDeviations
from .feasible import FeasibleSets

# From a point, and the member that moves in each run (runs, 1): a stationary point of its problem.
SolveAlone = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class RefiningSettings:
    # A member with more variables than this is refined, and so is any with constraints.
    few: int = 4
    # So many of the descents' ends are, for each player, and so many points beyond kinks.
    ends: int = 2
    beyond_kinks: int = 6


SETTINGS = RefiningSettings()


def is_large(deviations: Deviations) -> bool:
    """Whether each deviator is a whole player with more than a few variables."""
    blocks = (
        block for block in deviations.problem.layout.players if block.name in deviations.names
    )
    is_whole = not isinstance(deviations, ScenarioDeviations)
    return is_whole and all(block.size > SETTINGS.few and block.members == 1 for block in blocks)


def refined(
    deviations: Deviations,
    feasible: FeasibleSets,
    ends: Candidates,
    beyond_kinks: Candidates,
    minima: Candidates,
    solve_alone: SolveAlone,
) -> Candidates:
    """Each moves one member. Ends that have returned to one of the `minima` are left alone."""
    found = ends.first(0)
    if isinstance(deviations, ScenarioDeviations):
        return found
    for point in minima.points:
        has_returned = distances(deviations, ends.points, point) < DESCENT.merged
        ends = ends._replace(costs=ends.costs.masked_fill(has_returned, torch.inf))
    labels = deviations.problem.layout.member_labels().to(deviations.x.device)
    for block in deviations.problem.layout.players:
        has_many = block.size > SETTINGS.few
        if block.name not in deviations.names or (feasible.is_whole_domain and not has_many):
            continue
        is_of_player = torch.isin(deviations.members, labels[block.span])
        starts = _most_promising(deviations, ends, is_of_player, SETTINGS.ends)
        if has_many:
            starts += _most_promising(deviations, beyond_kinks, is_of_player, SETTINGS.beyond_kinks)
        for start, member in starts:
            point = deviations.projected(solve_alone(start, member))
            found = found.joined(tried(deviations, feasible, point[None]))
    return found


def _most_promising(
    deviations: Deviations, pool: Candidates, is_of_player: Tensor, count: int
) -> list[tuple[Tensor, Tensor]]:
    """Points at which one member has moved, and that member. They are the nearest to a gain."""
    here = deviations.costs(deviations.x[None])
    losses = ratio(pool.costs - here, pool.costs.abs() + here.abs())
    losses = losses.masked_fill(~is_of_player | ~losses.isfinite(), torch.inf)
    least, places = losses.movedim(0, 1).flatten(1).sort()
    chosen = []
    for place in places[:, :count][:, least[:, :count].isfinite().any(0)].T:
        index = (place // deviations.count)[:, None].expand(-1, deviations.count)
        deviator = (place % deviations.count)[:, None]
        moved = deviations.picked(pool.points, index)
        start = torch.where(deviations.labels == deviator, moved, deviations.x)
        chosen.append((start, deviations.members[deviator]))
    return chosen
