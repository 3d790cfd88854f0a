"""Who plays: one decision maker, or many of one form."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.constant import exact
from .._sets import Box, ConvexSet, Domain, as_set
from .._sets.intersection import Intersection
from .modules import weights_of

Shape = int | Sequence[int]


class Participant:
    """What a Player and a Population have in common: a Player is one member, unstacked."""

    price_taking = False

    def __init__(
        self, cost: Callable[..., Any], domain: Domain, count: int | None, shape: Shape, start: Any
    ) -> None:
        if not callable(cost):
            raise TypeError(f"a cost must be a function, got {cost!r}")
        sides = shape if isinstance(shape, Sequence) else (shape,)
        self.shape = torch.Size([checks.count("each side of shape", side) for side in sides])
        self._module = start if isinstance(start, torch.nn.Module) else None
        frozen = None
        if self._module is not None:
            start, frozen = weights_of(self._module)
            self.shape = self.shape or start.shape
        self.cost, self.domain, self.start = cost, domain, start
        self._members = count or 1
        first = exact(0.0 if start is None else start, "start")
        if count is None and not self.shape:
            self.shape = first.shape
        self._full_shape = self.shape if count is None else torch.Size([count, *self.shape])
        self._start = fit_start(first, self._full_shape, "start")
        self._set = self._given_set = as_set(domain)._bind(self._members, self.shape)
        self._is_frozen = frozen is not None and bool(frozen.all())
        if frozen is not None and frozen.any():
            self._set = _pinned(self._set, first, frozen)

    def _cost(self, name: str, own: Tensor, x: dict[str, Tensor], xi: Any) -> Any:
        raise NotImplementedError


class Player(Participant):
    """One decision maker, who minimises `cost(x, xi)` over its own entry of `x`.

    `x` maps every player's name to its decision, and `xi` is one sample of the noise, or None.
    Without a domain the decision ranges over all reals. The start, 0 by default, is projected
    onto the domain; it also gives the shape when none is passed. A module as the start stands
    for the vector of its weights, of which the frozen ones stay fixed; see `with_weights`.
    """

    def __init__(
        self,
        cost: Callable[[dict[str, Tensor], Any], Tensor],
        domain: Domain = None,
        *,
        shape: Shape = (),
        start: Any = None,
    ) -> None:
        super().__init__(cost, domain, None, shape, start)

    def _cost(self, name: str, own: Tensor, x: dict[str, Tensor], xi: Any) -> Any:
        return self.cost(type(x)(x, **{name: own}), xi)


class Population(Participant):
    """`count` players of one form, stacked along the first axis and served by one backward pass.

    `cost(own, x, xi)` returns `count` costs. Row i is differentiated through `own[i]` alone and
    `x[name]` is a constant, so a member sees the total as `own + (x[name].sum(0) - x[name])`.
    With `price_taking=True` members ignore their own effect, and may use `x[name].sum(0)`.
    """

    def __init__(
        self,
        cost: Callable[[Tensor, dict[str, Tensor], Any], Tensor],
        domain: Domain = None,
        *,
        count: int,
        shape: Shape = (),
        start: Any = None,
        price_taking: bool = False,
    ) -> None:
        self.count = checks.count("count", count)
        self.price_taking = price_taking
        super().__init__(cost, domain, self.count, shape, start)

    def _cost(self, name: str, own: Tensor, x: dict[str, Tensor], xi: Any) -> Any:
        return self.cost(own, type(x)(x), xi)


class Map(Participant):
    """A variational inequality as a price taker: the gradient of own·F(x) in `own` is F(x)."""

    price_taking = True

    def _cost(self, name: str, own: Tensor, x: dict[str, Tensor], xi: Any) -> Any:
        value = self.cost(x[name], xi)
        if not isinstance(value, Tensor) or value.shape != own.shape:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"the map must return a tensor of shape {tuple(own.shape)}, got {got}")
        return (own * value).sum()


def _pinned(domain: ConvexSet, weights: Tensor, frozen: Tensor) -> ConvexSet:
    """Frozen weights stay as they are, even outside a box that clips the others."""
    lower, upper = domain._bounds() if isinstance(domain, Box) else Box()._bounds()
    pins = Box(torch.where(frozen, weights, lower), torch.where(frozen, weights, upper))
    return pins if isinstance(domain, Box) else Intersection(domain, pins)


def fit_start(start: Tensor, shape: torch.Size, label: str) -> Tensor:
    if not start.isfinite().all():
        raise ValueError(f"{label} must be finite, got {start}")
    try:
        return start.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{label} has shape {tuple(start.shape)}, which does not fit {tuple(shape)}"
        ) from None
