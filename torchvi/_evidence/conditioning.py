"""How far rounding can have moved a point at which the map is balanced."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import loose, rounding, scalings, unbalanced
from .._linear.matrix import Scaled, equilibrate
from .arithmetic import Local

_SOURCES, _SOURCES_IF_COSTLY, _SAFETY = 8, 2, 3
# Equilibrated singular values under these count as zero: their directions lie among solutions. In
# float32 a multiplier's is smaller, since it is the product of the two that counts.
_ZERO, _ZERO_IN_FLOAT32, _DUAL_ZERO_IN_FLOAT32 = 3e-14, 1e-6, 1e-12
_FILTERS = 4
# A bound holds firmly if its push exceeds the row's rounding by this factor.
_FIRM = 100


class Doubt(NamedTuple):
    distance: Tensor  # by unknown
    idle: Tensor  # a direction in which the map does not change, or zeros


def doubt(local: Local, errors: Tensor) -> Doubt:
    """`errors` is each row's measured rounding."""
    system, z, value, matrix, scale = local
    errors = errors + system.eps * (matrix.magnitudes(z.abs()) + value.abs())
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
    shift = z.new_full(z.shape, _ZERO)
    if system.eps > 1e-10:
        shift = (shift * 0 + _DUAL_ZERO_IN_FLOAT32).masked_fill(
            system.flat.unknowns.is_decision, _ZERO_IN_FLOAT32
        )
    solve = Scaled(matrix, rows, columns, (~free).to(z), shift).factors.solve
    random = system.random(_SOURCES_IF_COSTLY if matrix.iterative else _SOURCES, "doubt")
    sources = rows * torch.cat([unbalanced(system, z, value)[None], errors * random.sign()])
    idle = torch.zeros_like(z)
    # GMRES leaves the null space alone by itself.
    if not matrix.iterative:
        for _ in range(_FILTERS):
            sources = sources - shift * solve(sources)
        idle = shift * solve(shift * solve(random[0] * free))
        idle = columns * idle * (idle.abs().amax(-1, keepdim=True) > 1e-4)
    moves = system.flat.moves(z, columns * solve(sources)).abs()
    distance = (moves[0] + _SAFETY * moves[1:].amax(0)).nan_to_num(torch.inf, torch.inf)
    return Doubt(torch.minimum(distance, system.upper - system.lower), idle.nan_to_num(0, 0, 0))
