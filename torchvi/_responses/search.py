"""Best responses to a point. The certificate, `regret` and `auto` all get theirs here.

1. Scan rays: each variable alone up to its bounds, all together, and across every kink and jump.
2. Hop between corners, by sending a few variables at a time to their bounds.
3. Descend from the lowest points, from those beyond hills and kinks, and from random starts.
4. Where a descent is too rough, as with many variables, finish it by Newton's method.
5. Value each end against the point, with a margin for rounding and for sampling error.

What is found is a feasible move with its gain, so a gain is proved. That none exists is not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._mcp.traced import TracedGame
from .._noise.draws import Draws, length, take
from .._sampled.problem import Problem
from .budget import guiding_draws
from .descent import SETTINGS as DESCENT
from .deviations import deviations_of
from .exploring import Exploration, Searched, Stationary
from .gains import gains
from .refining import SolveAlone
from .stages import with_best_recourse


class Responses(NamedTuple):
    """Each member's, while all the others stay. Members are numbered over all the players."""

    points: Tensor  # (runs, decisions); a member that has no gain is where it was
    gains: Tensor  # (runs, members)
    shares: Tensor  # the gains, as shares of the costs
    searched: Searched
    # (count, runs, decisions): where the descents have ended. These may be better for other data.
    wells: Tensor

    def taken(self, problem: Problem, x: Tensor, share: Tensor | float = 1.0) -> Tensor:
        """The points `x`, once this share of those who gain has moved: they who gain most."""
        movers = (share * (self.gains > 0).sum(-1, keepdim=True)).ceil()
        ranks = self.shares.argsort(descending=True, stable=True).argsort()
        has_moved = (ranks < movers)[:, problem.layout.member_labels().to(x.device)]
        cut = problem.layout.decisions
        return torch.cat([torch.where(has_moved, self.points, x[:, :cut]), x[:, cut:]], -1)


def best_responses(
    problem: Problem,
    traced: TracedGame,
    names: list[str],
    x: Tensor,
    draws: Draws = (),
    stationary: Stationary | None = None,
    solve_alone: SolveAlone | None = None,
) -> Responses:
    """Of the players `names`, to the points `x`. Under noise, `draws` are to search and to value.

    For a member with recourse, the gain may be that of one scenario alone, weighted by its
    probability.
    """
    members = problem.layout.member_labels().to(x.device)
    points = x[:, : problem.layout.decisions]
    most = shares = x.new_zeros(len(x), int(members[-1]) + 1)
    # Draws that have guided the search would flatter its ends.
    guiding = guiding_draws(draws)
    unseen = take(draws, length(guiding), length(draws)) if length(draws) > 1 else draws
    with problem.work.uncounted(), torch.no_grad():
        every = deviations_of(problem, names, x, guiding)
        whole, *within = (Exploration(deviations, traced, stationary) for deviations in every)
        for each in (whole, *within):
            ends = each.ends(solve_alone)
            deviations = each.deviations
            if each is whole and within and within[0].bends and solve_alone is not None:
                later = within[0].deviations.names
                ends = ends.joined(with_best_recourse(deviations, later, traced, solve_alone))
            if each is whole:
                wells = ends.elsewhere(deviations, DESCENT.merged).points
            found = gains(deviations, ends, unseen, stationary and stationary.error)
            index = deviations.members.expand_as(found.gains)
            gain = torch.zeros_like(most).scatter_reduce(1, index, found.gains, "amax")
            share = torch.zeros_like(most).scatter_reduce(1, index, found.shares, "amax")
            is_better = gain > most
            points = torch.where(is_better[:, members], found.points, points)
            shares = torch.where(is_better, share, shares)
            most = torch.maximum(most, gain)
    searched = _together([each.searched for each in (whole, *within)])
    return Responses(points, most, shares, searched, wells)


def _together(searches: list[Searched]) -> Searched:
    def added(name: str) -> tuple[int, int]:
        pairs = [getattr(each, name) for each in searches]
        return sum(done for done, _ in pairs), sum(total for _, total in pairs)

    return Searched(
        moves=sum(each.moves for each in searches),
        starts=max(each.starts for each in searches),
        singles=added("singles"),
        thresholds=searches[0].thresholds,
        deviators=added("deviators"),
        was_cut_short=any(each.was_cut_short for each in searches),
    )
