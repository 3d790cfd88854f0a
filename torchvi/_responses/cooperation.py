"""Points that meet all the constraints, where everyone moves together to meet them.

It serves constraints that are not convex, whose least violation has local minima too.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._sampled.problem import Problem
from .budget import points_for
from .deviations import Deviations
from .feasible import FeasibleSets
from .rays import scattered

# At most so many random points are pulled onto the constraints.
_STARTS = 256


class _Everyone(Deviations):
    """All the players as one deviator."""

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        every = torch.arange(len(self.labels), device=self.x.device)[None]
        yield every, every


class _AllConstraints(FeasibleSets):
    def _excess(self, points: Tensor) -> Tensor:
        return self._rows(points, points)

    def _deviator_of_each_row(self, count: int) -> Tensor:
        return torch.zeros(1, count, dtype=torch.long, device=self._deviations.x.device)


def _everyone(problem: Problem, x: Tensor) -> Deviations:
    return _Everyone(problem, list(problem.game.players), x, ())


def meets_constraints(problem: Problem, x: Tensor) -> Tensor:
    """For each run, whether all hold at the point `x`, to half of the digits."""
    return _AllConstraints(_everyone(problem, x)).violation <= problem.eps**0.5


def feasible_point(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """One for each run, which is `x` if none is found; and the runs in which one is."""
    is_met = meets_constraints(problem, x)
    if is_met.all():
        return x, is_met
    everyone = _everyone(problem, x)
    starts = scattered(everyone, everyone.x, min(points_for(everyone, 1), _STARTS), "feasible")
    with torch.no_grad():
        points, is_feasible = _AllConstraints(everyone).restored(
            torch.cat([everyone.x[None], starts])
        )
    is_found = is_feasible.any(0) & ~is_met
    first = everyone.picked(points, is_feasible.int().argmax(0))
    return torch.where(is_found, problem.layout.padded(first), x), is_met | is_found
