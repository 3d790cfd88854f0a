"""Who steps each player, and at what rate: from `method=` and `lr=`, which may be dicts."""

from collections.abc import Mapping
from typing import Any

from .._mcp.layout import PRICES
from .._runtime.checks import number, unknown
from .._sampled.problem import Problem
from .stochastic.stepper import Factory

Choice = str | Factory | Mapping[str, str | Factory]
# These two are one rule for a player that is trained.
_TRAINING = ("auto", "extragradient")


def checked_methods(methods: Mapping[str, Any]) -> dict[str, str | Factory]:
    checked: dict[str, str | Factory] = {}
    for name, method in methods.items():
        if not (callable(method) or (isinstance(method, str) and method.lower() in _TRAINING)):
            raise ValueError(
                f'the method of player {name!r} must be "auto" or a function that makes an '
                f"optimizer, got {method!r}. The paper's methods have constants of the whole game; "
                "for one player, pass partial(vi.optim.DASA, ...) with its own"
            )
        checked[name] = method if callable(method) else "auto"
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


def factories_of(problem: Problem, method: Choice, *, has_rates: bool) -> dict[str, Factory]:
    """Of those blocks that an optimizer steps. `auto` trains a player that is left out."""
    if isinstance(method, str):
        return {}
    if isinstance(method, Mapping):
        given = _of_known_players(problem, method, "method")
        return {name: each for name, each in given.items() if callable(each)}
    factories = dict.fromkeys(problem.game.players, method)
    # One optimizer for a game of costs steps along its whole map, as the paper's methods do.
    if not (has_rates or problem.formulation.in_batches or problem.game._losses):
        factories[PRICES] = method
    return factories


def _of_known_players(problem: Problem, given: Mapping[str, Any], label: str) -> dict[str, Any]:
    for name in given.keys() - problem.game.players.keys():
        raise ValueError(f"in {label}, {unknown('player', name, problem.game.players)}")
    return dict(given)
