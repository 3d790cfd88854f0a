"""Lets ids and dates through to a float32 solve as float64, where its functions take that."""

import copy
from collections.abc import Callable
from operator import itemgetter
from typing import Any

from torch import Tensor

from .._mcp.tree import nodes_of
from .._model.game import Game
from .._noise.identifiers import is_blurred
from .._noise.nested import leaves, mapped, rebuild
from .._noise.scenarios import Scenarios
from .._noise.source import Source, keeping, parts_of_noise
from .listing import table_of
from .problem import Problem

# What a function raises for a dtype that it does not take, as a matrix product does.
_REFUSALS = (ValueError, RuntimeError, TypeError)


def blurred_columns(game: Game, cases: Any, drawn: Any, like: Tensor) -> list[Tensor]:
    """Among the `Scenarios`, the cases, and what was `drawn` before: (runs, samples, ...)."""
    tables = [part.data for part in parts_of_noise(game.noise) if isinstance(part, Scenarios)]
    columns = [each for each in leaves([*tables, cases]) if each is not None]
    samples = [each for each in leaves(drawn) if each is not None]
    blurred = [each for each in columns if is_blurred(each, like)]
    return blurred + [each for each in samples if is_blurred(each.flatten(0, 1), like)]


def with_most_kept(
    game: Game, columns: list[Tensor], make: Callable[[Game, list[Tensor]], Problem]
) -> Problem:
    """`make(game, kept)` for all the `columns`, or for those that it takes alone, or for none."""

    def attempt(kept: list[Tensor]) -> Problem | None:
        other = copy.copy(game)
        other.noise = keeping(game.noise, kept)
        try:
            return make(other, kept)
        except _REFUSALS:
            # A real fault is raised again by the last attempt.
            return None

    problem = attempt(columns)
    if problem is None:
        kept = [each for each in columns if len(columns) > 1 and attempt([each])]
        problem = (attempt(kept) if kept else None) or make(game, [])
        _refuse_merged_nodes(problem, keeping(game.noise, columns))
    return problem


def _refuse_merged_nodes(problem: Problem, noise: Any) -> None:
    """`noise` is the problem's, with no column rounded."""
    if problem.tree is None or not problem.tree.nodes:
        return
    if problem.tree.is_drawn:
        with problem.sampler.seeded("identifiers"):
            drawn = Source(noise, problem.like, None).draw(problem.scenarios)
        exact = mapped(itemgetter(None), drawn)
    else:
        exact = table_of(noise, problem.like)
    pairs = zip(leaves(exact), leaves(problem.tree.table), strict=True)
    rounded = rebuild(exact, (column.to(used.dtype) for column, used in pairs))
    case = mapped(itemgetter(0), problem.cases.get("case"))
    for name, key, observes in (each for each in problem.game._observed if callable(each[2])):
        try:
            counts = {nodes_of(observes, table, case).total for table in (exact, rounded)}
        except _REFUSALS:
            continue
        if len(counts) > 1:
            raise ValueError(
                f"observes= of {key!r} of player {name!r} reads ids or dates that float32 cannot "
                "tell apart; give them a column of their own, or pass dtype=torch.float64"
            )
