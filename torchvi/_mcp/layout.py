"""Where each player's decision, and the prices, lie in a point: one flat vector."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._model.game import Game
from .._model.players import Participant
from .._sets import Box, ConvexSet
from .packing import Part, domain_of, parts_of
from .tree import ScenarioTree

# The name of the prices' block. No player can have it.
PRICES = ""


@dataclass(frozen=True)
class Block:
    """Its members lie side by side."""

    name: str
    start: int
    members: int
    size: int  # of one member
    shape: torch.Size  # of the whole block
    domain: ConvexSet
    parts: list[Part] = field(default_factory=list)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.members * self.size)

    def of(self, flat: Tensor) -> Tensor:
        """Its entries of points, as (..., members, size)."""
        return flat[..., self.span].unflatten(-1, (self.members, self.size))


class Layout:
    """First the decisions, then the prices of the inequalities, then those of the equalities."""

    def __init__(
        self,
        game: Game,
        tree: ScenarioTree | None = None,
        inequalities: int = 0,
        equalities: int = 0,
        *,
        pinned: bool = True,
    ) -> None:
        """Unless `pinned`, the domains are as given, and do not hold the frozen weights."""
        self.players: list[Block] = []
        self.decisions = 0
        for name, player in game.players.items():
            self.players.append(_block(name, player, tree, self.decisions, pinned))
            self.decisions = self.players[-1].span.stop
        self.inequalities = inequalities
        self.prices = inequalities + equalities
        self.size = self.decisions + self.prices
        self.blocks = list(self.players)
        if self.prices:
            floor = torch.full((self.prices,), -torch.inf, dtype=torch.float64, device="cpu")
            floor[:inequalities] = 0
            domain = Box(floor)._bind(self.prices, torch.Size())
            shape = torch.Size([self.prices])
            self.blocks.append(Block(PRICES, self.decisions, self.prices, 1, shape, domain))
        self._lengths = [block.members * block.size for block in self.blocks]

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """The players' decisions by name. Leading axes stay, and the prices may be left out."""
        lengths = self._lengths if flat.shape[-1] == self.size else self._lengths[:-1]
        parts = flat.split_with_sizes(lengths, -1) if len(lengths) > 1 else (flat,)
        batch = flat.shape[:-1]
        pairs = zip(self.players, parts, strict=False)
        return {block.name: part.reshape(batch + block.shape) for block, part in pairs}

    def padded(self, decisions: Tensor) -> Tensor:
        """A point with these decisions, and prices of zero."""
        return torch.nn.functional.pad(decisions, (0, self.prices))

    def block_at(self, position: int) -> Block:
        return next(block for block in self.blocks if position < block.span.stop)

    def member_labels(self) -> Tensor:
        """For each decision, the number of its member among those of all the players."""
        sizes = [torch.full((block.members,), block.size, device="cpu") for block in self.players]
        return torch.repeat_interleave(torch.cat(sizes))


def _block(
    name: str, player: Participant, tree: ScenarioTree | None, start: int, pinned: bool
) -> Block:
    parts = parts_of(player, tree)
    size = parts[-1].span.stop
    if player._has_parts:
        shape = torch.Size([*player._stack, size])
        domain = domain_of(parts, player._members)
    else:
        shape = player._full_shape
        domain = player._set if pinned else player._given_set
    return Block(name, start, player._members, size, shape, domain, parts)
