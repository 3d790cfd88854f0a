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
from .curvature import concave_ways
from .gains import gains
from .saddles import across_concave_kinks, saddles


@dataclass(frozen=True)
class SearchSettings:
    # From a saddle, the next attempt starts this share of the member's size downhill.
    escape: float = 0.1


SETTINGS = SearchSettings()


def unproved_players(system: System) -> list[str]:
    """After `detach`, a cost is only a means to its gradient, and a map has no costs at all."""
    game = system.problem.game
    if not game._has_costs or system.jacobians.by_differences:
        return []
    proved = system.mcp.traced.convex_players
    return [name for name in game.players if name not in proved]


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

    is_saddle, down = saddles(local, names)
    if is_saddle.any():
        down = down[:, : x.shape[-1]].to(x)
        move = (
            SETTINGS.escape
            * positive_or(problem.space.members.inf_norm(x), 1.0)
            * ratio(down, inf_norm(down))
        )
        escape = torch.where(is_saddle & ~has_gain, problem.space.project(x + move), escape)
    return torch.where(is_saddle, Flaw.SADDLE, flaw), escape
