"""What a `Solver` remembers of its last answer, to start from it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._evidence.recall import Recalled, is_smooth
from .._linear.systems import Systems
from .._mcp.layout import PRICES
from .._mcp.points import packed_point
from .._methods.base import Guess, Start
from .._noise.nested import leaves
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .._solve import presenting
from .._solve.presenting import Axes, all_runs
from .._solve.result import Result, as_point
from .options import Point
from .running import Outcome


def given_start(start: Point | None) -> dict[str, Any]:
    """Decisions by player, with a result's duals as `packed_point` takes them."""
    if start is None:
        return {}
    if isinstance(start, Result):
        return {**start.x, PRICES: {**start.duals, None: start.prices}}
    return dict(as_point(start, "start"))


@dataclass(frozen=True)
class Memory:
    problem: Problem
    axes: Axes
    result: Result | None  # if it has modules, whose buffers are no part of a point
    x: Tensor  # the whole points of all the runs
    reach: Tensor | None  # see `Problem.remember`
    guess: Guess
    # The unknowns there, and whether they are those of the spare system.
    z: Tensor | None = None
    spare: bool = False
    # The latest search for better responses, if all the runs have passed ever since.
    recalled: Recalled | None = None

    @classmethod
    def of(
        cls, problem: Problem, systems: Systems, axes: Axes, outcome: Outcome, last: "Memory | None"
    ) -> "Memory":
        """A run that has failed keeps its start. One that has only run out of budget goes on."""
        result, end, _ = outcome
        remember = partial(cls, problem, axes, result if result.modules else None)
        reach = problem.reach
        x = all_runs(problem, problem.space.gather(end.claim.x))
        found = end.certificate
        if result.status != "converged":
            is_usable = [each in ("converged", "budget") for each in leaves(result.run_status)]
            start = all_runs(problem, problem.space.gather(problem.start))
            x = torch.where(x.new_tensor(is_usable, dtype=torch.bool)[:, None], x, start)
            if any(is_usable):
                return remember(x, reach, Guess.GIVEN)
            return remember(x, reach, Guess.NONE if last is None else last.guess)
        if found is None or found.system is None:
            return remember(x, reach, Guess.SOLUTION)
        reach = found.reach() if reach is None else reach.maximum(found.reach())
        recalled = None
        if found.is_recalled and last is not None:
            recalled = last.recalled
        elif is_smooth(found.system):
            recalled = Recalled.of(found.system, problem.space.gather(end.claim.x), found.wells)
        spare = systems.is_spare(found.system)
        return remember(x, reach, Guess.SOLUTION, found.z, spare, recalled)

    def as_start(self) -> dict[str, Any]:
        """For a game that is prepared anew."""
        if self.guess is Guess.NONE:
            return {}
        shown = presenting.point(self.problem, self.x, None, self.axes)
        return {**shown["x"], PRICES: {**shown["duals"], None: shown["prices"]}}

    def moved(self, problem: Problem, request: Request) -> Tensor:
        """The points, with what the request's start replaces."""
        if not request.start:
            return self.x
        runs = request.runs
        given = packed_point(problem.formulation, request.start, "start", runs, request.case_count)
        return problem.moved_start(self.x, given)

    def start_at(self, x: Tensor, guess: Guess) -> Start:
        """For the same system. The multipliers that a point does not have carry over."""
        z = self.z
        if z is not None and x is not self.x:
            z = torch.cat([x.to(z), z[:, x.shape[-1] :]], -1)
        return Start(max(guess, self.guess), z, self.spare)
