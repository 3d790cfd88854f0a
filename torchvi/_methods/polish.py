"""Newton's method on the active set: from near a solution, it reaches one to rounding.

Unknowns that are held go exactly onto their bounds, and the other rows are solved as equations. A
shift of the diagonal makes the step a proximal one, so among many solutions it finds a near one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import Gauge, gauge, peak, ratio, rounding, scalings, unmet
from .._linear.matrix import Matrix, Scaled
from .._linear.system import System

# Newton's method gains only a constant factor a step at a multiple root, as of (x − 1)⁴.
_MOST_STEPS, _MOST_STEPS_IF_SIMPLE = 120, 12
_PATIENCE = 3
# A step that cancels all but this share of an unknown's distance to a bound, or to 0, ends there.
_CANCELLED = 1e-7
_LEAST_SHIFT = 1e-14
# A member that is this share of its start, or of 1, may be on its way to a solution at zero.
_VANISHED = 1e-5


class Held(NamedTuple):
    low: Tensor
    high: Tensor


class Polished(NamedTuple):
    z: Tensor
    unmet: Tensor  # (runs, 1): the largest residual, as a share of its row's terms

    def or_better(self, other: "Polished") -> "Polished":
        better = other.unmet < self.unmet
        return Polished(*(torch.where(better, a, b) for a, b in zip(other, self, strict=True)))


def _held(system: System, z: Tensor, value: Tensor, scale: Gauge) -> Held:
    """Those that a step of the row's share of their size would take to a bound."""
    push = ratio(value, scale.terms + value.abs()) * scale.sizes
    on_low, on_high = z <= system.lower, z >= system.upper
    # A pull that is only rounding releases nothing.
    idle = value.abs() <= system.eps * scale.terms
    low = (z - system.lower <= push) | (on_low & (idle | on_high))
    return Held(low, ((system.upper - z <= -push) | (on_high & idle)) & ~low)


def _step(
    system: System,
    z: Tensor,
    value: Tensor,
    matrix: Matrix,
    scale: Gauge,
    held: Held,
    shift: Tensor,
) -> Tensor:
    free = ~(held.low | held.high)
    moved = torch.where(held.low, system.lower, torch.where(held.high, system.upper, z))
    rows, columns = scalings(matrix, scale, value, free)
    equations = Scaled(matrix, rows, columns, (~free).to(z), shift)
    new = moved - columns * equations.solve(rows * (value + matrix.times(moved - z)))
    for end in (torch.zeros_like(system.lower), system.lower, system.upper):
        new = torch.where(
            (new - end).abs() < _CANCELLED * (z - end).abs().nan_to_num(0, 0), end, new
        )
    return new.clamp(system.lower, system.upper)


def polish(
    system: System,
    z: Tensor,
    working: Tensor,
    held: Held | None = None,
    *,
    reach: float = math.inf,
    most: int = _MOST_STEPS,
    roughly: bool = False,
) -> Polished:
    """The best point on the way, for the runs that are `working`. `held` is a first guess.

    A run gives up if a step moves a member by more than `reach` times its size. `roughly`
    stops short of rounding, as will do for a sample's mean.
    """
    enough = system.eps**0.6 if roughly and system.eps < 1e-10 else system.eps / 8
    # Among many rows, some always show a few roundings.
    enough = max(enough, 4 * system.eps * (system.flat.problem.is_large and system.eps < 1e-10))
    best = _newton(system, z, working, held, reach, most, enough)
    # Zero has no scale, so no point near it has a residual that is small against its terms.
    flat = system.flat
    start = peak(flat.problem.start[:, : flat.unknowns.decisions]).to(z)
    small = flat.unknowns.members.peak(best.z) < _VANISHED * torch.where(start > 0, start, 1.0)
    zeroed = torch.where(small & flat.unknowns.is_decision, 0.0, best.z)
    zeroed = zeroed.clamp(system.lower, system.upper)
    working = (
        working
        & (best.unmet > max(enough, rounding(system)))
        & (zeroed != best.z).any(-1, keepdim=True)
    )
    if not working.any():
        return best
    other = _newton(system, zeroed, working, None, reach, min(most, _PATIENCE), enough)
    taken = other.unmet <= rounding(system)
    return Polished(*(torch.where(taken, new, old) for new, old in zip(other, best, strict=True)))


def _newton(
    system: System,
    z: Tensor,
    working: Tensor,
    held: Held | None,
    reach: float,
    most: int,
    enough: float,
) -> Polished:
    unknowns = system.flat.unknowns
    best = Polished(z, torch.full_like(z[:, :1], torch.inf))
    shift = torch.full_like(best.unmet, system.eps**0.5)
    misses, stride, last, unit = torch.zeros_like(shift), best.unmet, best.unmet, None
    closing = torch.zeros_like(working)
    for index in range(most + 1):
        value, matrix = system.linearize(z)
        scale = gauge(system, z, value, matrix)
        left = unmet(system, z, value, scale)
        better = working & ((left < best.unmet) | (closing & (left < 2 * best.unmet)))
        misses = torch.where((left < 0.5 * best.unmet) | closing, 0.0, misses + 1)
        best = Polished(torch.where(better, z, best.z), torch.where(better, left, best.unmet))
        # Close to rounding, one step without a gain shows that no more is to be had.
        patience = torch.where(best.unmet < rounding(system), 1, _PATIENCE)
        working = (
            working
            & ((left > enough) | (closing & (left > 0)))
            & (misses < patience)
            & peak(value).isfinite()
        )
        if index >= _MOST_STEPS_IF_SIMPLE:
            working = working & (closing | (misses == 0))
        if index == most or not working.any():
            break
        if index:
            shift = torch.where(left > 1e-3 * last, shift * 1e-3, shift).clamp(min=_LEAST_SHIFT)
        guess = held if held is not None and not index else _held(system, z, value, scale)
        new = _step(system, z, value, matrix, scale, guess, shift)
        unit = scale.sizes if unit is None else unit
        move = (new - z) * unknowns.is_decision
        length = peak(ratio(move, torch.maximum(unit, scale.sizes)))
        far = peak(ratio(move, unknowns.members.peak(scale.sizes))) > reach
        working = working & peak(new).isfinite() & ~far
        closing = (length < 0.95 * stride) & (length > 0.3 * stride) & (length > 1e3 * system.eps)
        z, stride, last = torch.where(working, new, z), length, left
        if not working.any():
            break
    return best
