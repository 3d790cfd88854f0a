"""A game on scenarios that have been listed or drawn before, as one that a solver takes."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._model.game import Game
from .._model.rewriting import translated, with_shared_named
from .._noise.nested import leaves, mapped, merged, rebuild
from .._noise.scenarios import Scenarios
from .._sampled.problem import Problem

# Gives the user's `x`, from that of the copy and its `xi`.
Substitution = Callable[[Any, Any], Any]


def data_of(problem: Problem) -> Any:
    """The first run's, as its `Formulation` takes them."""
    return mapped(itemgetter(0), problem.cases)


def at_row(values: Tensor, index: Tensor) -> Tensor:
    """values[index], for an index that vmap may have batched."""
    return values.to(index.device).index_select(0, index[None])[0]


def tabled(
    problem: Problem, weights: Tensor | None = None, substitution: Substitution | None = None
) -> Game:
    """The game of the problem's first run, with its data built in.

    Its noise is one flat table: the columns of the scenarios, their "row", and their node in each
    stage. With `weights`, it has all the rows that were given, even those of weight 0.
    """
    tree = problem.tree
    case = data_of(problem) if tree is None else data_of(problem).get("case")
    if tree is not None and weights is not None:
        tree = tree.with_every_row()
    columns = [] if tree is None else [leaf[0] for leaf in leaves(tree.table)]

    def translation(owner: str | None, x: Any, row: Any) -> tuple[Any, Any]:
        sample = None
        if tree is not None and row is not None:
            sample = rebuild(tree.table, (row[place] for place in range(len(columns))))
        return (x if substitution is None else substitution(x, row)), merged(sample, case)

    game = problem.game if substitution is None else with_shared_named(problem.game)
    game = translated(game, translation)
    if tree is None:
        return game
    table: dict[Any, Tensor] = dict(enumerate(columns))
    table["row"] = torch.arange(tree.count)
    table |= {f"stage {key}": nodes.of_scenario[0] for key, nodes in tree.nodes.items()}
    weights = tree.probabilities if weights is None else weights
    game.noise = Scenarios(table, weights, labels=tree.labels if tree.given is None else None)
    nodes = {key: itemgetter(f"stage {key}") for key in tree.nodes}
    for player in game.players.values():
        player._variables = {
            key: bound._replace(observes=nodes.get(id(bound.observes), bound.observes))
            for key, bound in player._variables.items()
        }
    return game
