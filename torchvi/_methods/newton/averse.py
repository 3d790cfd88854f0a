"""The first interior iterate for risk-averse players, whose weights on the scenarios are unknowns.

A weight's row is a scenario's whole cost, which would spoil the units of the rest. So those come
from the risk-neutral game, and the weights then get a barrier of their own.
"""

import torch
from torch import Tensor

from ..._linear.system import System
from . import interior, start
from .directions import Iterate
from .settings import START


def begin(system: System, z: Tensor) -> Iterate:
    unknowns = system.unknowns
    is_share = unknowns.of_risk & unknowns.is_weight
    is_level = unknowns.of_risk & ~unknowns.is_weight
    even = (z * is_share)[0]
    neutral = system.with_bounds(
        even.where(unknowns.of_risk, system.lower), even.where(unknowns.of_risk, system.upper)
    )
    iterate = start.begin(neutral, neutral.clamp(z))
    everyone = torch.ones_like(iterate.damping, dtype=torch.bool)
    z, gaps, duals, rows, columns, damping = interior.step(neutral, iterate, everyone).iterate
    if len(gaps) < len(system.bounds.signs):
        gaps = torch.cat([gaps, torch.ones_like(gaps)])
        duals = torch.cat([duals, torch.zeros_like(duals)])
    z = torch.where(is_level, system.mcp.embed(system.mcp.point(z)), z)
    value, matrix = system.linearize(z)

    # What a product of 1 is worth in the costs' units, in the geometric mean.
    worth = (columns / rows / system.mcp.likelihood).log().where(unknowns.is_decision, torch.nan)
    bounds_in_each = 1 + neutral.bounds.total / system.problem.scenarios
    softness = START.risk_softness * bounds_in_each * worth.nanmean(-1, keepdim=True).exp()
    # The level enters a share's row by a factor, which may be the scenario's probability.
    caps = matrix.magnitudes(is_level * torch.ones_like(z))
    mean_cap = caps.where(is_share, 0.0).sum(-1, keepdim=True) / is_share.sum()
    rows = (mean_cap / caps / softness).where(is_share, rows)
    columns = columns.masked_fill(is_share, 1.0)
    columns = (1 / matrix.magnitudes(rows * is_share, transposed=True)).where(is_level, columns)
    rows = (1 / matrix.magnitudes(columns * is_share)).where(is_level, rows)

    # μ must be no less than the shares' own pull.
    mu = neutral.bounds.mean_product(gaps, duals)
    pull = (rows * value * z * is_share).abs().sum(-1, keepdim=True) / is_share.sum()
    raised = mu.maximum(pull)
    duals = duals * (raised / mu).nan_to_num(1.0, 1.0)
    room = system.bounds.gaps(z)
    gaps = room.where(is_share, gaps)
    duals = (system.bounds.present * raised / room).where(is_share, duals)
    return Iterate(z, gaps, duals, rows, columns, damping)
