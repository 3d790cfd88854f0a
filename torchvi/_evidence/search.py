"""For the players that are not proved convex, a stationary point need not be a best response.

So their costs are tried at moves of every length: in random directions, along a valley, across
concave kinks, and where the curvature is least. A saddle counts as a gain too.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._linear.system import Local, System
from .._methods.base import Flaw
from .._runtime.vectors import inf_norm, positive_or, ratio
from .._sampled.problem import Problem
from .._sampled.traits import trial_runs
from .curvature import concave_ways
from .gains import gains
from .saddles import across_concave_kinks, saddles


@dataclass(frozen=True)
class SearchSettings:
    # From a saddle, the next attempt starts this share of the member's size downhill.
    escape: float = 0.1
    # A cost is checked against its gradient over a chord of eps to this power, times its size. It
    # may miss by this share, and by so many roundings.
    chord: float = 0.3
    chord_miss: float = 0.01
    roundings: float = 100.0


SETTINGS = SearchSettings()


def unproved_players(system: System) -> list[str]:
    """Those who have a cost that must be searched. A map has no costs at all."""
    game = system.problem.game
    if not game._has_costs:
        return []
    proved = system.mcp.traced.convex_players
    names = [name for name in game.players if name not in proved]
    return _with_true_costs(system.problem, names) if system.jacobians.by_differences else names


def _with_true_costs(problem: Problem, names: list[str]) -> list[str]:
    """Those whose cost changes along a short chord as its gradient says.

    After `detach` it does not. It is then only a means to its gradient, and its value says nothing.
    """
    oracle = problem.oracle
    draws = problem.example_draws()
    x = trial_runs(problem)
    sizes = positive_or(problem.space.members.inf_norm(x), 1.0)
    move = problem.eps**SETTINGS.chord * sizes * problem.probe(1, "true costs")[0]
    moved = problem.space.project(x + move * ~problem.space.is_price)
    before, after = (oracle.costs(each, draws, x, regularized=True) for each in (x, moved))
    by_trapezoid = (oracle(x, draws) + oracle(moved, draws, x)) / 2 * (moved - x)
    found = []
    for block in (block for block in problem.layout.players if block.name in names):
        promised = block.of(by_trapezoid).sum(-1)
        change = (after[block.name] - before[block.name]).view_as(promised)
        rounding = SETTINGS.roundings * problem.eps * before[block.name].abs().sum()
        allowed = SETTINGS.chord_miss * promised.abs().sum() + rounding
        if not (change - promised).abs().sum() > allowed:
            found.append(block.name)
    return found


def search(
    local: Local, null_direction: Tensor, flaw: Tensor, escape: Tensor
) -> tuple[Tensor, Tensor]:
    """Each run's flaw and the point to which it leads; the given ones if none is found."""
    system = local.system
    names = unproved_players(system)
    if not names:
        return flaw, escape
    problem = system.problem
    x = system.mcp.point(local.z, off_bounds=True)
    ways = [
        system.moves(local.z, null_direction),
        *across_concave_kinks(local),
        *concave_ways(local, names),
    ]
    has_gain, better = gains(local, x, names, ways, [()])
    flaw = torch.where(has_gain, Flaw.GAIN, flaw)
    escape = torch.where(has_gain, better, escape)

    # Differences cannot tell a player's own Hessian from the effect of its rivals.
    if system.jacobians.by_differences:
        return flaw, escape
    is_saddle, down = saddles(local, names)
    if is_saddle.any():
        down = down[:, : x.shape[-1]].to(x)
        sizes = positive_or(problem.space.members.inf_norm(x), 1.0)
        move = SETTINGS.escape * sizes * ratio(down, inf_norm(down))
        escape = torch.where(is_saddle & ~has_gain, problem.space.project(x + move), escape)
    return torch.where(is_saddle, Flaw.SADDLE, flaw), escape
