"""The search for one set of deviators: a scan, hops, descents, and Newton's method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._mcp.traced import TracedGame
from . import rays
from .budget import points_for, points_in_round
from .candidates import Candidates, tried
from .crossings import Gaps, crossings
from .descent import descend
from .deviations import Deviations
from .feasible import FeasibleSets, colours_of, has_constraints
from .hops import hopped
from .refining import SolveAlone, is_large, refined
from .scan import Scan


@dataclass(frozen=True)
class ExploringSettings:
    # Of deviators that share constraints, so many are searched in full: the most doubtful ones.
    most_colours: int = 32
    # The most starts of each kind, and the points that a start needs in a round of descent.
    starts_of_a_kind: int = 6
    points_by_start: int = 36
    # The most rounds of a descent, and those where it only has to find the basin.
    rounds: int = 40
    rounds_before_newton: int = 12


SETTINGS = ExploringSettings()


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
    was_cut_short: bool = False  # whether moves were left outside constraints that are not convex


class Exploration:
    """It begins with a scan that ignores the constraints, which shows whether more is needed."""

    def __init__(
        self, deviations: Deviations, traced: TracedGame, stationary: Stationary | None
    ) -> None:
        self._traced = traced
        self._stationary = stationary
        self.deviations = deviations
        self._origin = tried(deviations, None, deviations.x[None])
        budget = points_for(deviations)
        thresholds = traced.thresholds
        self._gaps = Gaps(deviations, traced, thresholds) if thresholds else None
        self._crossings = crossings(deviations, self._gaps, budget // rays.SETTINGS.least_points)
        scan = self._scanned(None, budget)
        self.bends = bool(scan.bends.any())  # whether some cost was seen not to be convex
        self.searched = Searched(
            moves=scan.moves,
            starts=0,
            singles=(rays.singles_to_bounds(deviations, budget // 2), deviations.singles),
            thresholds=(self._crossings.points.shape[1], self._crossings.total),
            deviators=(deviations.count, deviations.count),
        )
        self._scan = scan

    def _scanned(self, feasible: FeasibleSets | None, budget: int) -> Scan:
        deviations = self.deviations
        x = deviations.x
        given = self._stationary.ways if self._stationary else ()
        ways = [way[:, : x.shape[-1]].to(x) for way in given]
        scan = Scan(deviations, feasible, self._origin)
        for some in rays.single_rays(deviations, x, budget // 2):
            scan.along(some)
        scan.along(rays.joint_rays(deviations, x, [way for way in ways if way.any()], budget))
        scan.across(self._crossings)
        return scan

    def ends(self, solve_alone: SolveAlone | None) -> Candidates:
        """Each deviator's local minima, as far as they are found."""
        if self._stationary is not None and self._looks_convex():
            return self._origin
        feasible = self._keep_to_constraints()
        deviations = self.deviations
        budget = points_in_round(deviations, feasible.copies)
        feasible.begin_stage()
        starts = self._starts(feasible, budget)
        self.searched = self.searched._replace(starts=len(starts.points))
        minima = self._origin.first(self._stationary is not None)
        is_finished_by_newton = solve_alone is not None and is_large(deviations)
        rounds = SETTINGS.rounds_before_newton if is_finished_by_newton else SETTINGS.rounds
        feasible.begin_stage()
        ends = descend(deviations, feasible, self._gaps, starts, minima, budget, rounds)
        self.searched = self.searched._replace(was_cut_short=feasible.was_cut_short)
        feasible.begin_stage()
        if solve_alone is None:
            return ends
        beyond = self._scan.beyond_kinks
        return ends.joined(refined(deviations, feasible, ends, beyond, minima, solve_alone))

    def lowest(self) -> Tensor:
        """The lowest feasible point that the scan and the hops find, without any descent."""
        feasible = self._keep_to_constraints()
        return self._hopped(feasible, points_in_round(self.deviations, feasible.copies)).points[0]

    def _looks_convex(self) -> bool:
        """A convex cost on a convex set has no other minimum for a descent to find."""
        if self.deviations.problem.hollow_sets:
            return False
        on_convex_sets = not has_constraints(self.deviations) or self._traced.has_convex_constraints
        return on_convex_sets and not (self.bends or self._scan.shortfall.any())

    def _keep_to_constraints(self) -> FeasibleSets:
        """Scan again within them, if there are any."""
        if not has_constraints(self.deviations):
            return FeasibleSets(self.deviations)
        kept = _most_doubtful(self.deviations, self._scan)
        self.deviations = self.deviations.only(kept)
        self.searched = self.searched._replace(deviators=(int(kept.sum()), len(kept)))
        feasible = FeasibleSets(self.deviations, may_bend=self._traced.has_bent_constraints)
        self._scan = self._scanned(feasible, points_for(self.deviations, feasible.copies))
        return feasible

    def _hopped(self, feasible: FeasibleSets, budget: int) -> Candidates:
        pool = self._scan.lowest.joined(self._scan.beyond_hills)
        found = hopped(self.deviations, feasible, pool, budget)
        return found if len(found.points) else self._origin

    def _starts(self, feasible: FeasibleSets, budget: int) -> Candidates:
        """The lowest points, random ones, and those beyond hills and beyond kinks."""
        deviations = self.deviations
        scan = self._scan
        count = min(max(1, budget // (4 * SETTINGS.points_by_start)), SETTINGS.starts_of_a_kind)
        random = tried(
            deviations, feasible, rays.scattered(deviations, deviations.x, count, "starts")
        )
        starts = self._hopped(feasible, budget).first(count).joined(random)
        return starts.joined(scan.beyond_hills.first(count)).joined(scan.beyond_kinks.first(count))


def _most_doubtful(deviations: Deviations, scan: Scan) -> Tensor:
    """The deviators of a few colours: those whose costs fall furthest below their tangents."""
    colours = colours_of(deviations).unique(return_inverse=True)[1]
    doubt = scan.shortfall.amax(0) + scan.bends.any(0) * torch.finfo(scan.shortfall.dtype).tiny
    by_colour = doubt.new_zeros(int(colours.max()) + 1).scatter_reduce(0, colours, doubt, "amax")
    return torch.isin(colours, by_colour.topk(min(SETTINGS.most_colours, len(by_colour))).indices)
