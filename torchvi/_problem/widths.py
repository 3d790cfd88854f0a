"""Over how wide a band to round the kinks that move with each sample."""

import torch
from torch import Tensor

from .draws import Draws, length, take
from .flat import FlatProblem

# The intermediate numbers of one evaluation that keeps its graph.
_GRAPH_ELEMENTS = 2**25
# No band is narrower than this share of how far its gap ranges.
NARROWEST = {torch.float64: 1e-6, torch.float32: 1e-4}


def most_draws(flat: FlatProblem) -> int:
    """How many draws can be differentiated together."""
    problem = flat.problem
    return max(2, _GRAPH_ELEMENTS // (problem.elements * problem.space.most_runs))


class Gaps:
    """How far each sample's kinks are from a point. Widths are (runs, gaps)."""

    def __init__(self, flat: FlatProblem, z: Tensor, draws: Draws) -> None:
        problem, draws = flat.problem, take(draws, 0, most_draws(flat))
        self._team, self._count, x = problem.team, length(draws), flat.point(z)
        gaps = flat.gaps(x, draws)
        size = problem.space.members.peak(x)
        move = torch.where(size > 0, size, 1.0) * (problem.probe(1, "gaps")[0] + 2) / 10
        moved = flat.gaps(problem.space.project(x + move), take(draws, 0, 8)) - gaps[:8]
        self._sorted = gaps.abs().nan_to_num(torch.inf, torch.inf).sort(0).values
        scale = self._sorted[self._count // 2] + moved.abs().mean(0)
        self.scale = self._team.mean(scale.nan_to_num(0.0, 0.0), "samples")

    def holding(self, wanted: float, *, reaching: bool = False) -> Tensor:
        """The widths that hold about `wanted` samples where the kinks are dense.

        A band does not grow to meet kinks that are all far away, or all tied, unless `reaching`.
        """
        last = min(self._count - 1, max(2, round(wanted)))
        inner = 0 if reaching else self._sorted[last // 2]
        widths = (2 * (self._sorted[last] - inner)).nan_to_num(0.0, 0.0)
        floor = NARROWEST[widths.dtype] * self.scale
        return torch.maximum(self._team.mean(widths, "samples"), floor)

    def overfull(self, widths: Tensor, wanted: float) -> Tensor:
        """Which bands can still shrink and hold far too many samples, as where many tie."""
        last = round(3 * wanted)
        if last >= self._count:
            return torch.zeros_like(widths, dtype=torch.bool)
        full = self._team.max((self._sorted[last] < widths) * 1.0, "samples") > 0
        return full & (widths > 4 * NARROWEST[widths.dtype] * self.scale)

    def met(self, widths: Tensor) -> Tensor:
        """Which bands hold a sample."""
        return self._team.max((self._sorted[0] < widths) * 1.0, "samples") > 0
