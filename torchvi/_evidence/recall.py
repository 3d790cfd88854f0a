"""When the last call's search for better responses may stand in for a new one.

That is so for an equilibrium that has only moved with the data, in a game whose costs have no jump
and no concave kink. The other local minima that the search has met are valued again, and if a
player would now gain at one, the search is repeated.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._graph.structure import Treatment
from .._linear.system import System
from .._responses.candidates import tried
from .._responses.deviations import Deviations
from .._responses.feasible import FeasibleSets
from .._responses.players import unproved_players
from .._responses.walls import may_jump


def is_smooth(system: System) -> bool:
    """Whether the game's graph shows that it has no kinks but convex ones, and no jumps."""
    traced = system.mcp.traced
    if traced.program is None or system.jacobians.by_differences or system.problem.hollow_sets:
        return False
    kinks = traced.structure.kinks
    are_convex = all(kink.in_convex_chain or kink.treatment is Treatment.PIECE for kink in kinks)
    return are_convex and not may_jump(system.problem)


class Recalled(NamedTuple):
    wells: Tensor  # (count, runs, decisions)

    def suffices(self, system: System, x: Tensor) -> bool:
        """Whether nobody gains by a move from the points `x` to a well."""
        if not len(self.wells):
            return True
        problem = system.problem
        with problem.work.uncounted(), torch.no_grad():
            deviations = Deviations(problem, unproved_players(system), x, ())
            wells = deviations.projected(self.wells)
            here, there = deviations.costs(torch.cat([deviations.x[None], wells])).split(
                [1, len(wells)]
            )
            wells = wells[(there < here).flatten(1).any(1)]
            if not len(wells):
                return True
            return not (
                tried(deviations, FeasibleSets(deviations, may_bend=True), wells).costs < here
            ).any()
