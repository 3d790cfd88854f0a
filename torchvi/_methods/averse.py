"""The first interior iterate for risk-averse players, whose weights on the scenarios are unknowns.

A weight's row is a scenario's whole cost, which would spoil the units of the rest. So those come
from the risk-neutral game, and the weights then get a barrier of their own.
"""

import torch
from torch import Tensor

from .._linear.system import System
from . import interior
from .interior import Iterate

# On the path, a scenario's cost is off by μ for each of its bounds. A weight's barrier is this
# multiple of that. With much less, the weights follow an order that is not yet known; with much
# more, they move only when the rest has settled.
_SOFTNESS = 0.3


def begin(system: System, z: Tensor) -> Iterate:
    neutral, unknowns = system.risk_neutral(), system.flat.unknowns
    iterate = interior.begin(neutral, z.clamp(neutral.lower, neutral.upper))
    everyone = torch.ones_like(iterate.damping, dtype=torch.bool)
    z, gaps, duals, rows, columns, damping = interior.step(neutral, iterate, everyone).iterate
    signs, share = system.sides.signs, unknowns.of_risk & unknowns.is_weight
    level = unknowns.of_risk & ~share
    if len(gaps) < len(signs):
        gaps, duals = torch.cat([gaps, torch.ones_like(gaps)]), torch.cat([duals, 0 * duals])
    z = torch.where(level, system.flat.embed(system.flat.point(z)), z)
    value, matrix = system.linearize(z)

    # What a product of 1 is worth in the costs' units.
    worth = (columns / rows / system.likelihood).log().where(unknowns.is_decision, torch.nan)
    bounds = 1 + neutral.sides.bounds / system.flat.problem.scenarios
    softness = _SOFTNESS * bounds * worth.nanmean(-1, keepdim=True).exp()
    # The level enters a weight's row by a factor, which may be the scenario's probability.
    caps = matrix.magnitudes(level * torch.ones_like(z))
    even = caps.where(share, 0.0).sum(-1, keepdim=True) / share.sum()
    rows, columns = (even / caps / softness).where(share, rows), columns.masked_fill(share, 1.0)
    columns = (1 / matrix.magnitudes(rows * share, transposed=True)).where(level, columns)
    rows = (1 / matrix.magnitudes(columns * share)).where(level, rows)

    mu = neutral.sides.mean_product(gaps, duals)
    pull = (rows * value * z * share).abs().sum(-1, keepdim=True) / share.sum()
    least = mu.maximum(pull)
    duals, mu = duals * (least / mu).nan_to_num(1.0, 1.0), least
    room = system.sides.gaps(z)
    gaps, duals = room.where(share, gaps), (signs.abs() * mu / room).where(share, duals)
    return Iterate(z, gaps, duals, rows, columns, damping)
