"""Games in which players read the price λ of a game's constraint g, as `x.duals[name]`.

One more player, the *holder*, keeps a copy p of each price that is read. To a reader p is then a
rival's decision like any other. The holder minimises p²/2, and the constraint becomes

    g(x) − (p − p̄),

where p̄ is p as its rivals see it. The added term is zero, but its slope is not: the holder's KKT
condition is p − λ = 0. A reader is *exempt* from the constraint, whose slope in its decision it
would otherwise pay for a second time.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._runtime.checks import unknown
from .decisions import Decisions, NoSuchName
from .game import Game, as_rows
from .players import Player
from .rewriting import translated
from .variables import Variable

_HOLDER = "duals"


class _Duals(Mapping[str, Tensor]):
    """The prices with these `names`, each made by `price` when it is read."""

    def __init__(self, names: list[str], price: Callable[[str], Tensor]) -> None:
        self._names = names
        self._price = price

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._names:
            raise NoSuchName(f"in x.duals, {unknown('constraint of the game', name, self._names)}")
        return self._price(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def listening(game: Game) -> tuple[Game, dict[str, set[str]]]:
    """A copy in which every price is 1, and by constraint, who has read its price so far."""
    readers: dict[str, set[str]] = defaultdict(set)

    def translation(owner: str | None, x: Any, xi: Any) -> tuple[Any, Any]:
        def price(name: str) -> Tensor:
            assert owner is not None
            readers[name].add(owner)
            value = game.constraints[name].fn(Decisions(x), xi)
            return torch.ones_like(value if isinstance(value, Tensor) else as_rows(name, value))

        duals = _Duals(list(game.constraints), price)
        return (x if owner is None else Decisions(x).with_duals(duals)), xi

    return translated(game, translation), readers


def with_holder(game: Game, readers: dict[str, set[str]], copies: dict[str, Variable]) -> Game:
    """`copies` has a variable of the shape of each price that is read."""
    holder = _HOLDER
    while holder in game.players:
        holder += "'"

    def translation(owner: str | None, x: Any, xi: Any) -> tuple[Any, Any]:
        names = [name for name in copies if owner in readers[name]]
        return as_the_user_sees(holder, x, None if owner is None else names), xi

    def cost(x: Any, xi: Any) -> Any:
        # The game adds η·p²/2 to every player's cost.
        squares = sum(price.square().sum() for price in x[holder].values())
        return (1 - game.regularization) / 2 * squares

    priced = translated(game, translation)
    priced.players[holder] = Player(cost, copies)
    priced._holder = holder
    for name in copies:
        priced.constraints[name]._exempt = frozenset(readers[name])
        priced.constraints[name]._copy = holder, name
    return priced


def as_the_user_sees(holder: str, x: Any, names: list[str] | None) -> Decisions:
    """Without the holder, and with the prices of these `names` as its `duals`."""
    decisions = Decisions({name: decision for name, decision in x.items() if name != holder})
    if names is None:
        return decisions
    return decisions.with_duals(_Duals(names, x[holder].__getitem__))
