"""The map of the smoothed costs, from their values alone. It sees jumps, which autograd cannot.

The gradient of a cost's mean over a ball or cube is the mean, over its surface, of the cost times
the outward normal, times the surface over the volume. Opposite points share a sample.
"""

import torch
from torch import Tensor

from .._noise.draws import Draws
from .._noise.smoothing import Smoothing
from .oracle import Oracle
from .space import own_domains


class ValuesOracle(Oracle):
    """An `automatic` radius is set by the method, and its perturbations keep to the domains."""

    radius: Tensor

    def __init__(self, plain: Oracle, smoothing: Smoothing, automatic: bool) -> None:
        room = max(1, plain.room // 2)
        super().__init__(
            plain.formulation, plain.caller, plain.space, plain.radius, room, plain.work
        )
        self._smoothing = smoothing
        self.automatic = automatic
        self._domains = own_domains(plain.space.layout)

    def costs(
        self, x: Tensor, draws: Draws, others: Tensor | None = None, *, regularized: bool = False
    ) -> dict[str, Tensor]:
        used = (*draws[:-1], 0 * draws[-1]) if self.automatic else draws
        return super().costs(x, used, others, regularized=regularized)

    def one_sample(self, x: Tensor, sample: Draws, *, guard: bool = True) -> Tensor:
        return self(x, tuple(leaf[None] for leaf in sample))

    def _moved(self, x: Tensor, shifts: Tensor) -> Tensor:
        point = torch.addcmul(x.unsqueeze(-3), shifts, self.radius)
        cut = self._layout.decisions
        if not self.automatic:
            return point
        return torch.cat([self._domains._project(point[..., :cut]), point[..., cut:]], -1)

    def _map(
        self,
        x: Tensor,
        others: Tensor | None,
        draws: Draws,
        stacked: bool = True,
        guard: bool = True,
    ) -> Tensor:
        layout = self._layout
        others = x if others is None else others
        shifts = self.caller.perturbations(draws[-1]).to(x.dtype)
        faces = {
            b.name: self._smoothing._surface(shifts[..., b.span].unflatten(-1, (b.members, -1)))
            for b in layout.players
        }
        out = layout.padded(torch.cat([point.flatten(-2) for point, _ in faces.values()], -1))
        ends = torch.stack([self._moved(x, out), self._moved(x, -out)])
        rivals = self._moved(others, shifts).expand_as(ends)
        own, rest = (v.reshape(-1, *v.shape[-3:]) for v in (ends, rivals))
        with torch.no_grad():
            costs = self._on_all(self._joined_costs, own, rest, draws[:-1], True)
        ahead, behind = costs.reshape(*ends.shape[:-1], -1)
        changes = ((ahead - behind) / 2).split([block.members for block in self._blocks], -1)
        value = torch.zeros_like(x)
        for block, change in zip(self._blocks, changes, strict=True):
            slope = (change[..., None] * faces[block.name][1]).mean(-4).flatten(-2)
            value[..., block.span] = slope * block.size / self.radius[..., block.span]
        if layout.prices:
            value = value + self._priced_slopes(x, others, draws)
        return self.space.local(self._regularized(value, x, draws, stacked))
