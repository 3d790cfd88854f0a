"""Where the Jacobian is singular, tells a level valley of solutions from one that falls.

Large terms excuse a large residual only as far as a small move would remove it. What no move
removes must be within the rounding that is seen along the valley itself.
"""

import torch
from torch import Tensor

from .._linear.gauge import gauge, peak, ratio, rounding, unbalanced
from .._linear.matrix import Scaled
from .._linear.null_space import filtered, null_part
from . import arithmetic
from .arithmetic import Local, Noise

_SLIDES = 6
# A slope counts if it exceeds the rounding by this factor.
_CLEAR = 10
# Data that should cancel may miss by this share of a row's terms.
_DATA = 3e-14
# A slope too faint to count is followed only for this share of the point's size.
_FAINT_REACH = 1e-2


def descent(local: Local, equations: Scaled, noise: Noise) -> Tensor:
    """How far each unknown has yet to go down the valley: 0 if it is level, and maybe inf."""
    system, z, value, matrix, _ = local
    rows, columns, decisions = equations.rows, equations.columns, system.flat.unknowns.is_decision
    data = _DATA * (matrix.magnitudes(z.abs()) + value.abs())
    sources = torch.cat([value[None], noise.draws, data * system.random(2, "data").sign()])
    left = sources - matrix.times(columns * filtered(equations, rows * sources))
    slope = unbalanced(system, z, left[0]) * decisions * (system.upper > system.lower)
    # The Jacobian's own rounding lets a little of what was removed leak in.
    leak = rounding(system) * matrix.magnitudes(columns) * peak(rows * value)
    seen = _CLEAR * left[1:-2].abs().amax(0) + leak
    clear = (slope.abs() > seen + data + left[-2:].abs().amax(0)).any(-1, keepdim=True)
    faint = (rows * slope).abs() > rows * seen
    if system.is_affine or not faint.any():
        return torch.where(clear, torch.inf, torch.zeros_like(z))
    way = null_part(equations, rows * slope * faint)
    move = _to_the_bottom(local, equations, way, torch.where(clear, 1.0, _FAINT_REACH))
    return torch.where(move.isfinite() | clear, move, 0.0)


def _to_the_bottom(local: Local, equations: Scaled, way: Tensor, reach: Tensor) -> Tensor:
    """The first move along `way`, of some that grow, after which the slope has turned."""
    system, z, value, _, scale = local
    move = -equations.columns * way
    move = ratio(move, peak(ratio(move, system.flat.unknowns.members.peak(scale.sizes))))
    found, share = torch.full_like(z, torch.inf), 16 * system.eps
    pending, weights = peak(move) > 0, way * equations.rows
    falling = (weights * value).sum(-1, keepdim=True)
    while (pending := pending & (share < reach)).any():
        there = system.value((z + share * move).clamp(system.lower, system.upper))
        turned = pending & ((weights * there).sum(-1, keepdim=True) * falling <= 0)
        found, pending = torch.where(turned, share * move.abs(), found), pending & ~turned
        share *= 4
    return found


def falls_nearer_zero(local: Local, equations: Scaled) -> Tensor:
    """Whether a slope shows elsewhere in the valley.

    Far enough along it, the terms are so large that their rounding hides any slope. So follow it
    back towards zero, and look there for a residual that no move can remove.
    """
    system, z, value, matrix, scale = local
    rows, columns, near = equations.rows, equations.columns, z
    for _ in range(1 if matrix.iterative else _SLIDES):
        near = near - columns * null_part(equations, (near / columns).nan_to_num(0.0, 0.0, 0.0))
    near = near.clamp(system.lower, system.upper)
    terms = matrix.magnitudes(near.abs() + 1e-16 * z.abs())
    if not (sharper := (rows > 0) & (100 * terms < matrix.magnitudes(z.abs()))).any():
        return sharper[:, :1]
    there, expected = system.value(near), value + matrix.times(near - z)
    straight = (there - expected).abs() <= 100 * rounding(system) * (scale.excuse + value.abs())
    residual = rows * torch.where(straight, there, expected)
    draws = arithmetic.noise(
        Local(system, near, there, matrix, gauge(system, near, there, matrix))
    ).draws
    data = rows * torch.where(
        straight, _DATA * (terms + there.abs()), rounding(system) * scale.excuse
    )
    # A row's rounding reaches the others that share its valley.
    sources = torch.cat([rows * draws * straight, data * system.random(2, "valley").sign()])
    allowed = _CLEAR * (data + null_part(equations, sources).abs().amax(0))
    left = null_part(equations, residual).abs() - rounding(system) * peak(residual)
    return (sharper & straight & system.flat.unknowns.is_decision & (left > allowed)).any(
        -1, keepdim=True
    )
