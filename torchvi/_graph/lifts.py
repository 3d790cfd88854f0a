"""The smooth stand-ins for each primitive kink: with weights, as an epigraph, or rounded.

A lift adds unknowns, and a row of the complementarity problem for each. Together they meet the kink
exactly. Its `apply` gets the kink's arguments and then the unknowns, and returns the kink's value
and then the rows. Its `start` gives, for each unknown, the value that reproduces the kink and one
that lies well inside its bounds.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Role(IntEnum):
    """What an added unknown's row is."""

    VARIABLE = 0  # the Lagrangian's slope in it
    MULTIPLIER = 1  # −g, for a constraint g ≤ 0 that joins the Lagrangian; `apply` returns g
    WEIGHT = 2  # what `apply` returns; it lies between 0 and 1
    LEVEL = 3  # what `apply` returns


class Unknown(NamedTuple):
    role: Role
    lower: float = -math.inf
    upper: float = math.inf
    by_piece: bool = False  # whether it has a last axis over the pieces of a `top` or a `length`


def _finite(value: Tensor) -> Tensor:
    return torch.where(value.isfinite(), value, 0.0)


@dataclass(frozen=True)
class Lift:
    # A piece can be infinite, as a bound of clamp can. Its weight is then 0, and 0·∞ must be too.
    has_infinities: bool = False

    def unknowns(self, *args: Any) -> list[Unknown]:
        return [Unknown(Role.WEIGHT, 0, 1)]

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def _mixed(self, weight: Tensor, a: Tensor, b: Tensor) -> Tensor:
        if self.has_infinities:
            return weight * _finite(a) + (1 - weight) * _finite(b)
        return weight * a + (1 - weight) * b


def _weight_start(gap: Tensor) -> tuple[Tensor, Tensor]:
    return (1 + gap.sign()) / 2, torch.full_like(gap, 0.5)


class WeightedLarger(Lift):
    """max(a, b) = w·a + (1 − w)·b, with w in [0, 1] complementary to b − a."""

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        a, b, weight = args
        return self._mixed(weight, a, b), b - a

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        return _weight_start(args[0] - args[1])


class WeightedSwitch(Lift):
    """w·a + (1 − w)·b, with w in [0, 1] complementary to −gap."""

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        gap, _, a, b, weight = args
        return weight * _finite(a) + (1 - weight) * _finite(b), -gap.expand_as(weight)

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        return _weight_start(torch.broadcast_tensors(*args)[0])


class WeightedStep(Lift):
    """The weight itself."""

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        gap, _, weight = args
        return weight, -gap

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        return _weight_start(args[0])


def _cut(pieces: Tensor, count: int) -> Tensor:
    """The least of the `count` largest pieces."""
    return pieces.topk(count).values[..., -1]


class WeightedTop(Lift):
    """Σ w_i·p_i, with w_i in [0, 1] complementary to t − p_i, and t such that Σ w = count."""

    def unknowns(self, *args: Any) -> list[Unknown]:
        # With a sum of 1, an upper bound would only repeat the lower ones.
        upper = math.inf if args[1] == 1 else 1
        return [Unknown(Role.WEIGHT, 0, upper, by_piece=True), Unknown(Role.LEVEL)]

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        pieces, count, weights, level = args
        value = (weights * (_finite(pieces) if self.has_infinities else pieces)).sum(-1)
        return value, level[..., None] - pieces, count - weights.sum(-1)

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        pieces, count = args
        level = _cut(pieces, count)
        above = (pieces > level[..., None]).to(pieces.dtype)
        tied = (pieces == level[..., None]).to(pieces.dtype)
        share = (count - above.sum(-1, keepdim=True)) / tied.sum(-1, keepdim=True)
        even = torch.full_like(pieces, count / pieces.shape[-1])
        return above + tied * share, even, level, level


class WeightedLength(Lift):
    """‖v‖ = d·v, with r·d = v, and r ≥ 0 complementary to (1 − ‖d‖²)/2."""

    def unknowns(self, *args: Any) -> list[Unknown]:
        return [Unknown(Role.LEVEL, by_piece=True), Unknown(Role.LEVEL, 0)]

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        vector, direction, size = args
        value = (direction * vector).sum(-1)
        return value, size[..., None] * direction - vector, (1 - direction.square().sum(-1)) / 2

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        size = args[0].norm(dim=-1)
        direction = args[0] / torch.where(size > 0, size, 1.0)[..., None]
        return direction, direction / 2, size, 2 * size


class EpigraphOfLarger(Lift):
    """max(a, b) = b + e, for the least e ≥ 0 with a − b − e ≤ 0."""

    def unknowns(self, *args: Any) -> list[Unknown]:
        return [Unknown(Role.VARIABLE, 0), Unknown(Role.MULTIPLIER, 0)]

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        a, b, excess, _ = args
        return b + excess, a - b - excess

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        excess = (args[0] - args[1]).clamp(min=0)
        return excess, excess, torch.zeros_like(excess), torch.zeros_like(excess)


class EpigraphOfMax(Lift):
    """max_i p_i = the least t with p_i − t ≤ 0."""

    def unknowns(self, *args: Any) -> list[Unknown]:
        return [Unknown(Role.VARIABLE), Unknown(Role.MULTIPLIER, 0, by_piece=True)]

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        pieces, _, level, _ = args
        return level, pieces - level[..., None]

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        level = args[0].amax(-1)
        return level, level, torch.zeros_like(args[0]), torch.zeros_like(args[0])


class EpigraphOfTop(Lift):
    """The sum of the k largest p_i = the least k·t + Σ e_i, with e_i ≥ 0 and p_i − t − e_i ≤ 0."""

    def unknowns(self, *args: Any) -> list[Unknown]:
        excess = Unknown(Role.VARIABLE, 0, by_piece=True)
        return [Unknown(Role.VARIABLE), excess, Unknown(Role.MULTIPLIER, 0, by_piece=True)]

    def apply(self, *args: Any) -> tuple[Tensor, ...]:
        pieces, count, level, excess, _ = args
        return count * level + excess.sum(-1), pieces - level[..., None] - excess

    def start(self, *args: Any) -> tuple[Tensor, ...]:
        level = _cut(*args)
        excess = (args[0] - level[..., None]).clamp(min=0)
        return level, level, excess, excess, torch.zeros_like(excess), torch.zeros_like(excess)
