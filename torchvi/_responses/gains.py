"""Values moves against the point. A gain counts only beyond a margin:

    gain > slack·(|cost before| + |cost after|) + safety·jitter + significant·its standard error.

The jitter is what the cost changes over a move as short as the point's own error, or as rounding.
It is measured between points on one side, so that a jump is not taken for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise.draws import Draws, length, take
from .._runtime.vectors import finite, positive_or
from .._sampled.problem import Problem
from .candidates import Candidates
from .deviations import Deviations
from .feasible import has_constraints


@dataclass(frozen=True)
class GainSettings:
    # In float64 and in float32.
    slack: float = 1e-11
    slack_in_float32: float = 2e-6
    # The jitter is the largest over so many moves, of at least so many roundings.
    moves: int = 3
    roundings: float = 64.0
    safety: float = 4.0
    # Under noise, the draws are cut into so many groups, which compute at most so many numbers.
    groups: int = 16
    numbers: int = 2**28
    significant: float = 4.0


SETTINGS = GainSettings()


class Gains(NamedTuple):
    """Of each deviator's best move. One that has none is at x, with zeros."""

    points: Tensor
    gains: Tensor  # weighted by the probability of its scenario, if it has one
    shares: Tensor  # of the costs


def slack(problem: Problem) -> float:
    """The share of a cost that its rounding may explain."""
    return SETTINGS.slack if problem.is_float64 else SETTINGS.slack_in_float32


def gains(deviations: Deviations, ends: Candidates, draws: Draws, error: Tensor | None) -> Gains:
    """`ends` are feasible where their costs are finite. `error` is that of x, by decision."""
    x = deviations.x
    none = torch.zeros_like(ends.costs[0])
    if torch.equal(ends.points, x.expand_as(ends.points)):
        return Gains(x, none, none)
    # A projection from far away is off by its rounding there, which a second one removes.
    points = torch.cat([x[None], deviations.projected(ends.points)])
    groups = _groups(deviations, draws, len(points))
    costs = torch.stack([deviations.on(group).costs(points) for group in groups])
    saved = costs[:, :1] - costs[:, 1:]
    gain = saved.mean(0).nan_to_num(0.0, torch.inf, 0.0).masked_fill(ends.costs.isinf(), 0.0)
    if not (gain > 0).any():
        return Gains(x, none, none)

    sizes = finite(costs.mean(0)).abs()
    both = sizes[:1] + sizes[1:]
    margin = slack(deviations.problem) * both
    jitter = _jitter(deviations, points, error)
    margin = margin + SETTINGS.safety * (jitter[:1] + jitter[1:])
    if len(groups) > 1:
        margin = margin + SETTINGS.significant * saved.std(0) / len(groups) ** 0.5

    gain, best = gain.masked_fill(~(gain > margin), 0.0).max(0)
    moved = torch.where(deviations.spread(gain > 0), deviations.picked(points[1:], best), x)
    shares = gain / positive_or(both.gather(0, best[None])[0], 1.0)
    return Gains(moved, gain * deviations.probabilities, shares)


def _groups(deviations: Deviations, draws: Draws, points: int) -> list[Draws]:
    if not draws:
        return [()]
    each = deviations.work // max(length(deviations.draws), 1)
    count = min(length(draws), max(SETTINGS.numbers // (each * points), SETTINGS.groups))
    groups = min(SETTINGS.groups, count)
    size = count // groups
    return [take(draws, k * size, (k + 1) * size) for k in range(groups)]


def _jitter(deviations: Deviations, points: Tensor, error: Tensor | None) -> Tensor:
    """At x, which is the first of `points`, and at each of the others."""
    # A constraint is met to the rounding of all that it sums, even by a variable at zero.
    sizes = points.abs().maximum(deviations.sizes * has_constraints(deviations))
    lengths = SETTINGS.roundings * deviations.problem.eps * sizes
    lengths = lengths + deviations.blur * deviations.sizes
    if error is not None:
        lengths[0] = lengths[0].maximum(error[:, : points.shape[-1]])
    # A projection would lift these off their bounds by turns.
    is_held = deviations.is_on_bound(points) & ~deviations.is_in_box
    signs = deviations.random(SETTINGS.moves, "jitter").sign()[:, None]
    moves = torch.cat([signs, -signs]) * lengths * ~is_held
    nudged = deviations.projected(torch.stack([points + k * moves for k in (1, 2, 3)]), is_held)
    costs = deviations.costs(nudged.flatten(0, 2)).unflatten(0, nudged.shape[:3])
    # A jump on the way spoils one of the two changes.
    return finite(costs.diff(dim=0)).abs().amin(0).amax(0)
