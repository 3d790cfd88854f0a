"""Each unknown's size and each row's terms at a point. They make every test free of units."""

from typing import NamedTuple

import torch
from torch import Tensor

from .matrix import Matrix, largest
from .system import System

# An unknown near zero counts as this share of its peers, since their rounding reaches it.
FLOOR = 1e-4
# Data that are rounded can contradict each other by this share of the rounding in the peers.
_SHARED = 0.1
# In a steep row an unknown's size is within this multiple of its distance to a bound, and rounding
# excuses no more than this share of that distance.
_NEAR_BOUND, _OF_GAP = 1e3, 1e-2


class Gauge(NamedTuple):
    natural: Tensor  # the size at which an unknown starts to matter in some row; 0 if unknown
    sizes: Tensor
    terms: Tensor  # |J|·sizes
    excuse: Tensor  # the terms whose rounding can explain a residual: not a slope that is `steep`
    steep: Tensor


def peak(values: Tensor) -> Tensor:
    """Each run's largest magnitude, (runs, 1), with NaN counted as infinite."""
    return largest(values).nan_to_num(torch.inf, torch.inf)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """a / b, where nothing over nothing is 0."""
    return torch.where(a == 0, 0.0, a / b)


def gauge(system: System, z: Tensor, value: Tensor, matrix: Matrix) -> Gauge:
    """The polish and the certificate ask about one linearization, and so share the answer."""
    known = system.gauged
    if known is None or known[0] is not value or known[1] is not matrix:
        system.gauged = None
        known = system.gauged = value, matrix, _measured(system, z, value, matrix)
    return known[2]  # type: ignore[no-any-return]


def _measured(system: System, z: Tensor, value: Tensor, matrix: Matrix) -> Gauge:
    unknowns, ones = system.flat.unknowns, torch.ones_like(z)
    units = ones if matrix.iterative else matrix.units(z)
    members = unknowns.members
    peers = torch.minimum(members.peak(z), units * members.peak(z / units))
    peers = torch.where(unknowns.is_weight, 1.0, peers)
    of_peers = matrix.magnitudes(peers)
    rows = of_peers + value.abs().nan_to_num(0.0, 0.0)
    natural = 1 / matrix.magnitudes(torch.where(rows > 0, 1 / rows, 0.0), transposed=True)
    natural = torch.minimum(natural.nan_to_num(0.0, 0.0), system.upper - system.lower)
    floor = FLOOR * torch.maximum(peers, natural)
    sizes = z.abs() + floor
    gap = torch.minimum(z - system.lower, system.upper - z)
    steep = _steep(system, z, value, matrix, floor * (gap < floor) * unknowns.is_decision)
    terms = matrix.magnitudes(sizes)
    excuse = terms + _SHARED * of_peers
    if steep.any():
        reach = _OF_GAP / rounding(system) * gap
        close = matrix.magnitudes(torch.minimum(z.abs() + _NEAR_BOUND * gap, reach).minimum(sizes))
        excuse = torch.where(steep, close, excuse)
    return Gauge(natural, sizes, terms, excuse, steep)


def _steep(system: System, z: Tensor, value: Tensor, matrix: Matrix, moves: Tensor) -> Tensor:
    """The rows whose slope does not last, as a logarithm's does not, on leaving the bounds."""
    if system.is_model or not moves.any():
        return torch.zeros_like(z, dtype=torch.bool)
    inwards = torch.where(z - system.lower < system.upper - z, 1, -1) * (system.signs + 3) / 4
    move = system.flat.within_rows((z + moves * inwards).clamp(system.lower, system.upper)) - z
    change, expected = system.value(z + move) - value, matrix.magnitudes(move.abs())
    missed = (change - matrix.times(move)).abs() - 8 * system.eps * matrix.magnitudes(z.abs())
    return (missed > 0.1 * expected + 8 * system.eps * value.abs()) & (change.abs() < expected)


def unbalanced(system: System, z: Tensor, value: Tensor) -> Tensor:
    """The part of the map that no bound holds. It is zero exactly at a solution."""
    held = ((z <= system.lower) & (value > 0)) | ((z >= system.upper) & (value < 0))
    return torch.where(held, 0.0, value)


def loose(system: System, z: Tensor) -> Tensor:
    """The unknowns that are off their bounds."""
    return (z > system.lower) & (z < system.upper)


def unmet(system: System, z: Tensor, value: Tensor, scale: Gauge) -> Tensor:
    """The largest residual as a share of its row's terms, (runs, 1)."""
    return peak(ratio(unbalanced(system, z, value), scale.excuse + value.abs()))


def rounding(system: System) -> float:
    """A residual that is this share of its row's terms cannot be told from zero."""
    return 3e-14 if system.eps < 1e-10 else 5e-7


def scalings(matrix: Matrix, scale: Gauge, value: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Scales for the rows and columns of the `free` unknowns. Those of the others are zero."""
    columns = torch.where(scale.sizes > 0, scale.sizes, 1.0)
    rows = (scale.terms if scale.sizes.all() else matrix.magnitudes(columns)) + value.abs()
    return free / torch.where(rows > 0, rows, 1.0), free * columns
