"""`auto` for a game without noise."""

import torch
from torch import Tensor

from .._linear.gauge import peak
from .._linear.system import System
from .._problem.diagnosis import diagnose
from .._problem.draws import Draws
from .._problem.problem import Problem
from .base import MOST_STEPS, Budget, Claim, Judge, Judgement, Method
from .ladder import Ladder
from .polish import Polished

NO_SOLUTION_FOUND = (
    "No step led to a point that could be confirmed as a solution. The map may not be monotone, or "
    "may jump at a kink that is not written with abs, relu, clamp, maximum or the like. Judge the "
    "point with regret(), or try another start=, or regularization= in the game."
)


class Auto(Method):
    SAVED = (*Method.SAVED, "ladder")

    def __init__(self, problem: Problem, budget: Budget, judge: Judge) -> None:
        super().__init__(problem, budget, judge)
        self.ladder = Ladder(judge, self._appraise)

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.problem.space.local(self.ladder.shown)

    def move_to(self, x: Tensor) -> None:
        self.ladder.restart(x)
        self.finished = self.finished and self.problem.team.all(
            self.failed | self.judge(Claim(self.x, ~self.failed)).passed
        )
        self.ladder.ended = self.failed | self.finished

    def steps_left(self) -> int:
        return (self.budget.steps or MOST_STEPS) - self.steps

    def _appraise(self, system: System, spare: bool, found: Polished, runs: Tensor) -> Judgement:
        x = system.flat.point(found.z)
        return self.judge.of_whole(Claim(x, runs, unknowns={spare: found.z}, asked=runs))

    def advance(self, most: int) -> None:
        ladder, team = self.ladder, self.problem.team
        if self.steps == 0:
            self._check_start()
        self.steps += int(team.agree([ladder.advance(most)])[0])
        lost, why = ladder.lost()
        self.failed, self.failure = self.failed | lost, self.failure or why
        self.finished = team.all(ladder.ended)

    def _check_start(self) -> None:
        """A start on the edge of where the costs are defined will do, but none outside it."""
        system, problem = self.ladder.system(False), self.problem.alone
        symptom = system.value(system.flat.embed(problem.start))[:, : problem.layout.size]
        self.failed = self.ladder.ended = ~peak(symptom).isfinite()
        if self.failed.any():
            self.failure = diagnose(problem, 1, self.failed, problem.start, symptom, ())

    def take_reading(self) -> Tensor:
        return self.problem.space.local(reading(self.ladder))

    def stepsizes(self) -> Tensor:
        return self.ladder.length.expand_as(self.x)

    def recent_draws(self) -> Draws:
        return ()

    def reopen(self) -> None:
        """Stay finished if the point still passes."""
        if self.finished:
            self.move_to(self.ladder.x)

    def claim(self) -> Claim:
        ladder = self.ladder
        known = torch.equal(ladder.shown, ladder.x)
        unknowns = ladder.unknowns if known else {}
        effort = None if ladder.over else self.steps
        return Claim(self.x, ladder.ended, NO_SOLUTION_FOUND, unknowns, effort=effort)


def reading(ladder: Ladder) -> Tensor:
    """The map at the point that is shown. At a kink, that is the slope which its weight picks."""
    if ladder.shown_value is not None and ladder.average is None:
        return ladder.shown_value.to(ladder.shown)
    spare = bool(ladder.by_spare.any())
    flat = ladder.system(spare).flat
    z = flat.embed(ladder.shown)
    if spare in ladder.unknowns:
        best = (ladder.shown == ladder.x).all(-1, keepdim=True) & (ladder.by_spare == spare)
        z = torch.where(best, ladder.unknowns[spare], z)
    return flat.game_map(z)
