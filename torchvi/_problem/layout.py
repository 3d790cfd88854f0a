"""Where each player's decision, and the prices, lie in one flat vector."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.game import Game
from .._sets import Box, ConvexSet

# No player can have this name.
PRICES = ""


@dataclass(frozen=True)
class Block:
    name: str
    start: int
    members: int
    size: int  # of one member
    shape: torch.Size  # of the whole block
    domain: ConvexSet

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.members * self.size)


class Layout:
    def __init__(
        self, game: Game, inequalities: int = 0, equalities: int = 0, *, pinned: bool = True
    ) -> None:
        """Unless `pinned`, the domains are as given, and do not hold the frozen weights."""
        self._game = game
        self.players: list[Block] = []
        self.decisions = 0
        for name, player in game.players.items():
            members, size = player._members, player.shape.numel()
            domain = player._set if pinned else player._given_set
            self.players.append(
                Block(name, self.decisions, members, size, player._full_shape, domain)
            )
            self.decisions += members * size
        self.inequalities = inequalities
        self.prices = count = inequalities + equalities
        self.size = self.decisions + count
        self.blocks = list(self.players)
        if count:
            floor = Box([0.0] * inequalities + [-torch.inf] * equalities)._bind(count, torch.Size())
            self.blocks.append(Block(PRICES, self.decisions, count, 1, torch.Size([count]), floor))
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

    def describe(self, position: int) -> str:
        """Who owns a position, for a message."""
        block = next(block for block in self.blocks if position < block.span.stop)
        member = (position - block.start) // block.size
        if block.name == PRICES:
            return self._game._name_row(member)
        who = f"player {block.name!r}" + (f" (member {member})" if block.members > 1 else "")
        return who + self._game._name_entry(block.name, (position - block.start) % block.size)
