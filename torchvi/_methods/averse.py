"""Interior steps for risk-averse players, whose weights on the scenarios are unknowns too.

Far from the solution every step would reorder the scenarios, and so be short. Hence the weights are
held at the true probabilities at first, and then released under a barrier that keeps them soft.
"""

import torch
from torch import Tensor

from .._linear.system import System
from . import interior
from .interior import Iterate
from .rungs import Interior, Patience, Trial

_RELEASED_AT = 1e-2
# On the path, a scenario's cost is off by μ for each of its bounds. A weight's barrier must be so
# many times that, or it would follow an order that is not yet known.
_SOFTNESS = 3


class Averse(Interior):
    """All the runs are released together."""

    SAVED = (*Interior.SAVED, "released", "waiting")

    def __init__(self, system: System) -> None:
        super().__init__(system, model=True)
        self.released, self.waiting = False, system.lower

    def begin(self, z: Tensor) -> None:
        self.waiting = torch.zeros_like(z[:, :1], dtype=torch.bool)
        super().begin(z)

    def _build(self) -> None:
        self._model = self._modelled(self.system if self.released else self.system.risk_neutral())

    def step(self, working: Tensor, most: int) -> Trial:
        if not self.released and (self.waiting | ~working).all():
            self.iterate = _released(self.system, Iterate(**self.iterate))._asdict()
            self.released, self.patience = True, Patience()
            self._build()
        if self.released:
            return super().step(working, most)
        moving = working & ~self.waiting
        progress, over = self._advanced(moving)
        self.waiting = self.waiting | (progress.accuracy < _RELEASED_AT)
        # Without its aversion, a player may have no best decision.
        over = over & ~self.waiting
        return Trial(progress.iterate.z, torch.zeros_like(over), over, progress.length)


def _released(system: System, iterate: Iterate) -> Iterate:
    z, gaps, duals, rows, columns, damping = iterate
    flat, signs = system.flat, interior.sides(system)[0]
    share = flat.unknowns.of_risk & flat.unknowns.is_weight
    level, others = flat.unknowns.of_risk & ~share, signs * ~share
    mu = interior.mean_product(others, gaps, duals)
    z = torch.where(level, flat.embed(flat.point(z)), z)
    softness = _SOFTNESS * (1 + (others != 0).sum() / flat.problem.scenarios)
    rows, columns = torch.where(share, 1 / softness.to(z), rows), torch.where(share, 1.0, columns)
    value, matrix = system.linearize(z)
    columns = torch.where(level, 1 / matrix.magnitudes(rows * share, transposed=True), columns)
    rows = torch.where(level, 1 / matrix.magnitudes(columns * share), rows)
    mu = torch.where(mu > 0, mu, (rows * value * share).abs().sum(-1, keepdim=True) / share.sum())
    room = torch.where(signs != 0, torch.stack([z - system.lower, system.upper - z]), 1.0)
    gaps, duals = torch.where(share, room, gaps), torch.where(share, signs.abs() * mu / room, duals)
    return Iterate(z, gaps, duals, rows, columns, damping)
