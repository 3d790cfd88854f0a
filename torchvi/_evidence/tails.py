"""Tells a map that is zero from one that has only faded to zero, as exp(−x) does at 800.

Where a true zero ends, the map rises from nothing, or jumps. Where a tail ends, it steps to the
least number that the arithmetic has, and stays there for a while.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._linear.system import Local
from .._runtime.vectors import inf_norm, positive_or


@dataclass(frozen=True)
class TailSettings:
    # The edge of the zero is sought towards 0, the start, and this multiple of the point...
    opposite: float = -1e3
    # ...from the first of these shares of the way back at which the map shows...
    before_end: tuple[float, ...] = (0.0, 1e-1, 1e-3, 1e-6, 1e-12)
    # ...by at most so many halvings, down to eps to this power.
    most_halvings: int = 120
    resolution: float = 0.6
    # The map there is faint if it is under so many roundings of the largest that was seen.
    faint: float = 1e3
    # It stays if, this many widths of the last interval further on, it has grown by less than this.
    further: float = 17.0
    growth: float = 4.0


SETTINGS = TailSettings()


def faded(local: Local) -> tuple[Tensor, Tensor]:
    """The runs in which the map has faded, and a point from which the tail was entered."""
    system, z, value, matrix, _ = local
    problem = system.problem
    x = escape = system.mcp.point(z)
    found = torch.zeros_like(x[:, :1], dtype=torch.bool)
    if system.is_affine:
        return found, escape
    is_silent = (value == 0) & (matrix.magnitudes(z.abs()) == 0)
    is_silent &= system.bounds.movable & system.unknowns.is_decision
    if not is_silent.any():
        return found, escape
    for target in (torch.zeros_like(x), problem.start, SETTINGS.opposite * x):
        end = problem.space.project(torch.where(is_silent[:, : x.shape[-1]], target, x))
        if not torch.equal(end, x):
            fades = (
                _fades(local, torch.cat([end.to(z), z[:, x.shape[-1] :]], -1), is_silent) & ~found
            )
            found = found | fades
            escape = torch.where(fades, end, escape)
    return found, escape


def _fades(local: Local, end: Tensor, is_silent: Tensor) -> Tensor:
    system, z = local[:2]

    def pull(point: Tensor) -> Tensor:
        # A bound is the solution if the tail pushes towards it.
        return system.unbalanced(z, system.value(point).nan_to_num(0.0)).abs() * is_silent

    resolution = system.eps**SETTINGS.resolution
    is_silent = is_silent & (pull(z.lerp(end, resolution)) == 0)
    inner = z
    outer = end
    greatest = 0 * z[:, :1]
    # The end may be a true zero, as 0 is of x·exp(−x²), so points before it are tried too.
    for share in SETTINGS.before_end:
        is_blind = (greatest == 0) & is_silent.any(-1, keepdim=True)
        if not is_blind.any():
            break
        outer = torch.where(is_blind, end.lerp(z, share), outer)
        greatest = torch.where(is_blind, inf_norm(pull(outer)), greatest)
    at_edge = greatest
    for _ in range(SETTINGS.most_halvings):
        is_wide = (greatest > 0) & (
            inf_norm(outer - inner) > resolution * inf_norm(outer * (end != z))
        )
        if not is_wide.any():
            break
        middle = (inner + outer) / 2
        seen = inf_norm(pull(middle)) * is_wide
        inner = torch.where(is_wide & (seen == 0), middle, inner)
        outer = torch.where(seen > 0, middle, outer)
        at_edge = positive_or(seen, at_edge)
        greatest = torch.maximum(greatest, seen)
    is_faint = (at_edge > 0) & (at_edge < SETTINGS.faint * system.eps * greatest)
    if not is_faint.any():
        return is_faint
    return is_faint & (
        inf_norm(pull(inner.lerp(outer, SETTINGS.further))) < SETTINGS.growth * at_edge
    )
