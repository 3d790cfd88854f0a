"""How far rounding can have moved a point at which the map is balanced."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import loose, peak, rounding, scalings, unbalanced
from .._linear.matrix import Scaled, equilibrate
from .._linear.null_space import filtered, null_part
from .arithmetic import Local, Noise
from .valleys import descent, falls_nearer_zero

# The rounding that matters may be this many times the largest that was seen.
_SAFETY = 3
# Equilibrated singular values under these count as zero: their directions lie among solutions.
_ZERO, _ZERO_IN_FLOAT32 = 3e-14, 1e-11
# Entries rounded to float32 lift a zero up to this. It counts only if products confirm it.
_BLURRED_ZERO = 1e-6
# GMRES cannot cheaply show a valley, so one is sought only at points beyond this size.
_LARGE = 1e4
# At a root of this multiplicity, Newton's step is that many times too short.
_MULTIPLE = 4
# A bound holds firmly if its push exceeds the row's rounding by this factor.
_FIRM = 100
# A random vector has at least this share in any null space.
_RESOLVED = 1e-7


class Doubt(NamedTuple):
    distance: Tensor  # by unknown
    idle: Tensor  # a direction in which the map does not change, or zeros


def doubt(local: Local, noise: Noise) -> Doubt:
    system, z, value, matrix, scale = local
    errors = noise.bound.maximum(system.eps / 2 * (matrix.magnitudes(z.abs()) + value.abs()))
    free = loose(system, z)
    found = _through(local, free, noise, follow=True)
    limit = _FIRM * errors + rounding(system) * scale.excuse
    weak = ~free & (system.upper > system.lower) & (value.abs() <= limit)
    if not weak.any():
        return found
    released = _through(local, free | weak, noise, follow=False)
    return Doubt(torch.maximum(found.distance, released.distance), released.idle)


def _through(local: Local, free: Tensor, noise: Noise, *, follow: bool) -> Doubt:
    """Carry the residual and draws of the rounding through the inverse, less its null space."""
    system, z, value, matrix, scale = local
    rows, columns = equilibrate(matrix, *scalings(matrix, scale, value, free))
    random = system.random(1, "doubt")
    draws = noise.draws
    if system.is_affine and not system.flat.plan.lifted:
        # The constants of a linear map were themselves rounded, which no move shows.
        constants = system.eps / 2 * (value - matrix.times(z))
        draws = draws + constants * system.random(len(draws), "constants")
    sources = rows * torch.cat([unbalanced(system, z, value)[None], draws])
    zero, fixed = _ZERO if system.eps < 1e-10 else _ZERO_IN_FLOAT32, (~free).to(z)
    equations = Scaled(matrix, rows, columns, fixed, zero)
    if matrix.iterative:
        # GMRES leaves the null space alone, and what it cannot resolve counts as badly conditioned.
        moves, idle = equations.solve(sources), torch.zeros_like(z)
        moves = moves.abs() + (sources - equations.times(moves)).abs() * system.eps**-0.4
    else:
        idle = _idle(equations, random[0] * free)
        moves = filtered(equations, sources)
        if system.eps > 1e-10 and (moves.abs() > 1e3 * system.eps).any():
            shift = zero + _BLURRED_ZERO * system.flat.unknowns.is_decision.to(z)
            blurred = Scaled(matrix, rows, columns, fixed, shift)
            idle = _idle(blurred, random[0] * free)
            null = _is_null(local, blurred, idle)
            moves = torch.where(null, filtered(blurred, sources), moves)
            equations = blurred if null.any() else equations
    moves = system.flat.moves(z, columns * moves).abs()
    distance = (_MULTIPLE * moves[0] + _SAFETY * moves[1:].amax(0)).nan_to_num(torch.inf, torch.inf)
    distance = torch.minimum(distance, system.upper - system.lower)
    valley = _may_have_valley(local, equations, idle, random[0] * free)
    if follow and (valley or system.eps > 1e-10):
        distance = distance + descent(local, equations, noise)
    if valley and (not matrix.iterative or (peak(z) > _LARGE).any()):
        distance = distance.masked_fill(falls_nearer_zero(local, equations), torch.inf)
    return Doubt(distance + system.eps * z.abs(), columns * idle)


def _may_have_valley(local: Local, equations: Scaled, idle: Tensor, random: Tensor) -> bool:
    """Whether the matrix is singular, unless that is so among the multipliers alone."""
    if equations.matrix.iterative:
        left = random - equations.times(equations.solve(random))
        return not (peak(left) <= _RESOLVED).all()
    if not idle.any() or not local.system.flat.problem.is_large:
        return bool(idle.any())
    both = idle.abs() + _idle(equations, random, transposed=True).abs()
    return bool((peak(both * local.system.flat.unknowns.is_decision) > _RESOLVED).any())


def _idle(equations: Scaled, vector: Tensor, *, transposed: bool = False) -> Tensor:
    """The part of `vector` that the filter removes."""
    vector = null_part(equations, vector, transposed=transposed)
    return (vector * (peak(vector) > 1e-4)).nan_to_num(0.0, 0.0, 0.0)


def _is_null(local: Local, equations: Scaled, idle: Tensor) -> Tensor:
    """Where the user's code has a low rank by its form, rounding enters u·Jv only as a square."""
    left = _idle(equations, idle * local.system.flat.unknowns.is_decision, transposed=True)
    pushed = local.system.flat.derivative(local.z).push((equations.columns * idle)[None])[0]
    slope = (left * equations.rows * pushed.nan_to_num(0.0, 0.0, 0.0)).sum(-1, keepdim=True).abs()
    return slope < _ZERO_IN_FLOAT32 * left.norm(dim=-1, keepdim=True) * idle.norm(
        dim=-1, keepdim=True
    )
