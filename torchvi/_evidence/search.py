"""For the players that are not proved convex, a stationary point need not be a best response.

So their best responses are sought, with the directions that the linear model suggests: along a
valley, across concave kinks, where the curvature is least, and down a saddle.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.system import KKTSystem, Local
from .._methods.base import Flaw
from .._methods.newton.alone import exact_responses
from .._responses.exploring import Stationary
from .._responses.players import unproved_players
from .._responses.search import Responses
from .._runtime.vectors import inf_norm, positive_or, ratio
from .curvature import concave_ways
from .saddles import across_concave_kinks, saddles


@dataclass(frozen=True)
class SearchSettings:
    # From a saddle that shows no gain, the next attempt starts this share of a size downhill.
    escape: float = 0.1


SETTINGS = SearchSettings()


class Found(NamedTuple):
    flaw: Tensor  # (runs, 1)
    escape: Tensor  # the point to which it leads
    responses: Responses


def has_saddle(local: Local) -> bool:
    return bool(saddles(local, unproved_players(local.system))[0].any())


def search(local: Local, x: Tensor, error: Tensor, null_direction: Tensor) -> Found | None:
    """At the points `x`, which are within `error` of those of `local`. None if all are proved."""
    system = local.system
    assert isinstance(system, KKTSystem)
    problem = system.problem
    names = unproved_players(system)
    if not names:
        return None
    # Differences cannot tell a player's own Hessian from the effect of its rivals.
    is_saddle, down = saddles(local, [] if system.jacobians.by_differences else names)
    ways = [
        down,
        system.moves(local.z, null_direction),
        *across_concave_kinks(local),
        *concave_ways(local, names),
    ]
    responses = exact_responses(system, names, x, Stationary(error, ways))
    has_gain = responses.gains.any(-1, keepdim=True)
    escape = responses.taken(problem, x)
    if (is_saddle & ~has_gain).any():
        down = down[:, : x.shape[-1]].to(x)
        sizes = positive_or(problem.space.members.inf_norm(x), 1.0)
        move = SETTINGS.escape * sizes * ratio(down, inf_norm(down))
        escape = torch.where(has_gain, escape, problem.space.project(x + move))
    return Found(torch.where(has_gain, Flaw.GAIN, is_saddle * Flaw.SADDLE), escape, responses)
