"""Descends from several starts at once, by the values of the costs, so no kink or jump stops it.

Each round tries a few directions at a few lengths around each start's radius, and takes the lowest
point. The directions are the steepest one, those along a ridge and along a jump, the way that the
start has come, single variables, and random ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.vectors import finite
from .candidates import Candidates, distances, step_units, tried
from .crossings import Gaps
from .deviations import Deviations
from .feasible import FeasibleSets


@dataclass(frozen=True)
class DescentSettings:
    # A move is at most the radius long, and is tried at these shares of it. The radius is in
    # sizes, and is small at first so that a start keeps to its basin.
    shares: tuple[float, ...] = (1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 128)
    first_radius: float = 0.03
    most_radius: float = 0.5
    # It becomes this multiple of the last step, or else this share of itself.
    growth: float = 4.0
    shrinking: float = 1 / 16
    # Single variables and random directions in each round, if the budget allows.
    singles: int = 4
    random: int = 2
    # A start stops if so many rounds have saved less than this share of its gap to the lowest, or
    # less than eps to this power of what it has saved so far.
    memory: int = 3
    hopeless: float = 0.01
    settled: float = 0.45
    # It stops too if it is this near to a lower point, in sizes.
    merged: float = 0.003


SETTINGS = DescentSettings()


class _State(NamedTuple):
    """Each has a first axis of starts."""

    points: Tensor
    costs: Tensor
    radius: Tensor
    earlier: Tensor  # the point of two rounds ago
    last: Tensor  # and of one
    uphill: Tensor  # the last gradient, in units


def descend(
    deviations: Deviations,
    feasible: FeasibleSets,
    gaps: Gaps | None,
    starts: Candidates,
    minima: Candidates,
    budget: int,
    rounds: int,
) -> Candidates:
    """Where each start ends. `minima` are known, and a round tries about `budget` points."""
    points = starts.points
    radius = torch.full_like(starts.costs, SETTINGS.first_radius)
    uphill = deviations.normalised(deviations.random(1, "uphill")).expand_as(points)
    state = _State(*(v.clone() for v in (points, starts.costs, radius, points, points, uphill)))
    history = [starts.costs]
    is_working = starts.costs.isfinite()
    for index in range(rounds):
        is_working = is_working & ~_has_merged(deviations, state, minima)
        moving = is_working.flatten(1).any(1)
        if not moving.any() or feasible.is_spent:
            break
        some = _State(*(each[moving] for each in state))
        moved = _round(deviations, feasible, gaps, some, index, budget)
        for whole, part in zip(state, moved, strict=True):
            whole[moving] = part
        history.append(state.costs.clone())
        if len(history) > SETTINGS.memory:
            is_working = is_working & _is_progressing(history, minima, deviations.problem.eps)
    return Candidates(state.points, state.costs)


def _has_merged(deviations: Deviations, state: _State, minima: Candidates) -> Tensor:
    """Whether each start is near a known minimum, or near the lowest start, and is no lower."""
    found = torch.zeros_like(state.costs, dtype=torch.bool)
    for point, cost in zip(*minima, strict=True):
        is_near = distances(deviations, state.points, point) < SETTINGS.merged
        found |= is_near & (state.costs >= cost)
    lowest = Candidates(state.points, state.costs).lowest(deviations)
    is_near = distances(deviations, state.points, lowest.points) < SETTINGS.merged
    return found | (is_near & (state.costs > lowest.costs))


def _is_progressing(history: list[Tensor], minima: Candidates, eps: float) -> Tensor:
    now = history[-1]
    lately = history[-1 - SETTINGS.memory] - now
    gap = now - torch.cat([now, minima.costs]).amin(0)
    return lately > SETTINGS.hopeless * gap + eps**SETTINGS.settled * (history[0] - now)


def _round(
    deviations: Deviations,
    feasible: FeasibleSets,
    gaps: Gaps | None,
    state: _State,
    index: int,
    budget: int,
) -> _State:
    y = state.points
    units = step_units(deviations, y)
    reach = units * deviations.spread(state.radius)
    shares = y.new_tensor(SETTINGS.shares)
    uphill, directions = _directions(deviations, state, units, reach)
    if gaps is not None and deviations.entries > 1:
        directions.append(_along_threshold(deviations, gaps, y, directions[0], units, reach))
    spare = budget // (len(shares) * len(y)) - len(directions)
    directions += _blind_directions(deviations, y, index, spare // 2)

    ends = y + reach * torch.stack(directions)
    ends = deviations.projected(ends, ends == y)
    ends = feasible.restored(ends.flatten(0, 1))[0].view_as(ends)
    trials = y.lerp(ends, shares[:, None, None, None, None])
    found = tried(deviations, feasible, trials.flatten(0, 2))
    costs, best = found.costs.unflatten(0, (-1, len(y))).min(0)
    is_lower = costs < state.costs
    lowest = deviations.picked(found.points.unflatten(0, (-1, len(y))), best)
    moved = torch.where(deviations.spread(is_lower), lowest, y)

    step = deviations.largest((moved - y) / units)
    radius = torch.maximum(SETTINGS.growth * step, SETTINGS.shrinking * state.radius)
    radius = radius.clamp(max=SETTINGS.most_radius)
    return _State(moved, costs.minimum(state.costs), radius, state.last, y, uphill)


def _directions(
    deviations: Deviations, state: _State, units: Tensor, reach: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The gradient, and the directions that follow from slopes and past steps, in `units`."""
    y = state.points
    aside = reach * SETTINGS.shares[-2] * state.uphill
    around = torch.cat([y, deviations.projected(torch.cat([y + aside, y - aside]))])
    here, ahead, behind = deviations.slopes(around).unflatten(0, (3, -1)) * units

    # On a ridge or in a valley, the shortest mix of the two sides' gradients leads along it.
    change = ahead - behind
    mix = finite(deviations.total(ahead * change) / deviations.total(change * change))
    along_ridge = ahead - deviations.spread(mix.clamp(0, 1)) * change
    # This suits variables in different units. It leaves the bounds alone, where a fee may begin.
    in_proportion = here * (y / units).square() * ~deviations.is_on_bound(y)
    lower, upper = deviations.bounds
    directions = [-here, -along_ridge, -in_proportion, (y - state.earlier) / units]
    is_blocked = [((y <= lower) & (d < 0)) | ((y >= upper) & (d > 0)) for d in directions]
    free = [deviations.normalised(d * ~b) for d, b in zip(directions, is_blocked, strict=True)]
    return torch.where(deviations.spread(deviations.largest(here) > 0), -free[0], 1.0), free


def _along_threshold(
    deviations: Deviations, gaps: Gaps, y: Tensor, down: Tensor, units: Tensor, reach: Tensor
) -> Tensor:
    """The way `down`, without its part across the kink or the jump that it would soon meet."""
    normal = gaps.normals(y, deviations.projected(y + SETTINGS.shares[-3] * reach * down)) * units
    normal = normal * ~(deviations.is_on_bound(y) & (down == 0))
    across = finite(deviations.total(down * normal) / deviations.total(normal * normal))
    return deviations.normalised(down - deviations.spread(across) * normal)


def _blind_directions(deviations: Deviations, y: Tensor, index: int, most: int) -> list[Tensor]:
    """Single variables in turn, and random directions. At most so many, and their opposites."""
    singles = min(deviations.singles, SETTINGS.singles, max(most, 1))
    ranks = [(index * singles + each) % deviations.singles for each in range(singles)]
    found = [(deviations.ranks == rank).to(y) for rank in ranks]
    if deviations.entries > 1:
        count = min(SETTINGS.random, max(most - singles, 0))
        found += deviations.normalised(deviations.random(count, "descent", index)).unbind()
    return [sign * each.expand_as(y) for each in found for sign in (1, -1)]
