"""Solves that serve another: with no record, and no verdict of their own."""

from dataclasses import replace

import torch
from torch import Tensor

from .._evidence import sections
from .._evidence.judge import Judge
from .._methods.auto import Auto
from .._methods.base import NOISY_TOLERANCE, Budget
from .._noise.nested import mapped
from .._problem.lowered import Lowered
from .._problem.problem import Problem
from .._runtime.clock import Clock, until
from .._runtime.signals import Overdue


def standard_errors(
    problem: Problem, x: Tensor, tol: float | None, clock: Clock, *, wanted: bool
) -> sections.Sections:
    """For the whole points `x` of a game on drawn scenarios. Unless `wanted`, they are infinite."""
    tolerance, problem = NOISY_TOLERANCE if tol is None else tol, problem.alone
    blank = sections.unknown(problem, x, tolerance)
    if not wanted or not blank.stderr.any():
        return blank
    count = min(sections.SECTIONS, problem.scenarios)
    try:
        with until(clock.for_closing()):
            cut = _cut(problem, count)
            method = Auto(cut, Budget(), Judge(cut, Budget(), frugal=False))
            while not method.finished and method.steps_left() > 0:
                method.advance(method.steps_left())
    except Overdue:
        return blank
    problem.field.work.evaluations += count * cut.field.work.evaluations
    answers = torch.where(method.ladder.error.isfinite(), method.x, torch.nan)
    return sections.spread(problem, x, cut, answers.unflatten(0, (-1, count)), tolerance)


def _cut(problem: Problem, count: int) -> Problem:
    game, data, runs = problem.game, problem.cases, problem.runs * count
    assert isinstance(game, Lowered)
    assert game.stages is not None
    nodes = {key: (data["nodes"][key], size) for key, (_, size) in game.stages.nodes.items()}
    stages = replace(game.stages, table=data["table"], nodes=nodes).sections(count)
    lowered = Lowered(game.original, game.rules, stages, game.example, game.recorder)
    cases = mapped(lambda leaf: leaf.repeat_interleave(count, 0), data.get("case"))
    cut = Problem(lowered, problem.like, runs=runs, cases=lowered.data(cases, runs))
    cut.avoid_singular_start()
    return cut
