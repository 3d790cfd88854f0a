"""Three copies of a game with leaders. All lay out their decisions alike.

the whole game      has every cost and constraint, and gives the result its form
the lower level     has no cost or constraint of a leader; its MCP is the followers' conditions
the replies' game   is the lower level with the leaders' decisions as data, for a `Solver`
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from .._mcp.formulation import Formulation
from .._mcp.packing import as_the_user_knows, unpacked
from .._model.decisions import Decisions
from .._model.game import Game
from .._model.players import Participant
from .._model.rewriting import copied, pin
from .._model.risk import by_scenario
from .._nash.tabled import at_row, tabled
from .._noise.nested import leaves
from .._sampled.problem import Problem

# The key of the leaders' decisions in the `xi` of the replies' game.
DECIDED = "decided"


def check(game: Game) -> None:
    """The followers' KKT conditions must be known as smooth equations and bounds."""
    if game.batched:
        raise ValueError(
            "a game with leaders cannot be batched, as its followers' KKT conditions are summed "
            "over scenarios; write each cost for one sample"
        )
    if game.joint is not None:
        raise ValueError("a game with leaders cannot take joint=; write that as constraints=")
    for name, player in game.players.items():
        if not all(bound.set._described for bound in player._variables.values()):
            raise ValueError(
                f"the domain of player {name!r} is known only by its projection, and a game with "
                "leaders needs its inequalities; write it as constraints="
            )


def whole_game(game: Game) -> Game:
    """A leader may feel its decision through the followers alone.

    Any other player's function that does not read its own decision is a mistake, and is refused. So
    a leader's functions are given a slope of zero in its own.
    """
    whole = copied(game)
    whole._why_summed = "the game has leaders"
    for name in game.leaders:
        player = whole.players[name]
        player.cost = _with_zero_slope(name, player, player.cost)
        for constraint in player.constraints.values():
            constraint.fn = _with_zero_slope(name, player, constraint.fn)
    return whole


def _nothing(player: Participant, own: Any) -> Any:
    """Zero for each member, as a function of its decision."""
    return 0 * sum(part.reshape(*player._stack, -1).sum(-1) for part in leaves(own))


def _with_zero_slope(name: str, player: Participant, function: Callable[..., Any]) -> Any:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        zero = _nothing(player, arguments[0] if player._stack else arguments[0][name])

        def added(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [added(part) for part in value]
            # The checks of the game name whatever else it may have returned.
            fits = isinstance(value, Tensor) and value.shape[: zero.ndim] == zero.shape
            return value + by_scenario(zero, value) if fits and value.is_floating_point() else value

        return added(function(*arguments))

    return call


def _without_aims(game: Game) -> Game:
    """The leaders pay nothing, and nothing binds them."""
    lower = copied(game)
    for name in game.leaders:
        player = lower.players[name]
        player.cost = _with_zero_slope(name, player, _no_cost(name, player))
        player.constraints = {}
        player.risk = None
    return lower


def _no_cost(name: str, player: Participant) -> Callable[..., Tensor]:
    def cost(*arguments: Any) -> Tensor:
        return leaves(arguments[-2][name])[0].new_zeros(player._stack)

    return cost


def lower_level(whole: Formulation) -> Formulation:
    leaders = whole.game.leaders
    constraints = [each for each in whole.constraints if each.owner not in leaders]
    return Formulation(_without_aims(whole.game), constraints, whole.tree, whole.example)


def upper_level(whole: Formulation) -> Formulation:
    """With the leaders' constraints alone."""
    constraints = [each for each in whole.constraints if each.owner in whole.game.leaders]
    return Formulation(whole.game, constraints, whole.tree, whole.example)


def replies_game(lower: Problem) -> Game:
    """Its `xi` has each leader's vector of decisions under `DECIDED`.

    The leaders keep their places among the unknowns, and are pinned there at zero.
    """
    formulation = lower.formulation
    players = lower.game.players
    stages = lower.tree.nodes.items() if lower.tree else ()
    nodes = {key: stage.of_scenario[0] for key, stage in stages}

    def decision(name: str, row: Any) -> dict[Any, Tensor]:
        parts = formulation.parts[name]
        values = unpacked(players[name], parts, row[DECIDED][name], nodes)
        for part in (part for part in parts if part.bound.observes is not None):
            values[part.key] = at_row(values[part.key], row["row"])
        return values

    def substitution(x: Any, row: Any) -> Decisions:
        decided = as_the_user_knows({name: decision(name, row) for name in lower.game.leaders})
        return Decisions(x, **decided)

    game = _without_aims(tabled(lower, substitution=substitution))
    for name in game.leaders:
        pin(game.players[name], dict.fromkeys(players[name]._variables, torch.zeros(())))
    return game
