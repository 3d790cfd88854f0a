"""Solves that serve another: with no record, and no verdict of their own."""

from dataclasses import replace

import torch
from torch import Tensor

from .._evidence import sections
from .._evidence.judge import Judge
from .._mcp.formulation import Formulation
from .._methods.base import BUDGET, Budget
from .._methods.newton.auto import Auto
from .._noise.nested import mapped
from .._runtime.clock import Clock, until
from .._runtime.signals import Overdue
from .._sampled.problem import Problem
from .._sampled.rarity import drawn_scenarios, is_unseen


def standard_errors(
    problem: Problem, x: Tensor, tol: float | None, clock: Clock, *, wanted: bool
) -> sections.Sections:
    """For the whole points `x` of a game on drawn scenarios. Unless `wanted`, they are infinite."""
    tolerance = BUDGET.tolerance_under_noise if tol is None else tol
    problem = problem.alone
    blank = sections.unknown(problem, x, tolerance)
    if not wanted or not blank.stderr.any():
        return blank
    count = min(sections.SECTIONS, problem.scenarios)
    try:
        with until(clock.for_closing()):
            cut = _cut(problem, count)
            method = Auto(cut, Budget(), Judge(cut, Budget()))
            while not method.finished and method.steps_left() > 0:
                method.advance(method.steps_left())
    except Overdue:
        return blank
    problem.work.count(count * cut.work.evaluations)
    answers = torch.where(method.strategy.best.error.isfinite(), method.x, torch.nan)
    # Sections that are all alike agree, whatever the sample has missed.
    unseen = is_unseen(problem, drawn_scenarios(problem))
    answers = answers.unflatten(0, (-1, count)).masked_fill(unseen[..., None], torch.nan)
    return sections.from_sections(problem, x, cut, answers, tolerance)


def _cut(problem: Problem, count: int) -> Problem:
    whole = problem.formulation
    assert whole.tree is not None
    data = problem.cases
    nodes = {
        key: stage._replace(of_scenario=data["nodes"][key])
        for key, stage in whole.tree.nodes.items()
    }
    tree = replace(whole.tree, table=data["table"], nodes=nodes).sections(count)
    runs = problem.runs * count
    cases = mapped(lambda leaf: leaf.repeat_interleave(count, 0), data.get("case"))
    cut = Problem(
        problem.game,
        problem.like,
        formulation=Formulation(problem.game, whole.constraints, tree, whole.example),
        recorder=problem.recorder,
        runs=runs,
        cases=tree.for_runs(runs, cases),
    )
    cut.avoid_singular_start()
    return cut
