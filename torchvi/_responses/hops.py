"""Hops between corners: a few variables at a time are sent to a bound, or taken off one.

With fixed fees or economies of scale, a best response uses a few options in full and others not at
all. Swapping one for another is no descent, and lies on no ray of a scan. So the lowest points so
far are changed at random, for some generations, and the lowest of their changes are kept.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .candidates import Candidates, tried
from .deviations import Deviations
from .feasible import FeasibleSets


@dataclass(frozen=True)
class HopSettings:
    # So many points are kept, at least this share of a size apart, and have so many changes in all.
    kept: int = 12
    apart: float = 0.05
    changes: int = 1024
    # A change moves so many variables on average. The first generation also has points at random.
    moved: tuple[float, ...] = (1.5, 2.5, 4.0)
    # The hops end after so many generations, or after so many in a row that have found nothing
    # lower; a deviator with fewer variables than this needs only one such.
    most_generations: int = 16
    patience: int = 3
    few: int = 4
    # A variable without a bound is sent up to so many sizes away.
    reach: float = 2.0


SETTINGS = HopSettings()


def hopped(
    deviations: Deviations, feasible: FeasibleSets, pool: Candidates, budget: int
) -> Candidates:
    """The lowest points, of those in `pool` and their changes. A generation has `budget` points."""
    kept = pool.lowest_apart(deviations, SETTINGS.kept, SETTINGS.apart)
    if deviations.singles < 2 or not len(kept.points):
        return kept
    count = min(budget, SETTINGS.changes)
    idle = 0
    for generation in range(SETTINGS.most_generations):
        points = _changed(deviations, kept.points, count, generation)
        changes = tried(deviations, feasible, points)
        least = kept.costs[0]
        kept = kept.joined(changes).lowest_apart(deviations, SETTINGS.kept, SETTINGS.apart)
        has_fallen = least - kept.costs[0] > deviations.problem.eps**0.5 * least.abs()
        idle = 0 if has_fallen.any() else idle + 1
        if feasible.is_spent or idle >= (
            1 if deviations.singles < SETTINGS.few else SETTINGS.patience
        ):
            break
    return kept


def _changed(deviations: Deviations, parents: Tensor, count: int, generation: int) -> Tensor:
    """Each moved variable goes to its lower end, to its upper one, or anywhere between."""
    turn = torch.arange(count, device=parents.device)
    points = parents[turn % len(parents)]
    lower, upper = deviations.bounds
    reach = SETTINGS.reach * deviations.sizes
    low = torch.where(lower.isfinite(), lower, points - reach)
    high = torch.where(upper.isfinite(), upper, points + reach)

    chance, place = (deviations.random(count, "hops", generation, key) for key in (0, 1))
    rates = points.new_tensor(
        [*SETTINGS.moved, *[torch.inf] * len(SETTINGS.moved) * (not generation)]
    )
    rate = rates[turn // len(parents) % len(rates), None, None] / deviations.singles
    is_moved = ((chance + 1) / 2 < rate) & (deviations.ranks >= 0)
    # A third of the places lie beyond each end.
    changed = torch.where(is_moved, low.lerp(high, (1.5 * place + 0.5).clamp(0, 1)), points)
    return deviations.projected(changed, deviations.is_on_bound(changed))
