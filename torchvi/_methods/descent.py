"""Extragradient steps on a map without noise, each player in its own measured units."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._noise.draws import Draws, length, swapped
from .._runtime.control_flow import State, Step
from .._sampled import metric as units
from .._sampled.diagnosis import diagnose, runaway
from .._sampled.metric import Metric
from .._sampled.problem import Problem
from .._sampled.remedies import AUTO, Steering
from ..optim import _rules
from . import formats
from .formats import Stateful
from .repeater import Repeater, repeat


@dataclass(frozen=True)
class DescentSettings:
    # The steps between two looks at the error.
    round: int = 32
    # A run has stalled after so many steps that do not halve its error, plus three times those
    # before.
    patience: int = 600
    # A decision that has outgrown its first length by this factor is running away.
    runaway: float = 1e15
    # The gain is the stepsize in the players' own units. In new units it starts at most at this.
    most_gain: float = 10.0
    # The units are measured again once a player's size has changed by e to this power.
    resized: float = 0.7
    # A gain of this over the root of the number of groups is safe however they are coupled. The
    # first one is a multiple of it, and one under a share of it has met a kink or an edge.
    safe_gain: float = 0.1
    first_gain_factor: float = 3.0
    collapsed: float = 1e-2
    # Under this gain, it is an edge if the costs are undefined so many steps ahead.
    edge_gain: float = 1e-12
    steps_ahead: float = 1000.0
    # A residual within so many roundings gets only so many more rounds.
    roundings: float = 100.0
    rounds_at_rounding: int = 3


SETTINGS = DescentSettings()

# Gives the move to Newton's point, from (x, pool, offset, the runs that ask).
Correction = Callable[[Tensor, Draws, Tensor, Tensor], Tensor]


class Descent(Stateful):
    """The map is the mean over the draws `pool`, plus `offset`. Masks are (runs, 1).

    A run is `settled` once its error is under the tolerance, and is then left alone.
    """

    RECORD = formats.DESCENT

    def __init__(
        self,
        problem: Problem,
        repeater: Repeater,
        correction: Correction,
        steering: Steering = AUTO,
    ) -> None:
        self._problem = problem
        self._steering = steering
        self._repeater = repeater
        self._correction = correction
        self.pool: Draws = ()
        self.x = problem.start
        self.value = self.offset = self.visited = torch.zeros_like(self.x)
        self.size = self.length = self.step = self.guess = torch.ones_like(self.x)
        self.gain = (
            self.x.new_full((problem.runs, 1), SETTINGS.safe_gain) * SETTINGS.first_gain_factor
        )
        self.failed = self.gain < 0
        self.failure = ""
        self.steps = self.rounds = 0
        self.restart()

    def restart(self) -> None:
        """Forget all verdicts, as the map or the tolerance has changed."""
        self.settled = self.stalled = self.gain < 0
        self.error = self.best = torch.full_like(self.gain, math.inf)
        self.best_at = torch.full_like(self.gain, self.steps)
        self.gain = self.gain.clamp(min=self._healthy_gain)

    def use_pool(self, pool: Draws, offset: Tensor | None = None) -> None:
        self.pool = pool
        self.offset = self.offset if offset is None else offset

    def begin_at(self, x: Tensor) -> None:
        self.x = x
        self.value = self.map(x)
        self.check_defined(self.pool)

    def correct(self, pool: Draws, mean: Tensor, draws: Draws) -> None:
        """Go on with `pool`, corrected so that its map at `x` is the `mean` over `draws`."""
        self.use_pool(pool, mean - self._problem.oracle(self.x, pool))
        self.value = mean
        self.restart()
        self.check_defined(draws)

    def leave_alone(self, runs: Tensor) -> None:
        self.settled = self.settled | runs

    @property
    def _healthy_gain(self) -> float:
        return SETTINGS.safe_gain / self._problem.space.units.count**0.5

    @property
    def metric(self) -> Metric:
        return Metric(self.size, self.length, self.step)

    @property
    def reach(self) -> Tensor:
        return units.reach_of(self._problem, self.visited, self.guess)

    @property
    def done(self) -> Tensor:
        return self.settled | self.stalled | self.failed

    def map(self, x: Tensor) -> Tensor:
        value = self._problem.oracle(x, self.pool)
        return value + self.offset if self.pool else value

    def stepsizes(self) -> Tensor:
        return self.step * self.gain

    def merit(self) -> Tensor:
        return units.merit(self._problem, self.x, self.value, self.metric)

    def advance(self, most: int, tolerance: float) -> None:
        """One round of at most `most` steps."""
        if self.rounds == 0 and not self.pool:
            self.value = self.map(self.x)
            self.check_defined(())
        if not self._problem.team.all(self.failed):
            self._descend(most, tolerance)
        self.rounds += 1

    def check_defined(self, draws: Draws) -> None:
        """Fail the runs whose `value`, the mean over `draws`, is not finite. Begin the others."""
        problem = self._problem
        self._fail(~problem.space.inf_norm(self.value).isfinite(), self.x, self.value, draws)
        if self.rounds == 0:
            self.guess = units.first_guess(problem, self.map, self.x, self.value)
            self._measure()

    def retreat(self, lost: Tensor, x: Tensor, reach: Tensor) -> None:
        """Put the `lost` runs back at an earlier point, as if they had never left it."""
        self.x = torch.where(lost, x, self.x)
        self.failed = self.failed & ~lost
        self.visited = torch.where(lost, reach, self.visited)
        self.gain = self.gain.clamp(max=1)
        self.failure = self.failure if self.failed.any() else ""
        self.value = self.map(self.x)
        self._measure()

    def _measure(self) -> None:
        problem = self._problem
        self.visited = torch.maximum(self.visited, problem.space.units.inf_norm(self.x))
        metric = units.measure(problem, self.map, self.x, self.value, self.reach)
        self.size, self.length, self.step = metric

    def _fail(self, broken: Tensor, point: Tensor, symptom: Tensor, draws: Draws) -> None:
        broken = broken & ~self.failed
        if self._problem.team.any(broken) and broken.any() and not self.failure:
            self.failure = diagnose(
                self._problem, self.steps + 1, broken, point, symptom, draws, self._steering
            )
        self.failed = self.failed | broken

    def _repeat(self, step: Step, state: State, fixed: State, count: int) -> State:
        """Compile once the eager steps so far have cost as much as compiling would."""
        samples = max(length(self.pool), 1)
        fixed = (*fixed, self.offset, *swapped(self.pool))
        self.steps += count
        if self._repeater.pays(2 * self.steps, samples):
            reached = self._repeater.compiled(step, state, fixed, (), 0, count)
            if reached is not None:
                self._problem.work.count(2 * count * samples)
                return reached
        return repeat(step, state, fixed, count)

    def _extragradient(self, state: State, fixed: State, row: State) -> State:
        x, value, gain = state
        base, lengths, offset, *pool = fixed
        space = self._problem.space
        step = gain * base

        def mean_map(point: Tensor) -> Tensor:
            return self._problem.oracle(point, swapped(pool)) + offset

        trial = _rules.extragradient_step(x, value, step, mean_map, space.project)
        next_value = mean_map(trial.point)
        stiff = _rules.stiffness(x, value, step, trial, lengths, space.total)
        gain, kept = _rules.adapt_gain(
            gain, torch.where(space.total(next_value).isfinite(), stiff, torch.nan)
        )
        return torch.where(kept, trial.point, x), torch.where(kept, next_value, value), gain

    def _move(self, x: Tensor, value: Tensor) -> None:
        self.x = torch.where(self.done, self.x, x)
        self.value = torch.where(self.done, self.value, value)

    def _descend(self, most: int, tolerance: float) -> None:
        problem = self._problem
        team = self._problem.team
        state = (self.x, self.value, self.gain)
        fixed = (self.step, self.length)
        x, value, gain = self._repeat(self._extragradient, state, fixed, min(most, SETTINGS.round))
        self._move(x, value)
        self.gain = torch.where(self.done, self.gain, gain)
        self._watch_growth()
        growth = units.sizes(problem, self.x, self.reach) / self.size
        is_resized = growth.log().abs() > SETTINGS.resized
        if team.any(is_resized & ~self.done) or self.rounds.bit_count() <= 1:
            self._measure()
            self.gain = self.gain.clamp(max=SETTINGS.most_gain)
        self._assess(tolerance)
        self._watch_progress()

    def _watch_growth(self) -> None:
        space = self._problem.space
        growth = self.x.abs() / self.guess
        escaped = (space.inf_norm(growth) > SETTINGS.runaway) & ~self.done
        if self._problem.team.any(escaped) and escaped.any() and not self.failure:
            run = int(escaped.int().argmax())
            position = int(space.gather(growth)[run].argmax())
            single = self._problem.alone.first_run(run)
            x = space.gather(self.x)[run : run + 1]
            self.failure = runaway(single, x, position, f"by step {self.steps}", self._steering)
        self.failed = self.failed | escaped

    def _assess(self, tolerance: float) -> None:
        problem = self._problem
        space = self._problem.space
        residual = units.natural_residual(problem, self.x, self.value, self.metric)
        rough = space.inf_norm(residual / units.sizes(problem, self.x, self.reach))
        self.error = torch.where(self.done, self.error, rough)
        if not problem.team.any((rough <= tolerance) & ~self.done):
            return
        self._measure()
        move = self._correction(self.x, self.pool, self.offset, ~self.done)
        error = torch.maximum(rough, space.inf_norm(move / self.size))
        self.error = torch.where(self.done, self.error, error)
        self.settled = self.settled | ((error <= tolerance) & ~self.done)

    def _watch_progress(self) -> None:
        problem = self._problem
        team = self._problem.team
        improved = self.error < 0.5 * self.best
        self.best = torch.where(improved, self.error, self.best)
        self.best_at = torch.where(improved, self.steps, self.best_at)
        at_rounding = self.merit() < SETTINGS.roundings * problem.eps * problem.layout.size**0.5
        waited = self.steps - self.best_at
        patience = SETTINGS.patience + 3 * self.best_at
        weary = waited > torch.where(
            at_rounding, SETTINGS.rounds_at_rounding * SETTINGS.round, patience
        )
        collapsed = (
            (self.gain < SETTINGS.collapsed * self._healthy_gain) & ~at_rounding & ~self.done
        )
        if team.any(collapsed):
            self._look_ahead(collapsed)
        self.stalled = self.stalled | (weary & ~self.done)

    def _look_ahead(self, collapsed: Tensor) -> None:
        """Tell a kink from the edge of where the costs are defined."""
        space = self._problem.space
        reach = SETTINGS.steps_ahead * self.gain * self.step
        ahead = _rules.projected_step(self.x, self.value, reach, space.project)
        symptom = self.map(ahead)
        undefined = ~space.inf_norm(symptom).isfinite() & (self.gain < SETTINGS.edge_gain)
        self._fail(collapsed & undefined, ahead, symptom, self.pool)
