"""Moves to both sides of the kinks and jumps that the graph shows.

Newton's method takes each gap h to zero by its shortest move, y ← Π(y − h·∇h/‖∇h‖²). So it finds a
narrow well that no grid would hit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._graph.thresholds import Thresholds
from .._mcp.traced import TracedGame
from .._noise.draws import length, take
from .._runtime.clock import heed
from .._runtime.vectors import dot, finite, inf_norm, ratio
from .deviations import Deviations


@dataclass(frozen=True)
class CrossingSettings:
    # From far away, a step on a quadratic gap only halves the distance.
    most_steps: int = 30
    # A threshold is tried at eps to these powers away from it, in sizes: for a jump, and a kink.
    beside: float = 0.6
    further: float = 0.25


SETTINGS = CrossingSettings()


class Crossings(NamedTuple):
    """Short lines through thresholds. Each ends on the side on which x is not."""

    points: Tensor  # (offsets, lines, runs, decisions)
    offsets: Tensor
    total: int  # of the thresholds, tried or not


def crossings(deviations: Deviations, gaps: "Gaps | None", most: int) -> Crossings:
    """Over all the scenarios. If there are more than `most` thresholds, some are drawn."""
    x = deviations.x
    beside, further = (
        deviations.problem.eps**power for power in (SETTINGS.beside, SETTINGS.further)
    )
    offsets = x.new_tensor([-further, -beside, 0, beside, further])
    if gaps is None:
        return Crossings(x.new_zeros(len(offsets), 0, *x.shape), offsets, 0)
    total = gaps.scenarios * gaps.entries
    chosen = torch.arange(min(total, most), device=x.device)
    if total > most:
        draws = deviations.problem.sampler.uniform((total,), "thresholds")
        chosen = draws.topk(most).indices

    y = x.expand(len(chosen), -1, -1)
    across = torch.zeros_like(y)
    away = torch.where(gaps.with_slopes(y, chosen)[0] > 0, -1, 1)
    for _ in range(SETTINGS.most_steps):
        gap, slope = gaps.with_slopes(y, chosen)
        slope = slope * deviations.sizes * (deviations.labels < deviations.count)
        across = torch.where(slope.any(-1, keepdim=True), ratio(slope, inf_norm(slope)), across)
        move = finite(gap * slope / dot(slope, slope)) * deviations.sizes
        moved = deviations.projected(y - move)
        has_settled = ((moved - y).abs() <= beside * deviations.sizes).all()
        y = moved
        if has_settled:
            break
    line = away * across * torch.maximum(deviations.sizes, y.abs())
    return Crossings(deviations.projected(y + offsets[:, None, None, None] * line), offsets, total)


class Gaps:
    """A threshold is numbered by its scenario and then its entry. Noise is taken at one draw."""

    def __init__(self, deviations: Deviations, traced: TracedGame, thresholds: Thresholds) -> None:
        self._deviations = deviations
        self._x = deviations.x
        self._thresholds = thresholds
        self._scenario = traced.scenario
        self._caller, self._draws = traced.scenario.batch(take(deviations.draws, 0, 1))
        self.scenarios = max(length(self._draws), 1)
        first = torch.zeros(1, dtype=torch.long, device=self._x.device)
        self.entries = self._in_scenarios(self._x[None], first).shape[-1]

    def _in_scenarios(self, points: Tensor, scenarios: Tensor) -> Tensor:
        """All the gaps of each point, in its own scenario."""
        heed()
        given = [each.expand_as(points) for each in (points, self._x, self._deviations.others)]
        if self._scenario.index is not None:
            index = self._scenario.index.to(points.device)[scenarios, None]
            given = [each.gather(-1, index.expand(-1, len(self._x), -1)) for each in given]
        draws = tuple(leaf[scenarios] for leaf in self._draws)
        return self._caller.on_draws(self._thresholds, given, draws, moved=True)

    def require_grad(self) -> bool:
        """Whether a tensor other than the decisions that they read requires a gradient."""
        first = torch.zeros(1, dtype=torch.long, device=self._x.device)
        with torch.enable_grad():
            return self._in_scenarios(self._x[None].detach(), first).requires_grad

    def with_slopes(self, points: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's own gap, and its gradient."""
        with torch.enable_grad():
            own = points.detach().requires_grad_()
            gaps = self._in_scenarios(own, chosen // self.entries)
            entry = (chosen % self.entries)[:, None, None].expand(-1, len(self._x), 1)
            gap = gaps.gather(-1, entry)
            if not gap.requires_grad:
                return gap, torch.zeros_like(points)
            (slope,) = torch.autograd.grad(gap.sum(), own, materialize_grads=True)
        return gap.detach(), finite(slope)

    def normals(self, points: Tensor, ahead: Tensor) -> Tensor:
        """The sum of the gradients of the gaps that change their sign on the way `ahead`.

        It looks at the first scenario alone.
        """
        first = torch.zeros(len(points), dtype=torch.long, device=points.device)
        there = self._in_scenarios(ahead, first)
        with torch.enable_grad():
            own = points.detach().requires_grad_()
            here = self._in_scenarios(own, first)
            turns = (there.sign() - here.sign()).detach().sign()
            if not (here.requires_grad and turns.any()):
                return torch.zeros_like(points)
            return finite(torch.autograd.grad((turns * here).sum(), own, materialize_grads=True)[0])
