"""Copies of a game whose functions get other arguments, or whose variables are pinned."""

import copy
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

from torch import Tensor

from .._sets import Box
from .constraints import Constraint
from .game import Game, as_rows
from .players import Participant

# Gives the user's (x, xi), from the name of the player whose function it is, or None for the
# game's, and the (x, xi) of the copy.
Translation = Callable[[str | None, Any, Any], tuple[Any, Any]]


def copied(game: Game) -> Game:
    """With players and constraints of its own, whose functions may be replaced."""
    other = copy.copy(game)
    other._losses = None
    other.constraints = _copies(game.constraints)
    other.players = {name: copy.copy(player) for name, player in game.players.items()}
    for player in other.players.values():
        player.constraints = _copies(player.constraints)
    return other


def _copies(constraints: dict[str, Constraint]) -> dict[str, Constraint]:
    return {name: copy.copy(each) for name, each in constraints.items()}


def translated(game: Game, translation: Translation) -> Game:
    """The copy in which each call of a cost or a constraint passes through `translation`."""

    def wrapped(owner: str | None, function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def call(*arguments: Any) -> Any:
            *own, x, xi = arguments
            return function(*own, *translation(owner, x, xi))

        return call

    def of_x_alone(function: Callable[..., Any]) -> Callable[..., Any]:
        return wraps(function)(lambda x: function(translation(None, x, None)[0]))

    other = copied(game)
    other.shared = game.shared and of_x_alone(game.shared)
    other.shared_equal = game.shared_equal and of_x_alone(game.shared_equal)
    for constraint in other.constraints.values():
        constraint.fn = wrapped(None, constraint.fn)
    for name, player in other.players.items():
        player.cost = wrapped(name, player.cost)
        for constraint in player.constraints.values():
            constraint.fn = wrapped(name, constraint.fn)
    return other


def with_shared_named(game: Game) -> Game:
    """shared= and shared_equal= as named constraints, which get `xi` too. The order stays."""

    def named(name: str, function: Callable[..., Any]) -> Constraint:
        return Constraint(lambda x, xi: as_rows(name, function(x)), equal=name == "shared_equal")

    other = copied(game)
    functions = {"shared": game.shared, "shared_equal": game.shared_equal}
    other.constraints = {n: named(n, f) for n, f in functions.items() if f} | other.constraints
    other.shared = other.shared_equal = None
    return other


def pin(player: Participant, values: Mapping[Any, Tensor]) -> None:
    """Have the bounds of a copied player hold these variables, by key, at these values."""
    variables = dict(player._variables)
    for key, value in values.items():
        bound = variables[key]
        fixed = value.detach().cpu().expand((*player._stack, *bound.shape))
        point = Box(fixed, fixed)._bind(player._members, bound.shape)
        variables[key] = bound._replace(set=point, start=fixed)
    player._variables = variables
    if None in values and not player._has_parts:
        player._set = player._given_set = variables[None].set
        player._start = variables[None].start
