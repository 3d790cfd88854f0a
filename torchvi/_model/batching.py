"""A batched game as a game of single samples, and the reverse."""

from collections.abc import Callable, Collection
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._noise.nested import leaves, mapped, merged, rebuild
from .constraints import Constraint
from .game import Game, as_rows
from .players import Map, Participant
from .rewriting import copied


def by_sample(game: Game) -> Game:
    """A batched game as one whose costs take a sample, and see it as a batch of one."""

    def single(cost: Callable[..., Any], *arguments: Any) -> Any:
        *x, xi = arguments
        return cost(*x, mapped(itemgetter(None), xi))

    other = copied(game)
    other.batched = False
    for player in other.players.values():
        player.cost = partial(single, player.cost)
    return other


def by_batch(game: Game, varying: Collection[str], cases: Collection[str]) -> Game:
    """A game of single samples as a batched one, whose functions run under vmap.

    `varying` names the constraints that depend on the noise. `cases` are the keys of `xi` that
    have no axis of samples.
    """

    def apart(xi: Any) -> tuple[Any, Any]:
        """The batch and the case."""
        if not cases:
            return xi, None
        return {key: xi[key] for key in xi if key not in cases}, {key: xi[key] for key in cases}

    def on_each(function: Callable[..., Any], *arguments: Any) -> Tensor:
        *x, xi = arguments
        batch, case = apart(xi)

        def on_one(*sample: Tensor) -> Tensor:
            value = function(*x, merged(rebuild(batch, iter(sample)), case))
            return value if isinstance(value, Tensor) else as_rows("a constraint", value)

        return torch.vmap(on_one)(*leaves(batch))

    def on_first(function: Callable[..., Any], *arguments: Any) -> Any:
        *x, xi = arguments
        batch, case = apart(xi)
        return function(*x, merged(mapped(itemgetter(0), batch), case))

    def cost(player: Participant, *arguments: Any) -> Tensor:
        values = on_each(player.cost, *arguments)
        if isinstance(player, Map) or not (player.risk and player.risk.weight):
            return values.mean(0)
        return values.reshape(-1, *player._stack)

    def convert(constraints: dict[str, Constraint], prefix: str) -> None:
        for name, each in constraints.items():
            each.fn = partial(on_each if prefix + name in varying else on_first, each.fn)

    other = copied(game)
    other.batched = True
    convert(other.constraints, "")
    for name, player in other.players.items():
        player.cost = partial(cost, game.players[name])
        convert(player.constraints, f"{name}/")
    return other
