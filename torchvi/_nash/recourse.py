"""The game that is left once the first stage is fixed."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from .._mcp.constraints import NamedConstraint
from .._mcp.formulation import Formulation
from .._model.game import Game
from .._model.rewriting import copied, pin
from .._noise.nested import mapped
from .._sampled.problem import Problem
from .tabled import data_of

# A variable, by its player and its key.
Key = tuple[str, Any]


def open_variables(problem: Problem) -> set[Key]:
    """Those that observe the noise, and the copy of each price that they help to set."""
    found = {(name, key) for name, key, _ in problem.game._observed}
    for constraint in problem.formulation.constraints:
        if constraint.copy is not None and _reads(problem, constraint, found):
            found.add(constraint.copy)
    return found


def _reads(problem: Problem, constraint: NamedConstraint, keys: set[Key]) -> bool:
    """Whether it depends on any of these variables that belong to its owner, or to anybody."""
    formulation = problem.formulation
    alone = Formulation(problem.game, [constraint], formulation.tree, formulation.example)
    vectors = {name: vector.detach() for name, vector in problem.trial.items()}
    given = []
    with torch.enable_grad():
        for name, parts in formulation.parts.items():
            is_asked = constraint.owner in (None, name)
            chosen = [part for part in parts if is_asked and (name, part.key) in keys]
            if chosen:
                pieces = {part.key: vectors[name][..., part.span] for part in parts}
                given += [pieces[part.key].requires_grad_() for part in chosen]
                vectors[name] = torch.cat(list(pieces.values()), -1)
        # A variable that is not read has no slope even where its row has an infinite weight.
        total = alone.constraint_rows(vectors, vectors, data_of(problem)).sum() * torch.inf
        if not (given and total.requires_grad):
            return False
        slopes = torch.autograd.grad(total, given, materialize_grads=True)
    return any(not slope.isfinite().all() for slope in slopes)


def settled_constraints(problem: Problem, keys: set[Key]) -> set[str]:
    """The names of those that the open variables `keys` can do nothing about."""
    return {
        each.name
        for each in problem.formulation.constraints
        if each.copy not in keys and not _reads(problem, each, keys)
    }


def recourse_game(game: Game, x: Mapping[str, Any], keys: set[Key], settled: set[str]) -> Game:
    """All but the variables `keys` are pinned at `x`, and the `settled` constraints always hold."""
    rest = copied(game)
    for name, player in rest.players.items():
        kept = (key for key in player._variables if (name, key) not in keys)
        pin(player, {key: x[name] if key is None else x[name][key] for key in kept})
        for label, constraint in player.constraints.items():
            if f"{name}/{label}" in settled:
                constraint.fn = _always_met(constraint.fn, constraint.equal)
    for name, constraint in rest.constraints.items():
        if name in settled:
            constraint.fn = _always_met(constraint.fn, constraint.equal)
            constraint._copy = None
            constraint._exempt = frozenset()
    for name in settled & {"shared", "shared_equal"}:
        setattr(rest, name, _always_met(getattr(rest, name), name == "shared_equal"))
    rest.leaders = tuple(name for name in game.leaders if any(name == key[0] for key in keys))
    return rest


def eased(game: Game, slack: float) -> Game:
    """Its named inequalities may be broken by `slack`."""

    def with_slack(function: Callable[..., Any]) -> Callable[..., Any]:
        return wraps(function)(lambda *arguments: mapped(lambda g: g - slack, function(*arguments)))

    other = copied(game)
    for constraint in (each for each in other._named_constraints if not each.equal):
        constraint.fn = with_slack(constraint.fn)
    return other


def _always_met(function: Callable[..., Any], equal: bool) -> Callable[..., Any]:
    """It keeps its shape, and so its place among the duals."""

    def met(value: Tensor) -> Tensor:
        return 0 * value.clamp(-1, 1) - (0 if equal else 1)

    return wraps(function)(lambda *arguments: mapped(met, function(*arguments)))
