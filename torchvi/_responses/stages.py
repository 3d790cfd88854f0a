"""Other first stages, each with its own best recourse, where the recourse is not convex.

A plant with a start-up cost pays only at the right size, and if it runs on the right days. No move
of the size alone shows that, and none within one scenario. So from a few first stages the search
takes turns: it chooses each scenario's recourse, and then solves for all the variables by Newton's
method within that choice.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._mcp.traced import TracedGame
from .candidates import Candidates, tried
from .deviations import Deviations, ScenarioDeviations
from .exploring import Exploration
from .feasible import FeasibleSets
from .rays import scattered
from .refining import SolveAlone, refined


@dataclass(frozen=True)
class StageSettings:
    turns: int = 2
    # The solution that ignores the fees is sought from this share of a size off the bounds.
    inwards: float = 1e-2
    # First stages are tried at these shares of the way to it, and at so many random points.
    shares: tuple[float, ...] = (1.0, 0.4)
    random: int = 1


SETTINGS = StageSettings()


def with_best_recourse(
    whole: Deviations, names: list[str], traced: TracedGame, solve_alone: SolveAlone
) -> Candidates:
    """`names` are those of the players of `whole` that have recourse."""
    x = whole.x
    feasible = FeasibleSets(whole)

    def solved(points: Tensor) -> Candidates:
        """Each member at the lower of its point, and of the solution from there."""
        start = tried(whole, feasible, points[None])
        none = start.first(0)
        found = refined(whole, feasible, start, none, none, solve_alone)
        costs = found.costs.masked_fill(~whole.has_moved(found.points), torch.inf)
        return start.joined(found._replace(costs=costs)).lowest(whole)

    lower, upper = whole.bounds
    inwards = SETTINGS.inwards * whole.sizes * ((x <= lower).to(x) - (x >= upper).to(x))
    relaxed = solved(whole.projected(x + inwards)).points[0]
    starts = [x.lerp(relaxed, share) for share in SETTINGS.shares]
    starts += tried(whole, feasible, scattered(whole, x, SETTINGS.random, "stages")).points.unbind()
    found = []
    for point in starts:
        for _ in range(SETTINGS.turns):
            within = ScenarioDeviations(whole.problem, names, point, (), others=x)
            best = solved(Exploration(within, traced, None).lowest())
            found.append(best)
            point = best.points[0]
    return Candidates(*map(torch.cat, zip(*found, strict=True)))
