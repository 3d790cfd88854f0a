"""The rounding error of the map at a point, measured by tiny moves.

It can exceed that of a row's terms, where the user's code adds and subtracts large numbers.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.system import Local
from .._runtime.vectors import finite


@dataclass(frozen=True)
class RoundingSettings:
    # Each direction is tried both ways. A large game has many rows to show its rounding, so from
    # this size on, one direction serves.
    directions: int = 4
    large: int = 2000
    # Moves begin at this many roundings, and grow by this factor up to this share of a size.
    shortest: float = 16
    growth: float = 30
    longest: float = 1e-2
    # A row lags if it changes by less than this share of what its slopes promise.
    lagging: float = 0.25
    # Beside a pole, a move promises the first multiple of the residual, and misses the second.
    pole_promise: float = 16
    pole_change: float = 4


SETTINGS = RoundingSettings()


class Rounding(NamedTuple):
    bound: Tensor  # for each row
    draws: Tensor  # (moves, runs, size). Rows that share a term share its rounding.


class _Response(NamedTuple):
    """Each row's largest, over a few moves."""

    change: Tensor
    promised: Tensor  # by the Jacobian
    missed: Tensor
    misses: Tensor  # of each move, with their signs


def _respond(local: Local, share: float) -> _Response:
    """To random moves of this share of each unknown's size."""
    system, z, value, matrix, scaling = local
    random = system.random(1 if z.shape[-1] > SETTINGS.large else SETTINGS.directions, "rounding")
    moves = (share / 2 * scaling.sizes) * random.add_(random.sign())
    del random
    most_change = torch.zeros_like(z)
    most_promised = torch.zeros_like(z)
    misses = z.new_empty(2 * len(moves), *z.shape)
    for index, (sign, move) in enumerate(product((1, -1), moves)):
        end = system.mcp.within_rows(system.clamp(z.add(move, alpha=sign)))
        change = system.value(end) - value
        promised = matrix.times(end - z)
        misses[index] = (change - promised).masked_fill_(~change.isfinite(), 0.0)
        torch.maximum(most_change, finite(change).abs_(), out=most_change)
        torch.maximum(most_promised, promised.abs_(), out=most_promised)
        del end, change, promised
        system.tidy()
    return _Response(most_change, most_promised, misses.abs().amax(0), misses)


def measured_rounding(local: Local) -> Rounding:
    """What the Jacobian misses over the shortest moves.

    A row that does not respond to a move is on one stair of its rounding, so the move grows until
    it does. A row that never does as promised is steep instead, unless it never moves at all.
    """
    is_steep = local.scaling.is_steep
    share = SETTINGS.shortest * local.system.eps
    first = latest = _respond(local, share)
    bound = first.missed
    # A row that a bound holds firmly can have any rounding.
    is_lagging = ~is_steep & (local.value.abs() <= SETTINGS.longest * local.scaling.terms)
    is_lagging &= first.change < SETTINGS.lagging * first.promised
    while is_lagging.any() and share < SETTINGS.longest:
        share *= SETTINGS.growth
        latest = _respond(local, share)
        bound = torch.where(is_lagging, torch.maximum(bound, latest.missed), bound)
        is_lagging &= latest.change < SETTINGS.lagging * latest.promised
    bound = torch.where(is_lagging & (latest.change > 0), first.missed, bound)
    stairs = bound * local.system.random(len(first.misses), "stairs").sign()
    draws = torch.where(bound > first.missed, stairs, first.misses)
    return Rounding(bound.masked_fill(is_steep, 0.0), draws.masked_fill_(is_steep, 0.0))


def is_balanced(local: Local, rounding: Rounding) -> Tensor:
    """For each run, whether in every row the part r of F that no bound holds is only rounding:

        |r| ≤ ρ·(tolerance_scale + |F|) + 2·min(measured rounding, √eps/4·terms),

    where ρ is `system.rounding`. The minimum keeps a jump from passing for rounding. Beside a pole
    the terms would explain anything, but a short move shows that the slope does not last.
    """
    system, z, value, _, scaling = local
    residual = system.unbalanced(z, value).abs()
    share = system.eps**0.5 / 4
    tolerance = system.rounding * (scaling.tolerance_scale + value.abs())
    is_fine = residual <= tolerance + 2 * torch.minimum(rounding.bound, share * scaling.terms)
    if not system.is_affine and (is_fine.all(-1, keepdim=True) & (residual > 0)).any():
        response = _respond(local, share)
        is_promised = response.promised > SETTINGS.pole_promise * residual
        is_kept = response.change >= SETTINGS.pole_change * residual
        is_fine &= is_kept | ~is_promised
    return (is_fine & value.isfinite()).all(-1, keepdim=True)
