"""How far the rounding that large constants hide can have moved a solution.

It is max |J⁺·δ| over its draws δ, as for any rounding. But δ may be so large that the active set
is in doubt: it can decide which scenario is the worst, and so whether a decision is on its bound.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._linear.equations import Equations
from .._linear.matrix import equilibrate
from .._linear.system import Local
from .._runtime.vectors import finite, inf_norm, positive_or, ratio
from .absorption import own_sizes


@dataclass(frozen=True)
class HiddenErrorSettings:
    # The bounds that are in doubt are released in at most so many rounds.
    rounds: int = 4
    # Under this share of a vector, a part in the null space or a sum of terms counts as zero.
    negligible: float = 1e-4
    # A weight's way to its bound may change a row by this multiple of what a random way does.
    reach: float = 3.0


SETTINGS = HiddenErrorSettings()


def hidden_distance(local: Local, draws: Tensor, zero: float) -> Tensor:
    """By unknown. Singular values under `zero` count as none."""
    system, z, value, matrix, _ = local
    rounding = draws.abs().amax(0)
    is_moving = system.inactive(z)
    released = (value.abs() <= rounding) & ~is_moving & system.bounds.movable
    distance = _to_be_feasible(local, rounding * (released & system.unknowns.is_multiplier))
    for _ in range(SETTINGS.rounds):
        is_moving = is_moving | released
        if not (rounding * is_moving).any():
            break
        rows, columns = equilibrate(matrix, *_scales(local, is_moving))
        equations = Equations(matrix, rows, columns, (~is_moving).to(z), zero)
        moves = system.moves(z, columns * equations.pseudo_solve(rows * draws))
        distance = torch.maximum(distance, moves.abs().amax(0))
        released = _overturned(local, equations, rows * draws) & ~is_moving & system.bounds.movable
        if not released.any():
            break
    return distance.nan_to_num(torch.inf, torch.inf).minimum(system.upper - system.lower)


def _scales(local: Local, is_moving: Tensor) -> tuple[Tensor, Tensor]:
    """For the rows and the columns. By its own size, a level would drown all else in its rows."""
    unknowns = local.system.unknowns
    is_level = ~(unknowns.is_decision | unknowns.is_dual)
    sizes = positive_or(own_sizes(local), 1.0) * ~is_level
    # A member's variables may differ by many orders, so each that has a size of its own keeps it.
    sizes = positive_or(local.scaling.sizes * ~(is_level | unknowns.is_weight), sizes)
    inverse_terms = finite(is_moving / local.matrix.magnitudes(sizes))
    of_levels = finite(1 / local.matrix.magnitudes(inverse_terms, transposed=True))
    columns = torch.where(is_level, positive_or(of_levels, 1.0), sizes) * is_moving
    return is_moving / positive_or(local.matrix.magnitudes(columns), 1.0), columns


def _to_be_feasible(local: Local, violations: Tensor) -> Tensor:
    """The move of the decisions that constraints would need, if they were violated by so much."""
    if not violations.any():
        return torch.zeros_like(local.z)
    sizes = positive_or(own_sizes(local), 1.0) * local.system.unknowns.is_decision
    shares = finite(violations / local.matrix.magnitudes(sizes))
    is_read = local.matrix.magnitudes(shares, transposed=True) > 0
    return inf_norm(shares) * sizes * is_read


def _overturned(local: Local, equations: Equations, sources: Tensor) -> Tensor:
    """The rows whose sign can turn, as what no move removes of `sources` drives the duals.

    They go along the null space as far as they can: a weight by 1, and a multiplier without end.
    """
    system, _, value, matrix, _ = local
    null = equations.null_part(sources)
    null = finite(null * (null.abs() > SETTINGS.negligible * inf_norm(sources)))
    way = equations.columns * null * system.unknowns.is_dual
    change = matrix.times(equations.columns * null).abs()
    change = change * (change > SETTINGS.negligible * matrix.magnitudes(way.abs()))
    reach = ratio(change, inf_norm(way * system.unknowns.is_weight)) * way.any(-1, keepdim=True)
    return (SETTINGS.reach * reach > value.abs()).any(0)
