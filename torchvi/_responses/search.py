"""Best responses to a point. The certificate, `regret` and `auto` all get theirs here.

1. Scan rays: each variable alone up to its bounds, all together, and across every kink and jump.
2. Descend from the low points beyond hills, and from random starts.
3. Where a descent is too rough, as with many variables, finish it by Newton's method.
4. Value each end against the point, with a margin for rounding and for sampling error.

What is found is a feasible move with its gain, so a gain is proved. That none exists is not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._mcp.traced import TracedGame
from .._noise.draws import Draws, length, take
from .._sampled.problem import Problem
from . import rays
from .crossings import crossings
from .descent import descend
from .deviations import Deviations, deviations_of
from .feasible import FeasibleSets, colours_of, has_constraints
from .gains import gains
from .refining import SolveAlone, is_large, refined
from .scan import Candidates, Scan, tried


@dataclass(frozen=True)
class SearchSettings:
    # A scan may compute so many numbers, and a round of descent so many, but each has between so
    # many points. Keeping a point to its constraints takes about so many evaluations of them.
    numbers: int = 2**26
    numbers_in_round: int = 2**24
    restoring: int = 8
    points: tuple[int, int] = (64, 4096)
    # Batched costs take a call for each point, and get at most so many.
    points_if_batched: int = 512
    # Under noise, the search is made on so many draws.
    draws: int = 128
    # Of deviators that share constraints, so many are searched in full: the most doubtful ones.
    most_colours: int = 32
    # The random starts, and the points that a start needs in a round of descent.
    random_starts: int = 6
    points_by_start: int = 36
    # The most rounds of a descent, and those where it only has to find the basin.
    rounds: int = 40
    rounds_before_newton: int = 12


SETTINGS = SearchSettings()


class Stationary(NamedTuple):
    """What the certificate knows of a point that meets the KKT conditions."""

    error: Tensor  # how far each decision may be off. What so short a move saves is no gain.
    ways: Sequence[Tensor] = ()  # directions that deserve a try


class Searched(NamedTuple):
    """What was tried for a deviator. Each pair has how many were, and how many there are."""

    moves: int
    starts: int
    singles: tuple[int, int]
    thresholds: tuple[int, int]
    deviators: tuple[int, int]


class Responses(NamedTuple):
    """Each member's, while all the others stay. Members are numbered over all the players."""

    points: Tensor  # (runs, decisions); a member that has no gain is where it was
    gains: Tensor  # (runs, members)
    shares: Tensor  # the gains, as shares of the costs
    searched: Searched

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
    searches = []
    with problem.work.uncounted(), torch.no_grad():
        for deviations in deviations_of(problem, names, x, guiding):
            ends, searched = _Search(deviations, traced, stationary, solve_alone).run()
            searches.append(searched)
            found = gains(deviations, ends, unseen, stationary and stationary.error)
            index = deviations.members.expand_as(found.gains)
            gain = torch.zeros_like(most).scatter_reduce(1, index, found.gains, "amax")
            share = torch.zeros_like(most).scatter_reduce(1, index, found.shares, "amax")
            is_better = gain > most
            points = torch.where(is_better[:, members], found.points, points)
            shares = torch.where(is_better, share, shares)
            most = torch.maximum(most, gain)
    return Responses(points, most, shares, _together(searches))


def guiding_draws(draws: Draws) -> Draws:
    return take(draws, 0, min(SETTINGS.draws, max(length(draws) // 2, 1)))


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
    )


def points_for(deviations: Deviations, copies: int = 0, numbers: int = SETTINGS.numbers) -> int:
    """A budget, if one check of a point takes so many evaluations of the constraints."""
    fewest, most = SETTINGS.points
    if deviations.problem.game.batched:
        most = SETTINGS.points_if_batched
    work = deviations.work * (1 + SETTINGS.restoring * copies)
    return min(max(numbers // work, fewest), most)


class _Search:
    def __init__(
        self,
        deviations: Deviations,
        traced: TracedGame,
        stationary: Stationary | None,
        solve_alone: SolveAlone | None,
    ) -> None:
        self._solve_alone = solve_alone
        self._deviations = deviations
        self._traced = traced
        self._stationary = stationary
        self._origin = tried(deviations, None, deviations.x[None])
        self._budget = points_for(deviations)
        self._crossings = crossings(deviations, traced, self._budget // rays.SETTINGS.least_points)

    def run(self) -> tuple[Candidates, Searched]:
        """The ends of the descents."""
        deviations = self._deviations
        scan = self._scanned(deviations, None)
        if self._stationary is not None and self._looks_convex(scan):
            return self._origin, self._record(scan, 0, deviations.count)

        searched = deviations.count
        if has_constraints(deviations):
            kept = _most_doubtful(deviations, scan)
            searched = int(kept.sum())
            deviations = deviations.only(kept)
        feasible = FeasibleSets(deviations)
        if not feasible.is_whole_domain:
            self._budget = points_for(deviations, feasible.copies)
            scan = self._scanned(deviations, feasible)
        budget = points_for(deviations, feasible.copies, SETTINGS.numbers_in_round) // 2
        starts = self._starts(deviations, feasible, scan, budget)
        minima = self._origin.first(self._stationary is not None)
        is_finished_by_newton = self._solve_alone is not None and is_large(deviations)
        rounds = SETTINGS.rounds_before_newton if is_finished_by_newton else SETTINGS.rounds
        ends = descend(deviations, feasible, starts, minima, budget, rounds)
        if self._solve_alone is not None:
            exact = refined(
                deviations, feasible, ends, scan.beyond_kinks, minima, self._solve_alone
            )
            ends = ends.joined(exact)
        return ends, self._record(scan, len(starts.points), searched)

    def _scanned(self, deviations: Deviations, feasible: FeasibleSets | None) -> Scan:
        x = deviations.x
        ways = (
            [way[:, : x.shape[-1]].to(x) for way in self._stationary.ways]
            if self._stationary
            else []
        )
        scan = Scan(deviations, feasible, self._origin)
        for some in rays.single_rays(deviations, x, self._budget // 2):
            scan.along(some)
        scan.along(rays.joint_rays(deviations, x, [way for way in ways if way.any()], self._budget))
        scan.across(self._crossings)
        return scan

    def _looks_convex(self, scan: Scan) -> bool:
        """A convex cost on a convex set has no other minimum for a descent to find."""
        on_convex_sets = (
            not has_constraints(self._deviations) or self._traced.has_convex_constraints
        )
        return on_convex_sets and not (scan.bends.any() or scan.shortfall.any())

    def _starts(
        self, deviations: Deviations, feasible: FeasibleSets, scan: Scan, budget: int
    ) -> Candidates:
        """The lowest point, and a third each at random, beyond hills and beyond kinks."""
        third = max(1, budget // (3 * SETTINGS.points_by_start))
        count = min(SETTINGS.random_starts, third)
        random = rays.scattered(deviations, deviations.x, count, "starts")
        starts = scan.lowest.joined(tried(deviations, feasible, random))
        return starts.joined(scan.beyond_hills.first(third)).joined(scan.beyond_kinks.first(third))

    def _record(self, scan: Scan, starts: int, deviators: int) -> Searched:
        deviations = self._deviations
        singles = rays.singles_to_bounds(deviations, self._budget // 2)
        thresholds = self._crossings.points.shape[1], self._crossings.total
        return Searched(
            scan.moves,
            starts,
            (singles, deviations.singles),
            thresholds,
            (deviators, deviations.count),
        )


def _most_doubtful(deviations: Deviations, scan: Scan) -> Tensor:
    """The deviators of a few colours: those whose costs fall furthest below their tangents."""
    colours = colours_of(deviations).unique(return_inverse=True)[1]
    doubt = scan.shortfall.amax(0) + scan.bends.any(0) * torch.finfo(scan.shortfall.dtype).tiny
    by_colour = doubt.new_zeros(int(colours.max()) + 1).scatter_reduce(0, colours, doubt, "amax")
    return torch.isin(colours, by_colour.topk(min(SETTINGS.most_colours, len(by_colour))).indices)
