"""DASA's constants for a user's closure."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._runtime.constant import exact
from . import _base, _flat
from ._base import Closure, ProjectedOptimizer
from ._constants import Request, smoothed_lipschitz
from ._estimator import Estimates, estimate, scattered_values
from ._replay import Generators
from ._sampled_map import SETTINGS, NotFinite, NotStronglyMonotone
from ._schedules import Theorem


class ClosureMap:
    """The gradients that a closure fills, as a map on all the groups' parameters."""

    def __init__(self, players: ProjectedOptimizer, closure: Closure) -> None:
        self._players = players
        self._closure = closure
        self._calls = 0
        self._groups = players.param_groups
        self._tensors = [tensor for group in self._groups for tensor in group["params"]]
        self._points = [_flat.point(group).detach() for group in self._groups]
        self._generators = Generators(closure, (tensor.device for tensor in self._tensors))
        self._probes = torch.Generator().manual_seed(0)
        self.sizes = [len(point) for point in self._points]
        self.eps = max(torch.finfo(tensor.dtype).eps for tensor in self._tensors)
        self.start = self._joined(self._points)
        self._moves = torch.ones_like(self.start, dtype=torch.bool)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Inside, the map may be sampled. Parameters, gradients and generators then come back."""
        values = [tensor.detach().clone() for tensor in self._tensors]
        gradients = [tensor.grad for tensor in self._tensors]
        states = self._generators.states()
        with torch.no_grad():
            try:
                self.start = self.project(self.start)
                self._moves = self._with_gradients()
                yield
            finally:
                self._generators.rewind(states)
                for tensor, value, gradient in zip(self._tensors, values, gradients, strict=True):
                    tensor.copy_(value)
                    tensor.grad = gradient

    def _with_gradients(self) -> Tensor:
        """Which coordinates get gradients. Frozen and unused tensors are no part of the game."""
        filled: set[Tensor] = set()
        for _ in range(SETTINGS.samples):
            self._evaluate(self.start)
            filled |= {tensor for tensor in self._tensors if tensor.grad is not None}
            if len(filled) == len(self._tensors):
                break
        if not filled:
            raise ValueError(_base.NO_GRADIENTS)
        marks = []
        for index, group in enumerate(self._groups):
            tensors = group["params"]
            if filled.isdisjoint(tensors) and any(tensor.requires_grad for tensor in tensors):
                raise ValueError(
                    f"the closure left no gradients for player {_flat.name(group, index)}; "
                    "it must fill those of every player, as optim.backward does"
                )
            for tensor, size in zip(tensors, _flat.sizes(group), strict=True):
                marks.append(self._moves.new_full((size,), tensor in filled))
        return torch.cat(marks)

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([part.to(self._points[0].device) for part in parts])

    def _by_group(self, point: Tensor) -> Iterator[tuple[_flat.Group, Tensor]]:
        for group, like, part in zip(
            self._groups, self._points, point.split(self.sizes), strict=True
        ):
            yield group, part.to(like)

    def _evaluate(self, point: Tensor) -> Tensor:
        for group, part in self._by_group(point):
            _flat.assign(group, part)
        self._players.zero_grad()
        self._calls += 1
        try:
            self._players._call(self._closure, self._players._shifts())
        except StopIteration as error:
            raise ValueError(
                f"the closure's data ran out at call {self._calls}, and measuring takes up to some "
                "thousands; let it go round the data again, as itertools.cycle does"
            ) from error
        return self._joined([_flat.gradient(group) for group in self._groups])

    def sample(self, points: Tensor) -> Tensor:
        states = self._generators.states() if len(points) > 1 else []
        values = [self._evaluate(points[0])]
        for point in points[1:]:
            self._generators.rewind(states)
            values.append(self._evaluate(point))
        return torch.stack(values)

    def project(self, point: Tensor) -> Tensor:
        point = torch.where(self._moves, point, self.start)
        return self._joined([_flat.project(*pair) for pair in self._by_group(point)])

    def direction(self) -> Tensor:
        numbers = torch.empty(len(self.start), dtype=torch.float32, device="cpu")
        return numbers.uniform_(-1, 1, generator=self._probes).to(self.start) * self._moves


def calibrate(
    players: ProjectedOptimizer, closure: Closure, request: Request, bounds: Any
) -> tuple[Theorem, float]:
    """The constants, and the noise that was measured."""
    game = ClosureMap(players, closure)
    schemes = [group["smoothing"] for group in players.param_groups]
    with game.borrowed():
        try:
            found, center = estimate(game)
        except NotFinite as error:
            raise ValueError(
                f"the closure's gradients are NaN or infinite {error}, so no constants can be "
                "measured; check its samples, and that the costs are defined on the whole domain "
                "and within the radius of any smoothing"
            ) from None
        if "eta" not in request.given and found.eta <= 0:
            raise NotStronglyMonotone(_why_no_eta(found))
        # The propositions are for one scheme, common to all the players.
        if schemes[0] and len(set(map(type, schemes))) == 1 and "lipschitz" not in request.given:
            if bounds is None:
                parts = scattered_values(game, center).split(game.sizes, 1)
                bounds = [float(part.norm(dim=1).max()) for part in parts]
            radii = exact([scheme.radius for scheme in schemes])
            lipschitz, _ = smoothed_lipschitz(schemes[0], bounds, game.sizes, radii)
            found = found._replace(lipschitz=lipschitz)
    diameter = math.hypot(*map(_flat.diameter, players.param_groups))
    return request.theorem(found, diameter), found.noise


def _why_no_eta(found: Estimates) -> str:
    if found.is_hidden:
        return (
            "the closure's noise hides any slope of its gradients, so eta cannot be told from 0. "
            "If the map is strongly monotone, use larger batches or pass eta=; if not, use Annealed"
        )
    if not found.lipschitz:
        return (
            "the closure's gradients are zero or constant: they do not change with the parameters "
            "within the domain, so the map is not strongly monotone. The closure must compute the "
            "losses anew at each call; for linear costs, add a regularization or use Annealed"
        )
    kind = "is not monotone" if found.eta else "is flat or only rotates"
    return (
        f"DASA needs a strongly monotone map, but this one {kind}: its least slope is "
        f"{found.eta:.2g}, with lipschitz {found.lipschitz:.2g}. Check the losses' signs, add a "
        "regularization, use Extragradient or Annealed, or pass eta= if you know it"
    )
