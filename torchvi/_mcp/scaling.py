"""Each unknown's size and each row's terms at a point. They make every test free of units.

A row F_i is a sum of terms of about the size Σ_j |J_ij|·size_j. Its residual is judged against
those, since their rounding is what limits it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._runtime.vectors import padded
from .mcp import MCP


@dataclass(frozen=True)
class ScalingSettings:
    # An unknown near zero counts as this share of its peers, since their rounding reaches it.
    floor: float = 1e-4
    # A member has sunk if it is under this share of its reach.
    sunk: float = 0.1
    # Data that were rounded can contradict each other by this share of the rounding in the peers.
    shared_rounding: float = 0.1
    # A residual that is this share of its row's terms cannot be told from zero: about a hundred
    # roundings in float64, and four in float32, which has none to spare.
    rounding: float = 3e-14
    rounding_in_float32: float = 5e-7
    # A row is steep if a move off the bounds misses its linear model by this share of the terms.
    steep_miss: float = 0.1
    # In such a row an unknown's size is within this multiple of its distance to a bound...
    near_bound: float = 1e3
    # ...and rounding explains no more than this share of that distance.
    share_of_gap: float = 1e-2


SETTINGS = ScalingSettings()


class Jacobian(Protocol):
    def times(self, vector: Tensor, *, transposed: bool = False) -> Tensor: ...

    def magnitudes(self, sizes: Tensor, *, transposed: bool = False) -> Tensor:
        """|J|·sizes."""

    def column_units(self, like: Tensor) -> Tensor:
        """The scales of the columns that equilibrate it."""


class Scaling(NamedTuple):
    natural: Tensor  # the size at which an unknown starts to matter in some row; 0 if unknown
    sizes: Tensor
    terms: Tensor  # |J|·sizes
    tolerance_scale: Tensor  # a residual is rounding if it is `rounding_share` of this
    is_steep: Tensor  # the rows whose slope does not last, as a logarithm's does not near 0


def rounding_share(eps: float) -> float:
    """The rounding tolerance of a row is this share of its terms."""
    is_float64 = eps == torch.finfo(torch.float64).eps
    return SETTINGS.rounding if is_float64 else SETTINGS.rounding_in_float32


def scaling_at(
    mcp: MCP,
    z: Tensor,
    value: Tensor,
    jacobian: Jacobian,
    evaluate: Callable[[Tensor], Tensor] | None,
    reach: Tensor | None = None,
) -> Scaling:
    """With peers_j the largest decision of the same member, or multiplier of the same constraint:

        natural_j       = 1 / Σ_i (|J_ij| / (|J|·peers + |F|)_i)
        size_j          = |z_j| + floor·max(peers_j, natural_j)
        terms           = |J|·sizes
        tolerance_scale = terms + shared_rounding·|J|·peers

    In a steep row, the last counts an unknown near its bound by little more than its distance to
    that. `evaluate` gives the map at other points. An affine one needs none.

    A member that has sunk far below its `reach` may still have the rounding of that size, as a
    control has that is added to a state. So |J|·reach is then added to the last.
    """
    unknowns = mcp.unknowns
    members = unknowns.members
    units = jacobian.column_units(z)
    # A member's decisions may be in unlike units, so take the less of both views.
    peers = torch.minimum(members.inf_norm(z), units * members.inf_norm(z / units))
    peers = peers.masked_fill_(unknowns.is_weight, 1.0)
    if unknowns.has_multipliers:
        peers = peers.maximum(_peers_of_multipliers(mcp, z, value, jacobian, units))
    peer_terms = jacobian.magnitudes(peers)
    inverse_terms = _inverse_or_zero(peer_terms + value.abs().nan_to_num_(0.0, 0.0))
    natural = _inverse_or_zero(jacobian.magnitudes(inverse_terms, transposed=True))
    del inverse_terms
    natural = torch.minimum(natural, mcp.upper - mcp.lower)
    floor = SETTINGS.floor * torch.maximum(peers, natural)
    sizes = z.abs().add_(floor)
    terms = jacobian.magnitudes(sizes)
    tolerance_scale = terms.add(peer_terms, alpha=SETTINGS.shared_rounding)
    if reach is not None:
        has_sunk = peers[:, : reach.shape[-1]] < SETTINGS.sunk * reach
        earlier = jacobian.magnitudes(padded(reach * has_sunk, mcp.size))
        tolerance_scale = tolerance_scale.add_(earlier)
    if evaluate is None:
        return Scaling(
            natural, sizes, terms, tolerance_scale, torch.zeros_like(z, dtype=torch.bool)
        )

    gap = torch.minimum(z - mcp.lower, mcp.upper - z)
    moves = floor * ((gap < floor) & unknowns.is_decision)
    is_steep = _steep_rows(mcp, z, value, jacobian, evaluate, moves)
    if is_steep.any():
        reach = SETTINGS.share_of_gap / rounding_share(mcp.placement.eps) * gap
        close = torch.minimum(z.abs() + SETTINGS.near_bound * gap, reach).minimum(sizes)
        tolerance_scale = torch.where(is_steep, jacobian.magnitudes(close), tolerance_scale)
    return Scaling(natural, sizes, terms, tolerance_scale, is_steep)


def _inverse_or_zero(values: Tensor) -> Tensor:
    """In place."""
    return values.reciprocal_().nan_to_num_(0.0, 0.0)


def _peers_of_multipliers(
    mcp: MCP, z: Tensor, value: Tensor, jacobian: Jacobian, units: Tensor
) -> Tensor:
    """The largest in the same constraint, for the multipliers that are not zero.

    Multipliers that are not unique can grow without end, and must not excuse a residual. So a peer
    counts only up to the size at which it would balance the players' largest marginal costs.
    """
    unknowns = mcp.unknowns
    multipliers = z * unknowns.is_multiplier
    alike = unknowns.by_span
    largest = torch.minimum(
        alike.inf_norm(multipliers), units * alike.inf_norm(multipliers / units)
    )
    marginal_costs = (value - jacobian.times(multipliers)).nan_to_num_(0.0, 0.0, 0.0)
    inverse_forces = unknowns.is_decision / unknowns.members.inf_norm(marginal_costs)
    balancing = 1 / jacobian.magnitudes(inverse_forces.nan_to_num_(0.0, 0.0), transposed=True)
    return torch.minimum(largest, balancing.nan_to_num_(0.0, 0.0)).mul_(multipliers != 0)


def _steep_rows(
    mcp: MCP,
    z: Tensor,
    value: Tensor,
    jacobian: Jacobian,
    evaluate: Callable[[Tensor], Tensor],
    moves: Tensor,
) -> Tensor:
    """Those that change by less than their slopes promise, when unknowns leave their bounds."""
    if not moves.any():
        return torch.zeros_like(z, dtype=torch.bool)
    # Unlike lengths keep the moves from cancelling in a row.
    lengths = (mcp.placement.random((1, mcp.size), "steep").sign() + 3) / 4
    inwards = torch.where(z - mcp.lower < mcp.upper - z, lengths, -lengths)
    move = mcp.within_rows((z + moves * inwards).clamp(mcp.lower, mcp.upper)) - z
    change = evaluate(z + move) - value
    promised = jacobian.magnitudes(move.abs())
    rounding = 8 * mcp.placement.eps * (jacobian.magnitudes(z.abs()) + value.abs())
    missed = (change - jacobian.times(move)).abs() - rounding
    return (missed > SETTINGS.steep_miss * promised) & (change.abs() < promised)
