"""The players' modules into a solve and out of it."""

from typing import Any

from .._model.modules import buffers_of
from .._sampled.problem import Problem
from .._solve.modules import copied_buffers, listed, trained_modules
from .._solve.presenting import Axes
from .._solve.result import Result


def carry_buffers(problem: Problem, start: Any, first_run: int = 0) -> None:
    """A result's weights go with the buffers that were trained beside them.

    As with its weights, one run or member of the result may serve for many. `first_run` is the
    one that the problem's first run starts from.
    """
    if not isinstance(start, Result):
        return
    runs = Axes(start.runs, start.cases).total
    first = first_run + problem.my_runs.start
    for name, given in start.modules.items():
        modules = listed(given)
        members = len(modules) // runs
        for run, buffers in enumerate(problem.oracle.caller.buffers, first):
            for member, own in enumerate(buffers.get(name, ())):
                module = modules[run % runs * members + member % members]
                found = buffers_of(module, problem.like)
                own.update((key, value) for key, value in found.items() if key in own)


def attach(result: Result, problem: Problem) -> None:
    """Fill in the result's modules, and its warnings about them."""
    players = problem.game.players
    result.warnings += [
        f"All the weights of player {name!r} are frozen, so it is fixed."
        for name, player in players.items()
        if player._is_frozen
    ]
    axes = Axes(result.runs, result.cases)
    result.modules, warnings = trained_modules(players, result.x, copied_buffers(problem), axes)
    result.warnings += warnings
