"""Checks second derivatives, for code whose graph does not vouch for them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._mcp.mcp import MCP
from .._runtime.limits import is_out_of_memory
from .._runtime.vectors import finite, inf_norm, positive_or


@dataclass(frozen=True)
class AgreementSettings:
    # A slope and a secant differ if they do by this share.
    tolerance: float = 0.02
    # The first chord is this share of the way between two points. The second is as short as
    # rounding allows.
    long_chord: float = 0.1
    # The map's values may be off by so many roundings, and its slopes by this share of their terms.
    roundings: float = 50
    slope_error: float = 1e-5


SETTINGS = AgreementSettings()


def generic_points(mcp: MCP) -> list[Tensor]:
    """Two points of the domains near the start, where nothing is special."""
    placement = mcp.placement
    start = mcp.embed(placement.start)
    moves = (placement.random((2, 1, mcp.size), "generic").to(start) + 2) / 10
    sizes = positive_or(mcp.unknowns.members.inf_norm(start), 1.0)
    points = placement.project((start + sizes * moves)[..., : mcp.layout.size].to(placement.like))
    others = moves / 2 * ~mcp.unknowns.is_decision
    embedded = (mcp.embed(x, central=True) + extra for x, extra in zip(points, others, strict=True))
    return [mcp.inside(z.clamp(mcp.lower, mcp.upper))[0] for z in embedded]


def products_agree(found: Tensor, expected: Tensor) -> bool:
    """Row by row, where `expected` is finite."""
    sizes = finite(expected).abs()
    allowed = SETTINGS.tolerance * sizes + SETTINGS.slope_error * inf_norm(sizes)
    return not ((found - expected).abs() > allowed).any()


def autograd_agrees(mcp: MCP) -> bool:
    """Whether second derivatives exist, and match the change of the map along a chord.

    One short chord that agrees is enough, since a kink or rounding can spoil the others.
    """
    first, second = generic_points(mcp)
    middle = (first + second) / 2
    # Where kinks move with the samples, a secant sees them and a slope does not.
    chord = (second - first) * (not mcp.has_rounded_kinks)
    eps = mcp.placement.eps
    try:
        derivative = mcp.derivative(middle)
        mixed = mcp.placement.random((3, 1, mcp.size), "terms") * (middle.abs() + chord.abs())
        pushed = derivative.push(torch.cat([chord[None], mixed]))
        derivative.pull(torch.stack([chord, chord]))
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        return False
    slope = pushed[0]
    terms = pushed[1:].abs().sum(0)
    wrong = torch.ones_like(slope, dtype=torch.bool)
    for width in (SETTINGS.long_chord, 10 * eps**0.5):
        ahead = mcp.map(middle + width * chord)
        secant = (ahead - mcp.map(middle - width * chord)) / (2 * width)
        allowed = SETTINGS.tolerance * (secant.abs() + slope.abs()) + SETTINGS.slope_error * terms
        rounding = SETTINGS.roundings * eps * (ahead.abs() + terms) / width
        wrong &= (secant - slope).abs() > allowed + rounding
        if not wrong.any():
            return True
    return False
