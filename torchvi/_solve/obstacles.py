"""What stood in the way, where no step of `auto` has led to a solution."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._evidence.curvature import is_monotone
from .._linear.system import Local
from .._runtime.vectors import positive_or
from .._sampled.remedies import judge_by_regret


@dataclass(frozen=True)
class ObstacleSettings:
    # The map jumps if it changes sign within eps to this power times the point's size, by this
    # multiple of what its slope explains.
    near: float = 0.3
    abrupt: float = 100.0
    # It fades if it is under this share of itself within that size, and keeps its sign.
    faint: float = 1e-3


SETTINGS = ObstacleSettings()

FADING = (
    "The map fades to zero here, as in a flat tail, so the point is no equilibrium and the game "
    "may have none. Narrow the domain, so that it ends before the map has faded."
)


def obstacle(local: Local, run: int) -> str:
    """Follows the map from the point, a very short way and a long one."""
    system, z, value, matrix, _ = local
    problem = system.problem
    pull = system.unbalanced(z, value) * system.unknowns.is_decision
    size = positive_or(system.unknowns.members.inf_norm(z), 1.0)

    def ahead(share: float) -> tuple[Tensor, Tensor]:
        moved = system.clamp(z - share * size * pull.sign())
        return system.value(moved), moved - z

    near, move = ahead(system.eps**SETTINGS.near)
    is_abrupt = (near - value).abs() > SETTINGS.abrupt * matrix.magnitudes(move.abs())
    if (is_abrupt & (near * pull < 0))[run].any():
        if not problem.game._has_costs:
            return "The map jumps across zero here, so it may have no solution. Make it continuous."
        return (
            "A gradient jumps across zero here, at a kink that torchvi does not know. Write the "
            "kink with abs, relu, clamp, maximum or the like."
        )
    # At one distance alone, the map may just pass through zero.
    shares = torch.stack([ahead(share)[0] / pull for share in (0.5, 1.0)])
    if ((shares >= 0) & (shares < SETTINGS.faint) & (pull != 0)).all(0)[run].any():
        return FADING
    if problem.is_averse or not is_monotone(local):
        return f"Another start= may lead to one.{judge_by_regret(problem)}"
    return (
        "The map seems monotone here, so it may be badly conditioned, which regularization= in "
        f"the game mends. Else try another start=.{judge_by_regret(problem)}"
    )
