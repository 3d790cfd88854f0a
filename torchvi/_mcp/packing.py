"""A member's variables, with their copies for scenarios and nodes, as one vector."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._model.decisions import Decisions, Variables
from .._model.players import Participant
from .._model.variables import Bound, fit_start
from .._sets import Box, ConvexSet
from .._sets.product import Product
from .._sets.repeated import Repeated
from .tree import GivenRows, Nodes, ScenarioTree


class Part(NamedTuple):
    """A variable in its member's vector: `copies` of it, from the entry `first` on."""

    key: str | None
    bound: Bound
    first: int
    copies: int

    @property
    def size(self) -> int:
        """Of one copy."""
        return self.bound.shape.numel()

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.copies * self.size)

    @property
    def is_recourse(self) -> bool:
        return isinstance(self.bound.observes, str)

    @property
    def stage(self) -> int | None:
        """The key of its nodes in the tree, if it observes a function of the noise."""
        return id(self.bound.observes) if callable(self.bound.observes) else None


def parts_of(player: Participant, tree: ScenarioTree | None) -> list[Part]:
    """Without a tree, every variable is taken once."""
    parts = []
    first = 0
    for key, bound in player._variables.items():
        if tree is None or bound.observes is None:
            part = Part(key, bound._replace(observes=None), first, 1)
        elif callable(bound.observes):
            part = Part(key, bound, first, tree.nodes[id(bound.observes)].total)
        else:
            part = Part(key, bound, first, tree.count)
        parts.append(part)
        first = part.span.stop
    return parts


def domain_of(parts: list[Part], members: int) -> ConvexSet:
    factors = [Repeated(part.bound.set, part.copies, part.size) for part in parts]
    whole: ConvexSet = Product(factors, [part.copies * part.size for part in parts])
    if all(isinstance(part.bound.set, Box) for part in parts):
        wants_gradient = whole._wants_gradient
        whole = Box(*whole._bounds())
        whole._wants_gradient = wants_gradient
    return whole._bind(members, torch.Size([parts[-1].span.stop]))


def packed(
    player: Participant,
    parts: list[Part],
    tree: ScenarioTree | None,
    values: dict[Any, Tensor],
    label: str,
) -> Tensor:
    """From values that fit (runs or 1, [scenarios,] [members,] *shape), with that first axis."""
    pieces = []
    for part in parts:
        value = values[part.key]
        shape = (*player._stack, *part.bound.shape)
        observed = player._variables[part.key].observes is not None
        if observed and not tree and value.ndim > len(shape):
            value = value.reshape(-1, *value.shape[value.ndim - len(shape) :])[0]
        if observed and tree and tree.given:
            value = _without_absent_rows(value, tree.given, value.ndim - len(shape) - 1)
        each = (tree.count,) if tree and observed else ()
        runs = len(value) if value.ndim > len(each) + len(shape) else 1
        where = label + f"[{part.key!r}]" * (part.key is not None)
        value = fit_start(value, (runs, *each, *shape), where)
        value = value.reshape(runs, -1, player._members, part.size)
        if tree and part.stage is not None:
            value = _by_node(value, tree.nodes[part.stage])
        pieces.append(value.transpose(1, 2).flatten(2))
    runs = max(map(len, pieces))
    whole = torch.cat([piece.repeat_interleave(runs // len(piece), 0) for piece in pieces], -1)
    return whole if player._stack else whole[:, 0]


def _without_absent_rows(value: Tensor, given: GivenRows, axis: int) -> Tensor:
    has_every_row = axis >= 0 and value.shape[axis] == given.total
    return value.index_select(axis, given.present) if has_every_row else value


def _by_node(by_scenario: Tensor, nodes: Nodes) -> Tensor:
    """A node takes the largest value among its scenarios, which mostly agree."""
    index = nodes.of_scenario.cpu()
    index = index.repeat_interleave(max(1, len(by_scenario) // len(index)), 0)[..., None, None]
    index, by_scenario = torch.broadcast_tensors(index, by_scenario)
    copies = by_scenario.new_zeros(len(by_scenario), nodes.total, *by_scenario.shape[2:])
    return copies.scatter_reduce(1, index, by_scenario, "amax", include_self=False)


def unpacked(
    player: Participant, parts: list[Part], vector: Tensor, nodes: dict[int, Tensor]
) -> dict[Any, Tensor]:
    """By key. Those that observe something have a first axis of scenarios."""
    if not player._has_parts:
        return {None: vector}
    values = {}
    sizes = [part.copies * part.size for part in parts]
    for part, entries in zip(parts, vector.split_with_sizes(sizes, -1), strict=True):
        if part.bound.observes is None:
            values[part.key] = entries.reshape(player._stack + part.bound.shape)
            continue
        copies = entries.unflatten(-1, (part.copies, -1)).movedim(-2, 0)
        if part.stage is not None:
            copies = copies.index_select(0, nodes[part.stage])
        values[part.key] = copies.reshape(len(copies), *player._stack, *part.bound.shape)
    return values


def as_the_user_knows(values: dict[str, dict[Any, Tensor]]) -> dict[str, Any]:
    """The `x` of a cost, from each player's variables by key."""
    return Decisions({name: v[None] if None in v else Variables(v) for name, v in values.items()})
