"""Starts that cover a game's domains: their insides, their faces and their corners."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._leaders.games import whole_game
from .._linear.system import KKTSystem
from .._mcp.layout import PRICES
from .._methods.base import Budget
from .._methods.newton import deflation
from .._methods.newton.nearby import unknowns_of_start
from .._model.game import Game
from .._nash.memory import given_start
from .._nash.options import Options, Point
from .._nash.preparing import prepare, with_data
from .._noise.nested import mapped
from .._runtime.vectors import finite
from .._sampled.forms import Request, formulate
from .._sampled.problem import Problem, dtype_and_device
from .._solve import presenting
from .._solve.presenting import Axes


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


def scattered_starts(
    game: Game, count: int, options: Options, first: Point | None, data: Any
) -> tuple[dict[str, Any], Tensor]:
    """As `start=` takes them with `runs=`, and an empty tensor of the solve's dtype and device.

    The first is the one that was given, or the game's own. Those that deflation finds come last.
    """
    given = given_start(first)
    like = dtype_and_device(game, options.dtype, options.device, given)
    runs = 1 if game.leaders else count
    cases = mapped(lambda leaf: leaf.expand(runs, *leaf.shape[1:]), with_data(None, data))
    request = Request(runs, options.seed, start=given, cases=cases, samples=options.budget.samples)
    with ExitStack() as cleanup:
        whole = whole_game(game) if game.leaders else game
        make = partial(formulate, request)
        problem, judge, _ = prepare(whole, like, make, Budget(), False, cleanup)
        cleanup.callback(judge.release)
        points = _scattered(problem, count)
        is_drawn = problem.noisy or (problem.tree is not None and problem.tree.is_drawn)
        if not (game.leaders or is_drawn or judge.traits.trained):
            points = torch.cat([points, _deflated(judge.systems.get(), points)])
        shown = presenting.point(problem, points, None, Axes(len(points)))
    return {**shown["x"], PRICES: {**shown["duals"], None: shown["prices"]}}, like


def _deflated(system: KKTSystem, points: Tensor) -> Tensor:
    if not system.jacobians.is_small:
        return points[:0]
    return system.mcp.point(deflation.solutions(system, unknowns_of_start(system, points)))


def _scattered(problem: Problem, count: int) -> Tensor:
    """(count, size), from Sobol's sequence. The first is the problem's start."""
    space = problem.space
    start = problem.start[:1]
    sizes = space.members.inf_norm(start).clamp(min=1)
    reach = sizes.maximum(finite(space.diameters))
    probes = SETTINGS.far * reach * problem.probe(SETTINGS.probes, "domain")[:, 0]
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
    return torch.cat([start, torch.where(space.is_price, start, points[1:])])
