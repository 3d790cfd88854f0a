"""How near to rest the players are, in a game whose error cannot be bounded."""

import torch
from torch import Tensor

from .._methods.base import Claim, Method
from .._noise.draws import length, take

_GROUPS = 8
# A gradient within this many standard errors of zero cannot be told from it.
_STANDARD_ERRORS = 3.0
QUIET = "no player's gradient stands out from noise"


def rest_and_map(method: Method, claim: Claim) -> tuple[str, Tensor]:
    """How each player's gradient compares with its sampling noise, and the map itself."""
    problem = method.problem
    x = claim.x
    count = length(claim.fresh)
    groups = min(_GROUPS, count // (problem.oracle.caller.batch or 1))
    if groups < 2:
        return "", problem.oracle(x, claim.fresh)
    space = problem.space
    each = count // groups
    parts = (take(claim.fresh, k * each, (k + 1) * each) for k in range(groups))
    means = torch.stack([problem.oracle(x, part) for part in parts])
    value = means.mean(0)
    # A short step shows what the bounds let through, whatever the units of the costs.
    step = (
        1e-3
        * space.members.inf_norm(x).clamp(min=1e-3)
        / space.members.inf_norm(value).clamp(min=1e-30)
    )
    signal = space.gather((x - space.project(x - step * value)) / step).square()
    # `var` is ten times slower along a short first axis.
    noise = space.gather((means - value).square_().sum(0) / (groups * (groups - 1)))
    ratios = {
        block.name: float((signal[:, block.span].sum() / noise[:, block.span].sum()).nan_to_num())
        for block in problem.layout.players
    }
    name = max(ratios, key=ratios.__getitem__)
    if (ratio := ratios[name] ** 0.5) <= _STANDARD_ERRORS:
        return f"On {count:,} fresh samples {QUIET}. ", value
    size = f"{ratio:.2g} times its" if ratio < 100 else "far above any"
    return f"Player {name!r} is farthest from rest, with a gradient {size} sampling noise. ", value
