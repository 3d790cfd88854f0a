"""`auto` for a game without noise: the strategy, as a method that the loop drives."""

import torch
from torch import Tensor

from ..._linear.system import System
from ..._noise.draws import Draws
from ..._runtime.vectors import inf_norm
from ..._sampled.diagnosis import diagnose
from ..._sampled.problem import Problem
from .. import formats
from ..base import BUDGET, Budget, Claim, Judge, Judgement, Method, Start
from .strategy import Strategy

NO_SOLUTION_FOUND = "No step led to a point that could be confirmed as a solution."


class Auto(Method):
    RECORD = formats.AUTO
    may_overshoot = True

    def __init__(self, problem: Problem, budget: Budget, judge: Judge) -> None:
        super().__init__(problem, budget, judge)
        self.strategy = Strategy(judge, self._appraise)

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.problem.space.local(self.strategy.shown)

    def begin_with(self, start: Start) -> None:
        self.strategy.begin_with(start)

    def steps_left(self) -> int:
        return (self.budget.steps or BUDGET.most_steps) - self.steps

    def advance(self, most: int) -> None:
        team = self.problem.team
        if self.steps == 0:
            self._check_start()
        self.steps += int(team.agree([self.strategy.advance(most)])[0])
        lost, why = self.strategy.lost()
        self.failed = self.failed | lost
        self.failure = self.failure or why
        self.finished = team.all(self.strategy.ended)

    def _appraise(self, system: System, spare: bool, z: Tensor, runs: Tensor) -> Judgement:
        # A polish ends at rounding, so no further step would bring these runs nearer.
        claim = Claim(system.mcp.point(z), stuck=runs, unknowns={spare: z}, asked=runs)
        claim.has_left = self.strategy.leavers
        with self.problem.work.uncounted():
            return self.judge.certify_exact(claim)

    def _check_start(self) -> None:
        """A start on the edge of where the costs are defined will do, but none outside it."""
        problem = self.problem.alone
        system = self.strategy.system(False)
        symptom = system.value(system.mcp.embed(problem.start))[:, : problem.layout.size]
        self.failed = ~inf_norm(symptom).isfinite()
        self.strategy.end(self.failed)
        if self.failed.any():
            self.failure = diagnose(problem, 1, self.failed, problem.start, symptom, ())

    def claim(self) -> Claim:
        strategy = self.strategy
        unknowns = strategy.best.unknowns if torch.equal(strategy.shown, strategy.best.x) else {}
        steps = None if strategy.is_over else self.steps
        dynamics = strategy.refutations.dynamics
        return Claim(
            self.x,
            strategy.ended,
            NO_SOLUTION_FOUND,
            unknowns,
            steps_so_far=steps,
            dynamics=dynamics,
            has_left=strategy.leavers,
        )

    def move_to(self, x: Tensor) -> None:
        self.strategy.restart(x)
        if self.finished:
            self.finished = self.problem.team.all(
                self.failed | self.judge(Claim(self.x, ~self.failed)).passed
            )
        self.strategy.end(self.failed | self.finished)

    def reopen(self) -> None:
        """Stay finished if the point still passes."""
        if self.finished:
            self.move_to(self.strategy.best.x)

    def take_reading(self) -> Tensor:
        return self.problem.space.local(self.strategy.shown_value())

    def stepsizes(self) -> Tensor:
        return self.strategy.length.expand_as(self.x)

    def recent_draws(self) -> Draws:
        return ()
