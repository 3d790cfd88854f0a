"""Where the Jacobian is singular, tells a level valley of solutions from one that falls.

The *valley* is the null space of the Jacobian on the inactive unknowns.

Large terms explain a large residual only as far as a small move would remove it. What no move
removes must be within the rounding that is seen along the valley itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._linear.equations import Equations
from .._linear.system import Local
from .._mcp.scaling import scaling_at
from .._runtime.vectors import finite, inf_norm, ratio
from .rounding import Rounding, measured_rounding


@dataclass(frozen=True)
class ValleySettings:
    # A slope counts if it exceeds the rounding by this factor.
    clear: float = 10.0
    # Data that should cancel may miss by this share of a row's terms.
    data: float = 3e-14
    # A slope too faint to count is followed only for this share of the point's size, by moves that
    # grow by this factor.
    faint_reach: float = 1e-2
    growth: float = 4.0
    # The moves along the valley towards zero. Each removes what rounding left of the one before.
    slides: int = 6
    # A row is looked at there if its terms have shrunk by this factor.
    sharper: float = 100.0
    # It is straight along the valley if it misses its linear model by at most so many tolerances.
    straight: float = 100.0


SETTINGS = ValleySettings()


def descent(local: Local, equations: Equations, rounding: Rounding) -> Tensor:
    """How far each unknown has yet to go down the valley: 0 if it is level, and maybe infinite."""
    system, z, value, matrix, _ = local
    rows = equations.rows
    data = SETTINGS.data * (matrix.magnitudes(z.abs()) + value.abs())
    sources = torch.cat([value[None], rounding.draws, data * system.random(2, "data").sign()])
    # What no move removes of the map, of its rounding, and of errors in its data.
    left = sources - matrix.times(equations.columns * equations.pseudo_solve(rows * sources))
    of_map, of_rounding, of_data = left.split([1, len(rounding.draws), 2])
    slope = system.unbalanced(z, of_map[0]) * (system.unknowns.is_decision & system.bounds.movable)
    # The Jacobian's own rounding lets a little of what was removed leak in.
    leak = system.rounding * matrix.magnitudes(equations.columns) * inf_norm(rows * value)
    seen = SETTINGS.clear * of_rounding.abs().amax(0) + leak
    is_clear = (slope.abs() > seen + data + of_data.abs().amax(0)).any(-1, keepdim=True)
    exceeds_rounding = (rows * slope).abs() > rows * seen
    if system.is_affine or not exceeds_rounding.any():
        return torch.where(is_clear, torch.inf, torch.zeros_like(z))
    way = equations.null_part(rows * slope * exceeds_rounding)
    move = _to_the_bottom(local, equations, way, torch.where(is_clear, 1.0, SETTINGS.faint_reach))
    return torch.where(move.isfinite() | is_clear, move, 0.0)


def _to_the_bottom(local: Local, equations: Equations, way: Tensor, reach: Tensor) -> Tensor:
    """The first move along `way`, of some that grow, after which the slope has turned."""
    system, z, value, _, scaling = local
    move = -equations.columns * way
    move = ratio(move, inf_norm(ratio(move, system.unknowns.members.inf_norm(scaling.sizes))))
    weights = way * equations.rows
    falling = (weights * value).sum(-1, keepdim=True)
    found = torch.full_like(z, torch.inf)
    pending = inf_norm(move) > 0
    share = 16 * system.eps
    while (pending := pending & (share < reach)).any():
        there = system.value(system.clamp(z + share * move))
        has_turned = pending & ((weights * there).sum(-1, keepdim=True) * falling <= 0)
        found = torch.where(has_turned, share * move.abs(), found)
        pending = pending & ~has_turned
        share *= SETTINGS.growth
    return found


def falls_nearer_zero(local: Local, equations: Equations) -> Tensor:
    """Whether a slope shows elsewhere in the valley.

    Far enough along it, the terms are so large that their rounding hides any slope. So follow it
    back towards zero, and look there for a residual that no move can remove.
    """
    system, z, value, matrix, scaling = local
    rows = equations.rows
    near = z
    for _ in range(1 if matrix.is_iterative else SETTINGS.slides):
        slide = equations.columns * equations.null_part(finite(near / equations.columns))
        near = near - slide
        if (slide.abs() <= near.abs() / SETTINGS.sharper + system.rounding * scaling.natural).all():
            break
    near = system.clamp(near)
    terms = matrix.magnitudes(near.abs() + torch.finfo(torch.float64).eps / 2 * z.abs())
    is_sharper = (rows > 0) & (SETTINGS.sharper * terms < matrix.magnitudes(z.abs()))
    is_sharper &= system.unknowns.is_decision
    if not is_sharper.any():
        return is_sharper[:, :1]

    there = system.value(near)
    expected = value + matrix.times(near - z)
    tolerance = system.rounding * scaling.tolerance_scale
    is_straight = (there - expected).abs() <= SETTINGS.straight * (
        tolerance + system.rounding * value.abs()
    )
    residual = rows * torch.where(is_straight, there, expected)
    nearer = scaling_at(system.mcp, near, there, matrix, None if system.is_affine else system.value)
    draws = measured_rounding(Local(system, near, there, matrix, nearer)).draws
    data = rows * torch.where(is_straight, SETTINGS.data * (terms + there.abs()), tolerance)
    # A row's rounding reaches the others that share its valley.
    sources = torch.cat([rows * draws * is_straight, data * system.random(2, "valley").sign()])
    allowed = SETTINGS.clear * (data + equations.null_part(sources).abs().amax(0))
    left = equations.null_part(residual).abs() - system.rounding * inf_norm(residual)
    return (is_sharper & is_straight & (left > allowed)).any(-1, keepdim=True)
