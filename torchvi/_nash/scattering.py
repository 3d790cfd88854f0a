"""Starts that cover a game's domains: their insides, their faces and their corners."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._sampled.problem import Problem


@dataclass(frozen=True)
class ScatterSettings:
    # A start is the projection of a point that lies up to one of these multiples of a domain's
    # half-width from its middle. Those over 1 reach its faces.
    reaches: tuple[float, ...] = (1.0, 0.5, 1.5, 1.0)
    # Without bounds, the half-width is the start's size times a factor between these.
    magnitudes: tuple[float, float] = (0.3, 100.0)
    # The middle and the width of a domain are measured by projecting so many points from so far.
    probes: int = 32
    far: float = 1e3


SETTINGS = ScatterSettings()


def scattered_points(problem: Problem, count: int) -> Tensor:
    """(count, size), from Sobol's sequence. The first is the problem's start."""
    space = problem.space
    start = problem.start[:1]
    sizes = space.members.inf_norm(start).clamp(min=1)
    probes = SETTINGS.far * sizes * problem.probe(SETTINGS.probes, "domain")[:, 0]
    ends = space.project(start + torch.cat([probes, -probes]))
    half_widths = (ends.amax(0) - ends.amin(0)) / 2
    is_bounded = space.diameters.isfinite() | (half_widths < SETTINGS.far / 10 * sizes)

    with torch.device("cpu"):
        size = min(start.shape[-1] + 1, SobolEngine.MAXDIM)
        shares = SobolEngine(size, scramble=True, seed=problem.sampler.seed).draw(count)
        columns = 1 + torch.arange(start.shape[-1]) % (size - 1)
    shares = shares.to(start)
    least, most = SETTINGS.magnitudes
    magnitudes = sizes * least * (most / least) ** shares[:, :1]
    reaches = start.new_tensor(SETTINGS.reaches).repeat(count)[:count, None]
    moves = 2 * shares[:, columns] - 1
    within = ends.mean(0) + reaches * half_widths * moves
    points = space.project(torch.where(is_bounded, within, start + magnitudes * moves))
    return torch.cat([start, points[1:]])
