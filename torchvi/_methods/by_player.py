"""Who steps each player, and at what rate: from `method=` and `lr=`, which may be dicts."""

from collections.abc import Collection, Mapping
from typing import Any

from .. import optim
from .._mcp.layout import PRICES
from .._runtime.checks import number, unknown
from .._sampled.problem import Problem
from .stochastic import some_players
from .stochastic.stepper import Factory

Choice = str | Factory | Mapping[str, str | Factory]


def checked_methods(methods: Mapping[str, Any], names: Collection[str]) -> dict[str, str | Factory]:
    checked: dict[str, str | Factory] = {}
    for player, method in methods.items():
        if not (callable(method) or (isinstance(method, str) and method.lower() in names)):
            raise ValueError(f"for player {player!r}, {unknown('method', method, names)}")
        checked[player] = method if callable(method) else method.lower()
    return checked


def checked_rates(lr: Any) -> float | dict[str, float] | None:
    if isinstance(lr, Mapping):
        return {name: number(f"lr[{name!r}]", rate, zero=True) for name, rate in lr.items()}
    return None if lr is None else number("lr", lr)


def rates_of(problem: Problem, lr: float | Mapping[str, float] | None) -> dict[str, float]:
    """Of those players for whom the caller has set one."""
    if isinstance(lr, Mapping):
        return _of_known_players(problem, lr, "lr")
    return {} if lr is None else dict.fromkeys(problem.game.players, lr)


def factories_of(
    problem: Problem, method: Choice, *, has_rates: bool
) -> tuple[dict[str, Factory], int]:
    """Of those blocks that an optimizer steps, and the draws that making them took."""
    if isinstance(method, str):
        return {}, 0
    if isinstance(method, Mapping):
        return _by_player(problem, _of_known_players(problem, method, "method"))
    factories = dict.fromkeys(problem.game.players, method)
    # One optimizer for a game of costs steps along its whole map, as the paper's methods do.
    if not (has_rates or problem.formulation.in_batches or problem.game._losses):
        factories[PRICES] = method
    return factories, 0


def _by_player(problem: Problem, methods: dict[str, Any]) -> tuple[dict[str, Factory], int]:
    """A player that is left out, or has "auto" or "extragradient", is trained."""
    factories = {name: optim.HSA if each == "hsa" else each for name, each in methods.items()}
    drawn = 0
    for kind in some_players.KINDS:
        if names := [name for name, each in methods.items() if each == kind]:
            factory, drawn = some_players.calibrated(kind, problem, names)
            factories |= dict.fromkeys(names, factory)
    return {name: each for name, each in factories.items() if callable(each)}, drawn


def _of_known_players(problem: Problem, given: Mapping[str, Any], label: str) -> dict[str, Any]:
    for name in given.keys() - problem.game.players.keys():
        raise ValueError(f"in {label}, {unknown('player', name, problem.game.players)}")
    return dict(given)
