"""The map of a game from losses: one forward pass, and a backward pass for each player."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._noise.draws import Draws
from .oracle import Oracle


class LossesOracle(Oracle):
    """Where players move alone, each needs a forward pass of its own, as in any other game."""

    def _map(
        self,
        x: Tensor,
        others: Tensor | None,
        draws: Draws,
        stacked: bool = True,
        guard: bool = True,
    ) -> Tensor:
        if others is not None or not self.space.size:
            return super()._map(x, others, draws, stacked, guard)
        with torch.no_grad():
            value = self._evaluate(self._gradients, x, x, draws, stacked)
        value = value.squeeze(-3) if draws else value
        if self._layout.prices:
            value += self._priced_slopes(x, x, draws)
        return self.space.local(self._where_fixed(value))

    def _gradients(self, point: Tensor, _: Tensor, *noise: Tensor) -> Tensor:
        x = self._layout.split(point.detach())
        x = {name: vector.requires_grad_() for name, vector in x.items()}
        slopes: dict[str, Tensor] = {}
        # A checkpointed module runs again in the backward pass, and needs the same weights.
        with self._losses_at(x, noise) as losses:
            for name, loss in losses.items():
                slopes[name] = _slope(loss, x[name], is_last=len(slopes) + 1 == len(losses))
        parts = [
            slopes[block.name] if block.name in slopes else torch.zeros_like(point[block.span])
            for block in self._layout.blocks
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _point_costs(
        self, own: Tensor, others: Tensor, noise: Draws, regularized: bool
    ) -> list[Tensor]:
        if not _are_one_point(own, others):
            return super()._point_costs(own, others, noise, regularized)
        with self._losses_at(self._layout.split(own), noise) as losses:
            return list(losses.values())

    @contextmanager
    def _losses_at(self, x: dict[str, Tensor], noise: Draws) -> Iterator[dict[str, Tensor]]:
        """Gives those of this rank's players."""
        losses = self.game._losses
        assert losses is not None
        with (
            self.caller.calling(x, x, noise) as batch,
            losses.as_modules(self.formulation.named(x)) as called,
        ):
            paid = losses.all_of(called, batch)
            yield {b.name: self.game._measured(b.name, paid[b.name]) for b in self._blocks}


def _slope(loss: Tensor, decision: Tensor, *, is_last: bool) -> Tensor:
    """As a vector. Its first entry is NaN if the loss is, though the gradient be finite."""
    if not loss.requires_grad:
        slope = torch.zeros_like(decision)
    else:
        (slope,) = torch.autograd.grad(
            loss, decision, retain_graph=not is_last, materialize_grads=True
        )
    slope = slope.detach().contiguous().view(-1)
    slope[:1] += 0 * loss.detach().view(1)
    return slope


def _are_one_point(own: Tensor, others: Tensor) -> bool:
    """Whether only their values are wanted, and those are the same in memory."""
    return not own.requires_grad and not own.is_meta and own.data_ptr() == others.data_ptr()
