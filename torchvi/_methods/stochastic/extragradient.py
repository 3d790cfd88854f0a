"""`extragradient`, without noise and with it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._noise.draws import Draws, length, take
from ..._sampled.means import Sampled
from ..._sampled.problem import Problem
from ..._sampled.remedies import Steering
from .. import formats
from ..base import BUDGET, Budget, Claim, Judge, Method
from ..descent import Descent
from ..newton.nearby import NewtonCorrection
from ..repeater import Repeater
from .growing import SETTINGS as GROWING
from .growing import GrowingSample


@dataclass(frozen=True)
class ExtragradientSettings:
    # A stage that only finds a start gets so many rounds.
    rough_rounds: int = 3
    # The pool's answer is checked against all the samples after so many.
    review_rounds: int = 8
    # After so many in one stage, or four times that in the last, it settles for less.
    patient_rounds: int = 16
    # A pool misleads if it misses this share of the map's change.
    misleading: float = 0.3
    # A run that has moved this many times its reach, on few samples, has gone astray.
    astray: float = 100.0


SETTINGS = ExtragradientSettings()


STOPPED_FALLING = "The residual stopped falling before a solution was confirmed."


class _Descending(Method):
    steering = Steering(is_auto=False)
    descent: Descent

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.descent.x

    def _follow_descent(self) -> None:
        descent = self.descent
        self.steps = descent.steps
        self.failed = descent.failed
        self.failure = descent.failure

    def stepsizes(self) -> Tensor:
        return self.descent.stepsizes()


class Extragradient(_Descending):
    RECORD = formats.EXTRAGRADIENT

    def __init__(self, problem: Problem, budget: Budget, judge: Judge, repeater: Repeater) -> None:
        super().__init__(problem, budget, judge)
        self.descent = Descent(problem, repeater, NewtonCorrection(problem), self.steering)

    def steps_left(self) -> int:
        return (self.budget.steps or BUDGET.most_steps) - self.steps

    def advance(self, most: int) -> None:
        self.descent.advance(most, self.tolerance)
        self._follow_descent()
        self.finished = self.problem.team.all(self.descent.done)

    def take_reading(self) -> Tensor:
        return self.descent.value

    def recent_draws(self) -> Draws:
        return ()

    def reopen(self) -> None:
        if self.finished:
            self.descent.restart()
        super().reopen()

    def claim(self) -> Claim:
        return Claim(self.x, self.descent.done, STOPPED_FALLING, steps_so_far=self.steps)


class SampledExtragradient(_Descending, GrowingSample):
    RECORD = formats.SAMPLED_EXTRAGRADIENT

    def __init__(self, problem: Problem, budget: Budget, judge: Judge, repeater: Repeater) -> None:
        super().__init__(problem, budget, judge)
        self.descent = Descent(problem, repeater, NewtonCorrection(problem), self.steering)
        self.anchor_value = self.noise = torch.zeros_like(problem.start)
        self.anchor = self.anchor_reach = problem.start
        self.age = self.stage_rounds = 0

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.descent.use_pool(take(self.store, 0, self.pool))

    def _mean(self, draws: Draws) -> Tensor:
        return self.problem.oracle(self.x, draws)

    def _measure(self) -> Sampled:
        """The map averaged over every sample so far."""
        by_group = self.problem.oracle.by_sample_group
        return self._sample.measure(self.problem, lambda *parts: by_group(self.x, *parts))

    def _begin_stage(self) -> None:
        self.stage_rounds = 0
        self._anchor(self._measure())

    def _work(self, most: int) -> None:
        self.descent.advance(most, max(1e-3 * self.tolerance, self.problem.eps**0.6))
        self._follow_descent()
        self.age += 1
        self.stage_rounds += 1
        if self._time_to_review():
            self._review()

    def _time_to_review(self) -> bool:
        if self.problem.team.all(self.descent.done | (self._inner_done() & (self.age >= 2))):
            return True
        if not self._serious and self.stage_rounds >= SETTINGS.rough_rounds:
            return True
        return self.pool < length(self.store) and self.age >= SETTINGS.review_rounds

    def _anchor(self, sampled: Sampled) -> None:
        """Correct the pool so that it is exact at the present point."""
        descent = self.descent
        descent.correct(take(self.store, 0, self.pool), sampled.mean, self.store)
        self._follow_descent()
        self.anchor_reach = descent.reach
        self.anchor = descent.x
        self.anchor_value = sampled.mean
        self.noise = sampled.stderr()
        self.age = 0
        self.solved = False
        self.wobble = sampled.errors[0].clone()

    def _review(self) -> None:
        """Check the pool's answer against all the samples."""
        problem = self.problem
        descent = self.descent
        space = self.problem.space
        sampled = self._measure()
        modelled = descent.map(descent.x)
        scaled = descent.step / descent.size
        mismatch = (sampled.mean - modelled).abs()
        self.noise = sampled.stderr()
        slack = 1e-2 * self.tolerance + 100 * problem.eps * (1 + sampled.mean.abs() * scaled)
        excess = ((mismatch - GROWING.share * self.noise) * scaled - slack).clamp(min=0)
        visible = (space.inf_norm(excess) > 0) & ~self.failed
        change = space.norm((modelled - self.anchor_value) * scaled)
        misled = visible & ~(space.norm(mismatch * scaled) < SETTINGS.misleading * change)
        unfinished = ~self._inner_done() | (misled if self._dragging else visible)
        can_grow = self.pool < length(self.store)
        if can_grow and problem.team.any(misled):
            self.pool = min(GROWING.growth * self.pool, self._capacity)
        if self._retreat(can_grow):
            sampled = self._measure()
        if self._serious and can_grow and problem.team.any(unfinished):
            self._anchor(sampled)
        else:
            self._end_stage()

    @property
    def _dragging(self) -> bool:
        """A stage that drags on settles for less. The standard errors include what is left."""
        return self.stage_rounds >= SETTINGS.patient_rounds * (
            4 if self.drawn >= self._limit else 1
        )

    def _inner_done(self) -> Tensor:
        """Within a share of the relative error that the map's sampling error causes at least."""
        descent = self.descent
        allowed = GROWING.share * self.problem.space.inf_norm(
            descent.step * self.noise / descent.size
        )
        if self._dragging:
            allowed = (allowed / GROWING.share).clamp(min=self.tolerance)
        return descent.done | (descent.error <= allowed)

    def _retreat(self, can_grow: bool) -> bool:
        """Too few samples may have no solution at all. Undo where they led far astray."""
        problem = self.problem
        descent = self.descent
        if self._serious and not can_grow:
            return False
        away = (
            problem.space.inf_norm((descent.x - self.anchor) / self.anchor_reach) > SETTINGS.astray
        )
        lost = away & ~descent.settled
        if not problem.team.any(lost):
            return False
        descent.retreat(lost, self.anchor, self.anchor_reach)
        self._follow_descent()
        return True

    def take_reading(self) -> Tensor:
        """The sample's own residual says nothing of the game's, so add a draw of its error."""
        return self.descent.value + self.wobble

    def reopen(self) -> None:
        if self.finished and not self.problem.team.all(self.failed):
            self.descent.restart()
        super().reopen()

    def _stage_claim(self) -> Claim:
        return Claim(self.x, self.descent.stalled, STOPPED_FALLING, reach=self.descent.reach)
