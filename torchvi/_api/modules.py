"""The players' modules into a solve and out of it."""

from typing import Any

import torch

from .._model.modules import buffers_of, trained
from .._model.players import Population
from .._sampled.problem import Problem
from .._solve.presenting import Axes
from .._solve.result import Result


def carry_buffers(problem: Problem, start: Any) -> None:
    """A result's weights go with the buffers that were trained beside them."""
    for name, given in (start.modules if isinstance(start, Result) else {}).items():
        if start.runs is None or start.runs == 1:
            given = [given if start.runs is None else given[0]] * problem.all_runs
        for buffers, modules in zip(
            problem.oracle.caller.buffers, given[problem.my_runs], strict=False
        ):
            members = modules if isinstance(modules, list) else [modules]
            for own, module in zip(buffers.get(name, ()), members, strict=False):
                own.update((k, v) for k, v in buffers_of(module, problem.like).items() if k in own)


def attach(result: Result, problem: Problem) -> None:
    """Fill in the result's modules, and its warnings about them."""
    team = problem.team
    players = problem.game.players
    buffers = problem.oracle.caller.buffers or [{}] * problem.runs
    if team.split == "runs" and any(buffers):
        buffers = [run for part in team.collect(buffers) for run in part]
    for name, player in players.items():
        if player._module is None:
            continue
        if player._is_frozen:
            result.warnings.append(
                f"All the weights of player {name!r} are frozen, so it is fixed."
            )
        weights = result.x[name].reshape(problem.all_runs, player._members, -1)
        try:
            with torch.no_grad():
                copies: Any = [
                    [
                        trained(player._module, row, own[index] if own else {})
                        for index, row in enumerate(rows)
                    ]
                    for run, rows in enumerate(weights)
                    for own in [buffers[run % len(buffers)].get(name)]
                ]
        except Exception as error:
            result.warnings.append(
                f"The module of player {name!r} cannot be copied ({error}), so it is not in "
                "`modules`. Call it through with_weights."
            )
            continue
        copies = copies if isinstance(player, Population) else [run[0] for run in copies]
        result.modules[name] = Axes(result.runs, result.cases).listed(copies)
