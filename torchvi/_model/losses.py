"""One function that gives every player's loss, and that calls the players' modules as modules."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial, update_wrapper
from typing import Any

from torch import Tensor, nn

from .._runtime.checks import unknown
from .constraints import Constraint, Constraints, checked_constraints
from .modules import copied, holding
from .players import Player
from .risk import Risk
from .variables import Variable


class Losses:
    """`function(x, batch)` returns a dict by player. `modules` has one of its own for each."""

    def __init__(self, function: Callable[..., Any], players: Any) -> None:
        if not callable(function):
            raise TypeError(f"the losses must be one function of (x, batch), got {function!r}")
        if not isinstance(players, Mapping):
            raise TypeError(f"players must be a dict by name, got a {type(players).__name__}")
        for name, player in players.items():
            if not isinstance(player, nn.Module | Variable | Mapping):
                raise TypeError(
                    f"{name!r} must be a module, a Variable or a dict of Variables, got a "
                    f"{type(player).__name__}; for a tensor, write Variable(start=tensor)"
                )
        self.function = function
        self.modules = _separate_modules(players)
        self._given = dict(players)

    def players(self, risks: Mapping[str, Risk] | None) -> dict[str, Player]:
        """Each has a cost that runs the whole function, and keeps its own loss."""
        if not isinstance(risks, Mapping | None):
            raise TypeError(f"risk must be a dict by player, got {risks!r}")
        risks = risks or {}
        for name in risks.keys() - self._given.keys():
            raise ValueError(f"in risk, {unknown('player', name, self._given)}")
        players = {}
        for name, given in self._given.items():
            cost = update_wrapper(partial(self._loss_of, name), self.function)
            if name in self.modules:
                players[name] = Player(cost, start=self.modules[name], risk=risks.get(name))
            else:
                players[name] = Player(cost, given, risk=risks.get(name))
        return players

    def constraints(self, given: Constraints | None) -> dict[str, Constraint]:
        return {
            name: Constraint(self.with_modules(each.fn), equal=each.equal, risk=each.risk)
            for name, each in checked_constraints(given).items()
        }

    def with_modules(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The user's `function` of modules, as a function of their weights."""
        return update_wrapper(partial(self._call, function), function)

    @contextmanager
    def as_modules(self, x: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Gives `x` with each vector of weights replaced by the module, which holds it."""
        with ExitStack() as held:
            for name, module in self.modules.items():
                held.enter_context(holding(module, x[name]))
            yield type(x)(x, **self.modules)

    def all_of(self, x: dict[str, Any], batch: Any) -> Mapping[str, Any]:
        """For an `x` from `as_modules`."""
        losses = self.function(x, batch)
        if not isinstance(losses, Mapping):
            raise TypeError(
                f"the losses must be a dict with the keys {list(self._given)}, "
                f"got a {type(losses).__name__}"
            )
        for name in losses.keys() - self._given.keys():
            raise ValueError(
                f"among the losses, {unknown('player', name, self._given)} "
                "Other numbers to log belong in metrics="
            )
        for name in self._given.keys() - losses.keys():
            raise ValueError(f"the losses have no entry for player {name!r}")
        return losses

    def _loss_of(self, name: str, x: dict[str, Any], batch: Any) -> Tensor:
        return self._call(self.all_of, x, batch)[name]

    def _call(self, function: Callable[..., Any], x: dict[str, Any], *rest: Any) -> Any:
        with self.as_modules(x) as called:
            return function(called, *rest)


def _separate_modules(players: Mapping[str, Any]) -> dict[str, nn.Module]:
    """A module that is given for several players is the start of each, so it is copied."""
    modules: dict[str, nn.Module] = {}
    owners: dict[int, str] = {}
    for name, module in players.items():
        if not isinstance(module, nn.Module):
            continue
        is_taken = any(module is other for other in modules.values())
        modules[name] = copied(module) if is_taken else module
        for key, parameter in modules[name].named_parameters():
            if (owner := owners.setdefault(id(parameter), name)) != name:
                raise ValueError(
                    f"the players {owner!r} and {name!r} share the parameter {key!r}, but a weight "
                    "has one owner; make the shared part a player of its own"
                )
    return modules
