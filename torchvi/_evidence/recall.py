"""When the last call's search for better responses may stand in for a new one.

That is so for an equilibrium that has only moved with the data, in a game whose costs have no jump
and no concave kink. The other local minima that the search has met are valued again, with the ends
of the bounds and some multiples of the point. If a player gains at one, the search is repeated.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._graph.structure import Treatment
from .._linear.system import System
from .._responses.candidates import tried
from .._responses.deviations import Deviations
from .._responses.feasible import FeasibleSets
from .._responses.gains import gains
from .._responses.players import unproved_players
from .._responses.walls import may_jump
from .._sampled.problem import Problem
from .._sampled.space import own_domains
from .._sets import ConvexSet


@dataclass(frozen=True)
class RecallSettings:
    # A new well is often at another scale, as a high price for a few rich buyers is.
    multiples: tuple[float, ...] = (-1.0, 0.25, 0.5, 2.0, 3.0, 5.0, 8.0)


SETTINGS = RecallSettings()


def is_smooth(system: System) -> bool:
    """Whether the game's graph shows that it has no kinks but convex ones, and no jumps."""
    traced = system.mcp.traced
    if traced.program is None or system.jacobians.by_differences or system.problem.hollow_sets:
        return False
    kinks = traced.structure.kinks
    are_convex = all(kink.in_convex_chain or kink.treatment is Treatment.PIECE for kink in kinks)
    return are_convex and not may_jump(system.problem)


class Recalled(NamedTuple):
    names: list[str]  # the players that are not proved convex
    domains: ConvexSet  # the players' own
    # (count, runs, decisions): the wells that the search has met, and the ends of the bounds.
    points: Tensor
    multiples: Tensor  # (count, 1, 1)

    @classmethod
    def of(cls, system: System, x: Tensor, wells: Tensor | None) -> "Recalled":
        """After a search of the points `x`, or where none was needed."""
        layout = system.problem.layout
        x = x[:, : layout.decisions]
        bounds = system.mcp.domains
        ends = [end for end in (bounds.lower, bounds.upper) if end.isfinite().any()]
        corners = [end.where(end.isfinite(), x)[None] for end in ends]
        # A later call may be given a start in another well, so `x` is kept too.
        points = torch.cat([x[None], *([] if wells is None else [wells]), *corners])
        # Under constraints, most multiples would gain, and would have to be pulled back.
        multiples = x.new_tensor(() if layout.prices else SETTINGS.multiples)
        return cls(unproved_players(system), own_domains(layout), points, multiples[:, None, None])

    def suffices(self, problem: Problem, x: Tensor, error: Tensor) -> bool:
        return not self.names or self.costs_if_best(problem, x, error) is not None

    def costs_if_best(self, problem: Problem, x: Tensor, error: Tensor) -> dict[str, Tensor] | None:
        """The players' costs at `x`. None if one gains by a move to a point or a multiple.

        `error` is how far each decision may be off. What so short a move saves is no gain.
        """
        oracle = problem.oracle
        if not self.names:
            return oracle.costs(x, ()) if problem.game._has_costs else {}
        layout = problem.layout
        here = x[:, : layout.decisions]
        others = self.domains._project(torch.cat([self.multiples * here, self.points]))
        moves = torch.cat([here[None], others])
        try:
            costs = oracle.costs(layout.padded(moves), (), x, regularized=True)
        except torch.linalg.LinAlgError:
            return None
        each = torch.cat([costs[name].view(*moves.shape[:2], -1) for name in self.names], -1)
        is_lower = (each < each[0]).flatten(1).any(1)
        if is_lower.any():
            with problem.work.uncounted():
                deviations = Deviations(problem, self.names, x, ())
                feasible = FeasibleSets(deviations, may_bend=True)
                found = tried(deviations, feasible, deviations.projected(moves[is_lower]))
                if gains(deviations, found, (), error).gains.any():
                    return None
        if problem.game.regularization:
            return oracle.costs(x, ())
        return {name: cost[0] for name, cost in costs.items()}
