"""Over how wide a band to round the kinks that move with each sample."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._mcp.mcp import MCP
from .._noise.draws import Draws, length, take
from .._runtime.vectors import positive_or
from .problem import Problem


@dataclass(frozen=True)
class WidthSettings:
    # The intermediate numbers of one evaluation that keeps its graph.
    graph_elements: int = 2**25
    # No band is narrower than this share of how far its gap ranges, in float64 and in float32.
    narrowest: float = 1e-6
    narrowest_in_float32: float = 1e-4
    # How far a gap ranges is measured on so many draws, by a move of a fifth of the point.
    moved_draws: int = 8
    # A band is overfull with this multiple of the samples that it should hold.
    overfull: float = 3


SETTINGS = WidthSettings()


def narrowest(dtype: torch.dtype) -> float:
    return SETTINGS.narrowest if dtype == torch.float64 else SETTINGS.narrowest_in_float32


def most_draws(problem: Problem) -> int:
    """How many draws can be differentiated together."""
    return max(2, SETTINGS.graph_elements // (problem.elements * problem.space.most_runs))


class Gaps:
    """How far each sample's kinks are from a point. Widths are (runs, gaps)."""

    def __init__(self, problem: Problem, mcp: MCP, z: Tensor, draws: Draws) -> None:
        draws = take(draws, 0, most_draws(problem))
        self._team = problem.team
        self._count = length(draws)
        self._mcp = mcp
        self._draws = draws
        self._x = x = mcp.point(z)
        gaps = mcp.gaps(x, draws)
        sizes = positive_or(problem.space.members.inf_norm(x), 1.0)
        move = sizes * (problem.probe(1, "gaps")[0] + 2) / 10
        few = SETTINGS.moved_draws
        moved = mcp.gaps(problem.space.project(x + move), take(draws, 0, few)) - gaps[:few]
        self._distances = gaps.abs().nan_to_num_(torch.inf, torch.inf).movedim(0, -1).contiguous()
        self._ranked: dict[int, Tensor] = {}
        scale = self._nearest(self._count // 2) + moved.abs().mean(0)
        self.scale = self._team.mean(scale.nan_to_num(0.0, 0.0), "samples")

    def _nearest(self, rank: int) -> Tensor:
        """The distance that so many samples are nearer than."""
        if rank not in self._ranked:
            self._ranked[rank] = (
                self._distances.kthvalue(rank + 1).values if rank else self._distances.amin(-1)
            )
        return self._ranked[rank]

    def holding(self, wanted: float, *, reaching: bool = False) -> Tensor:
        """The widths that hold about `wanted` samples where the kinks are dense.

        A band does not grow to meet kinks that are all far away, or all tied, unless `reaching`.
        """
        last = min(self._count - 1, max(2, round(wanted)))
        inner = 0 if reaching else self._nearest(last // 2)
        widths = (2 * (self._nearest(last) - inner)).nan_to_num(0.0, 0.0)
        floor = narrowest(widths.dtype) * self.scale
        return torch.maximum(self._team.mean(widths, "samples"), floor)

    def overfull(self, widths: Tensor, wanted: float) -> Tensor:
        """Which bands can still shrink and hold far too many samples, as where many tie."""
        last = round(SETTINGS.overfull * wanted)
        if last >= self._count:
            return torch.zeros_like(widths, dtype=torch.bool)
        return self._holds(last, widths) & (widths > 4 * narrowest(widths.dtype) * self.scale)

    def met(self, widths: Tensor) -> Tensor:
        """Which bands hold a sample."""
        return self._holds(0, widths)

    def felt_by(self, widths: Tensor) -> Tensor:
        """The unknowns that move a gap within its band. Only they get curvature from it."""
        is_felt = torch.zeros_like(self._mcp.unknowns.is_decision).repeat(len(self._x), 1)
        if not self.met(widths).any():
            return is_felt
        with torch.enable_grad():
            x = self._x.detach().requires_grad_()
            gaps = self._mcp.gaps(x, self._draws)
            # Unlike weights keep the slopes of two gaps from cancelling.
            weights = self._mcp.placement.random((len(gaps), 1, gaps.shape[-1]), "felt") + 2
            total = (weights * gaps).where(gaps.abs() < widths, 0.0).sum()
            if not total.requires_grad:
                return ~is_felt
            (slopes,) = torch.autograd.grad(total, x)
        is_felt[:, : x.shape[-1]] = self._team.max((slopes != 0) * 1.0, "samples") > 0
        return is_felt

    def _holds(self, rank: int, widths: Tensor) -> Tensor:
        return self._team.max((self._nearest(rank) < widths) * 1.0, "samples") > 0
