"""A member's variables, with their copies for scenarios and nodes, as one vector."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._model.players import Participant
from .._model.variables import Bound, fit_start
from .._sets import Box, ConvexSet, Product
from .._sets.repeated import Repeated
from .stages import Stages


class Part(NamedTuple):
    """A variable in its member's vector: `copies` of it, from the entry `first` on."""

    key: str | None
    bound: Bound
    first: int
    copies: int

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.copies * self.bound.shape.numel())

    @property
    def is_recourse(self) -> bool:
        return isinstance(self.bound.observes, str)


def parts_of(player: Participant, stages: Stages | None) -> list[Part]:
    """Without stages, every variable is taken once."""
    parts, first = [], 0
    for key, bound in player._variables.items():
        if stages is None or bound.observes is None:
            bound, copies = bound._replace(observes=None), 1
        else:
            copies = (
                stages.nodes[id(bound.observes)][1] if callable(bound.observes) else stages.count
            )
        parts.append(Part(key, bound, first, copies))
        first = parts[-1].span.stop
    return parts


def domain_of(parts: list[Part]) -> ConvexSet:
    factors = [Repeated(p.bound.set, p.copies, p.bound.shape.numel()) for p in parts]
    whole = Product(factors, [part.span.stop - part.first for part in parts])
    if not all(isinstance(part.bound.set, Box) for part in parts):
        return whole
    box = Box(*whole._bounds())
    box._wants_gradient = whole._wants_gradient
    return box


def packed(
    player: Participant,
    parts: list[Part],
    stages: Stages | None,
    values: dict[Any, Tensor],
    label: str,
) -> Tensor:
    """From values that fit (runs or 1, [scenarios,] [members,] *shape), with that first axis."""
    pieces = []
    for part in parts:
        value, shape = values[part.key], (*player._stack, *part.bound.shape)
        observed = player._variables[part.key].observes is not None
        if observed and not stages and value.ndim > len(shape):
            value = value.reshape(-1, *value.shape[value.ndim - len(shape) :])[0]
        each = (stages.count,) if stages and observed else ()
        runs = len(value) if value.ndim > len(each) + len(shape) else 1
        where = label + f"[{part.key!r}]" * (part.key is not None)
        value = fit_start(value, (runs, *each, *shape), where)
        value = value.reshape(runs, -1, player._members, part.bound.shape.numel())
        if stages and callable(part.bound.observes):
            nodes = stages.nodes[id(part.bound.observes)][0].cpu()
            nodes = nodes.repeat_interleave(max(1, runs // len(nodes)), 0)[..., None, None]
            nodes, value = torch.broadcast_tensors(nodes, value)
            copies = value.new_zeros(len(value), part.copies, *value.shape[2:])
            value = copies.scatter_reduce(1, nodes, value, "amax", include_self=False)
        pieces.append(value.transpose(1, 2).flatten(2))
    runs = max(map(len, pieces))
    whole = torch.cat([piece.repeat_interleave(runs // len(piece), 0) for piece in pieces], -1)
    return whole if player._stack else whole[:, 0]


_unpacked: ContextVar[dict[int, tuple[Tensor, Any]] | None] = ContextVar("unpacked", default=None)


@contextmanager
def unpacking_once() -> Iterator[None]:
    """Within this, costs and constraints share their variables, and so a part of their graph."""
    token = _unpacked.set({})
    try:
        yield
    finally:
        _unpacked.reset(token)


def unpacked(
    player: Participant, parts: list[Part], vector: Tensor, nodes: dict[int, Tensor]
) -> dict[Any, Tensor]:
    """By key. Those that observe something have a first axis of scenarios."""
    if not player._has_parts:
        return {None: vector}
    if (known := _unpacked.get()) is not None and id(vector) in known:
        return dict(known[id(vector)][1])
    sizes, values = [part.span.stop - part.first for part in parts], {}
    for part, entries in zip(parts, vector.split_with_sizes(sizes, -1), strict=True):
        if part.bound.observes is None:
            values[part.key] = entries.reshape(player._stack + part.bound.shape)
            continue
        copies = entries.unflatten(-1, (part.copies, -1)).movedim(-2, 0)
        if not part.is_recourse:
            copies = copies.index_select(0, nodes[id(part.bound.observes)])
        values[part.key] = copies.reshape(len(copies), *player._stack, *part.bound.shape)
    if known is not None and not any(callable(part.bound.observes) for part in parts):
        known[id(vector)] = vector, dict(values)
    return values
