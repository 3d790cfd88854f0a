"""Leaders under noise that is drawn: the standard error by sectioning, and the sample's size."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._evidence import sections
from .._mcp.formulation import Formulation
from .._mcp.tree import Nodes
from .._methods.base import BUDGET, Budget
from .._noise.nested import mapped
from .._runtime.clock import Clock, until
from .._runtime.signals import Overdue
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .._sampled.rarity import drawn_scenarios, is_unseen
from .program import Program
from .search import Search
from .settings import SAMPLING


def standard_errors(
    search: Search, request: Request, tol: float | None, clock: Clock, *, wanted: bool
) -> sections.Sections:
    """Each section goes from the whole sample's answer to its own nearest optimum.

    Unless `wanted`, they are infinite.
    """
    whole = search.problem
    x = search.x
    tolerance = BUDGET.tolerance_under_noise if tol is None else tol
    found = sections.unknown(whole, x, tolerance)
    if not wanted or not found.stderr.any() or is_unseen(whole, drawn_scenarios(whole)).any():
        return found
    count = min(sections.SECTIONS, whole.scenarios)
    with suppress(Overdue), until(clock.for_closing()):
        parts = [_section(whole, x, request, count, index) for index in range(count)]
        answers = torch.stack([_solved(search, part, request, clock) for part in parts], 1)
        found = sections.from_sections(whole, x, parts[0], answers, tolerance)
    return found


def _section(whole: Problem, x: Tensor, request: Request, count: int, index: int) -> Problem:
    """It starts with the first stage of `x`, and the recourse of its own scenarios."""
    formulation = whole.formulation
    assert whole.tree is not None
    cut = whole.tree.sections(count)
    one = slice(index, index + 1)
    nodes = {key: Nodes(of_scenario[one], total) for key, (of_scenario, total) in cut.nodes.items()}
    tree = replace(cut, table=mapped(lambda leaf: leaf[one], cut.table), nodes=nodes)
    start = whole.named(whole.layout.split(x[0]), 0)
    rows = slice(index * tree.count, (index + 1) * tree.count)
    for name, key, _ in whole.game._observed:
        place, slot = (start, name) if key is None else (start[name], key)
        place[slot] = place[slot][rows]
    part = Formulation(whole.game, formulation.constraints, tree, formulation.example)
    return replace(request, start=start).problem(whole.game, whole.like, part, whole.recorder)


def _solved(search: Search, section: Problem, request: Request, clock: Clock) -> Tensor:
    section.work = search.problem.work
    nearby = Search(Program(section, request), Budget(), search.judge, clock, is_wide=False)
    nearby.run()
    return nearby.x * (1.0 if nearby.is_settled and not nearby.has_failed else torch.nan)


def enough_samples(pilot: Search, request: Request, tol: float | None, clock: Clock) -> int | None:
    """For the tolerance, by the standard error that a `pilot` on the usual number has.

    It is None if that number will do, or if each further scenario would bring unknowns of its own.
    """
    whole = pilot.problem
    has_own_rows = any(rows.in_each for rows in whole.formulation.rows)
    if has_own_rows or pilot.program.system.unknowns.index is not None:
        return None
    with suppress(Overdue), until(clock.for_work()):
        pilot.run()
    found = standard_errors(pilot, request, tol, clock, wanted=pilot.finished)
    growth = (float(found.error.max()) / (SAMPLING.aim * found.tolerance + 1e-300)) ** 2
    if not (np.isfinite(found.error.max().item()) and growth > 1):
        return None
    most = max(1, SAMPLING.numbers // whole.elements)
    return whole.scenarios * int(min(np.ceil(growth), most))
