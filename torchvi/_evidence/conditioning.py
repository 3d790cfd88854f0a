"""How far rounding can have moved a point at which the map is balanced."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import loose, peak, rounding, scalings, unbalanced
from .._linear.matrix import Scaled, equilibrate
from .arithmetic import Local

_SOURCES, _SOURCES_IF_COSTLY, _SAFETY = 8, 2, 2
# Equilibrated singular values under these count as zero: their directions lie among solutions.
_ZERO, _ZERO_IN_FLOAT32 = 3e-14, 1e-11
# Entries rounded to float32 lift a zero up to this. It counts only if products confirm it.
_BLURRED_ZERO = 1e-6
_FILTERS = 4
# GMRES cannot cheaply show a valley, so one is sought only at points beyond this size.
_LARGE = 1e4
_SLIDES = 6
# A bound holds firmly if its push exceeds the row's rounding by this factor.
_FIRM = 100


class Doubt(NamedTuple):
    distance: Tensor  # by unknown
    idle: Tensor  # a direction in which the map does not change, or zeros


def doubt(local: Local, errors: Tensor) -> Doubt:
    """`errors` is each row's measured rounding."""
    system, z, value, matrix, scale = local
    errors = errors.maximum(system.eps / 2 * (matrix.magnitudes(z.abs()) + value.abs()))
    free = loose(system, z)
    found = _through(local, free, errors)
    limit = _FIRM * errors + rounding(system) * scale.excuse
    weak = ~free & (system.upper > system.lower) & (value.abs() <= limit)
    if not weak.any():
        return found
    released = _through(local, free | weak, errors)
    return Doubt(torch.maximum(found.distance, released.distance), released.idle)


def _through(local: Local, free: Tensor, errors: Tensor) -> Doubt:
    """Carry the residual and draws of the rounding through the inverse, less its null space."""
    system, z, value, matrix, scale = local
    rows, columns = equilibrate(matrix, *scalings(matrix, scale, value, free))
    random = system.random(_SOURCES_IF_COSTLY if matrix.iterative else _SOURCES, "doubt")
    sources = rows * torch.cat([unbalanced(system, z, value)[None], errors * random.sign()])
    zero, fixed = _ZERO if system.eps < 1e-10 else _ZERO_IN_FLOAT32, (~free).to(z)
    equations = Scaled(matrix, rows, columns, fixed, zero)
    if matrix.iterative:
        # GMRES leaves the null space alone, and what it cannot resolve counts as badly conditioned.
        moves, idle = equations.solve(sources), torch.zeros_like(z)
        moves = moves.abs() + (sources - equations.times(moves)).abs() * system.eps**-0.4
    else:
        idle = _idle(equations, random[0] * free)
        moves = _filtered(equations, sources)
        if system.eps > 1e-10 and (moves.abs() > 1e3 * system.eps).any():
            shift = zero + _BLURRED_ZERO * system.flat.unknowns.is_decision.to(z)
            blurred = Scaled(matrix, rows, columns, fixed, shift)
            idle = _idle(blurred, random[0] * free)
            null = _is_null(local, blurred, idle)
            moves = torch.where(null, _filtered(blurred, sources), moves)
            equations = blurred if null.any() else equations
    moves = system.flat.moves(z, columns * moves).abs()
    distance = (moves[0] + _SAFETY * moves[1:].amax(0)).nan_to_num(torch.inf, torch.inf)
    distance = torch.minimum(distance, system.upper - system.lower)
    if idle.any() or (matrix.iterative and (peak(z) > _LARGE).any()):
        distance = distance.masked_fill(_slopes(local, equations), torch.inf)
    return Doubt(distance, columns * idle)


def _slopes(local: Local, equations: Scaled) -> Tensor:
    """Whether what seems a valley of solutions falls.

    Far enough along one, the terms are so large that their rounding hides any slope. So follow it
    back towards zero, and look there for a residual that no move can remove.
    """
    system, z, value, matrix, scale = local
    rows, columns, near = equations.rows, equations.columns, z
    for _ in range(1 if matrix.iterative else _SLIDES):
        near = near - columns * _null_part(equations, (near / columns).nan_to_num(0.0, 0.0, 0.0))
    near = near.clamp(system.lower, system.upper)
    terms = matrix.magnitudes(near.abs() + 1e-16 * z.abs())
    if not (sharper := (rows > 0) & (100 * terms < matrix.magnitudes(z.abs()))).any():
        return sharper[:, :1]
    there, expected = system.value(near), value + matrix.times(near - z)
    straight = (there - expected).abs() <= 100 * rounding(system) * (scale.excuse + value.abs())
    residual = rows * torch.where(straight, there, expected)
    allowed = rounding(system) * rows * (torch.where(straight, terms, scale.excuse) + there.abs())
    # A row's rounding reaches the others that share its valley.
    spread = _null_part(equations, allowed * system.random(2, "valley")).abs().amax(0)
    left = _null_part(equations, residual).abs() - rounding(system) * peak(residual)
    return (sharper & straight & (left > 10 * (allowed + spread))).any(-1, keepdim=True)


def _null_part(equations: Scaled, vector: Tensor, *, transposed: bool = False) -> Tensor:
    if equations.matrix.iterative:
        return vector - equations.solve(equations.times(vector))
    for _ in range(3):
        vector = equations.factors.solve(equations.shift * vector, transposed=transposed)
    return vector


def _filtered(equations: Scaled, sources: Tensor) -> Tensor:
    """(A + δ)⁻¹ (A / (A + δ))⁴, which is the inverse where A is far above δ, and else nothing."""
    for _ in range(_FILTERS):
        sources = sources - equations.shift * equations.factors.solve(sources)
    return equations.factors.solve(sources)


def _idle(equations: Scaled, vector: Tensor, *, transposed: bool = False) -> Tensor:
    """The part of `vector` that the filter removes."""
    vector = _null_part(equations, vector, transposed=transposed)
    return (vector * (peak(vector) > 1e-4)).nan_to_num(0.0, 0.0, 0.0)


def _is_null(local: Local, equations: Scaled, idle: Tensor) -> Tensor:
    """Where the user's code has a low rank by its form, rounding enters u·Jv only as a square."""
    left = _idle(equations, idle * local.system.flat.unknowns.is_decision, transposed=True)
    pushed = local.system.flat.derivative(local.z).push((equations.columns * idle)[None])[0]
    slope = (left * equations.rows * pushed.nan_to_num(0.0, 0.0, 0.0)).sum(-1, keepdim=True).abs()
    return slope < _ZERO_IN_FLOAT32 * left.norm(dim=-1, keepdim=True) * idle.norm(
        dim=-1, keepdim=True
    )
