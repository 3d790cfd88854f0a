"""What the arithmetic lets one know of the map at a point, found by small moves."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import Gauge, gauge, rounding, unbalanced
from .._linear.matrix import Matrix
from .._linear.system import System

# A large game has many rows to show its rounding, so one direction serves.
_DIRECTIONS, _LARGE = 4, 10_000
# Moves begin at this many roundings, and grow by this factor up to this share of a size.
_SHORTEST, _GROWTH, _LONGEST = 16, 30, 1e-2


class Local(NamedTuple):
    """The map to first order at `z`."""

    system: System
    z: Tensor
    value: Tensor
    matrix: Matrix
    scale: Gauge

    @classmethod
    def at(cls, system: System, z: Tensor) -> "Local":
        value, matrix = system.linearize(z)
        return cls(system, z, value, matrix, gauge(system, z, value, matrix))


class _Response(NamedTuple):
    """Each row's largest, over a few moves."""

    change: Tensor
    promised: Tensor
    missed: Tensor
    misses: Tensor  # of each move, with their signs


class Noise(NamedTuple):
    bound: Tensor
    draws: Tensor  # (moves, runs, size). Rows that share a term share its rounding.


def _respond(local: Local, share: float) -> _Response:
    system, z, value, matrix, scale = local
    random = system.random(1 if z.shape[-1] > _LARGE else _DIRECTIONS, "arithmetic")
    moves = share * scale.sizes * (random.sign() + random) / 2
    ends = (z + torch.cat([moves, -moves])).clamp(system.lower, system.upper)
    ends = torch.stack([system.flat.within_rows(end) for end in ends])
    change = torch.stack([system.value(end) for end in ends]) - value
    promised, known = matrix.times(ends - z), change.isfinite()
    parts = torch.where(known, change, 0.0), promised, torch.where(known, change - promised, 0.0)
    largest = [part.abs().amax(0) for part in parts]
    return _Response._make([*largest, parts[2]])


def noise(local: Local) -> Noise:
    """Each row's rounding error. It exceeds that of its terms where the user's code cancels.

    A row that does not respond to a move is on one stair of its rounding, so the move grows until
    it does. A row that never does as promised is steep instead, unless it never moves at all.
    """
    share = _SHORTEST * local.system.eps
    first = latest = _respond(local, share)
    found, lagging = first.missed, (first.change < 0.25 * first.promised) & ~local.scale.steep
    # A row that a bound holds firmly can have any rounding.
    lagging = lagging & (local.value.abs() <= _LONGEST * local.scale.terms)
    while lagging.any() and share < _LONGEST:
        share *= _GROWTH
        latest = _respond(local, share)
        found = torch.where(lagging, torch.maximum(found, latest.missed), found)
        lagging = lagging & (latest.change < 0.25 * latest.promised)
    found = torch.where(lagging & (latest.change > 0), first.missed, found)
    smooth = ~local.scale.steep
    stairs = found * local.system.random(len(first.misses), "stairs").sign()
    draws = torch.where(found > first.missed, stairs, first.misses)
    return Noise(torch.where(smooth, found, 0.0), torch.where(smooth, draws, 0.0))


def is_balanced(local: Local, errors: Tensor) -> Tensor:
    """Whether rounding explains all of the residual, for each run.

    Beside a pole the terms are so large that they would excuse anything, but a short move shows
    that the slope does not last. And a jump must not pass for rounding.
    """
    system, z, value, _, scale = local
    left, share = unbalanced(system, z, value).abs(), system.eps**0.5 / 4
    allowed = rounding(system) * (scale.excuse + value.abs())
    fine = left <= allowed + 2 * torch.minimum(errors, share * scale.terms)
    if (fine.all(-1, keepdim=True) & (left > 0)).any():
        change, promised, *_ = _respond(local, share)
        fine = fine & ~((left > 0.25 * change) & (promised > 16 * left))
    return (fine & value.isfinite()).all(-1, keepdim=True)
