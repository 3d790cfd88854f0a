"""Solves a problem without noise: extragradient steps, Newton jumps, and annealing at kinks."""

import math

import torch
from torch import Tensor

from .._evidence.diagnosis import diagnose, runaway
from .._linear.newton import Jump, estimate_error, jump
from .._problem import metric as units
from .._problem.draws import Draws, length, swapped
from .._problem.metric import Metric
from .._problem.problem import Problem
from .._runtime.control_flow import State
from ..optim import _rules
from .annealing import Annealing
from .base import Stateful
from .repeater import Repeater, Step, repeat

_ROUND = 32
_PATIENCE = 600
_RUNAWAY = 1e15
KINK_TOLERANCE = 1e-4


class Descent(Stateful):
    """The map is the mean over the draws `pool`, plus `offset`. Masks are (runs, 1).

    A run is `settled` once its error is under the tolerance, and is then left alone.
    """

    SAVED = (
        *("x", "value", "offset", "gain", "damping", "size", "length", "step", "guess", "visited"),
        *("error", "settled", "stalled", "failed", "failure", "best", "best_at", "steps"),
        *("rounds", "next_jump", "jump_gap", "kinked", "annealing"),
    )

    def __init__(self, problem: Problem, repeater: Repeater, *, accelerated: bool) -> None:
        self._problem, self._repeater, self._accelerated = problem, repeater, accelerated
        self.pool: Draws = ()
        self.x = problem.start
        self.value = self.offset = self.visited = torch.zeros_like(self.x)
        self.size = self.length = self.step = self.guess = torch.ones_like(self.x)
        self.damping = self.x.new_full((problem.runs, 1), 0.1)
        self.gain = self.damping * 3
        self.failed, self.failure = self.gain < 0, ""
        self.steps = self.rounds = 0
        self.annealing = Annealing(problem)
        self.restart()

    def restart(self) -> None:
        """Forget all verdicts, as the map or the tolerance has changed."""
        self.settled = self.stalled = self.gain < 0
        self.error = self.best = torch.full_like(self.gain, math.inf)
        self.best_at = torch.full_like(self.gain, self.steps)
        self.next_jump, self.jump_gap, self.kinked = self.rounds, 1, False
        self.gain = self.gain.clamp(min=self._healthy_gain)

    @property
    def _healthy_gain(self) -> float:
        return 0.1 / self._problem.space.units.count**0.5

    @property
    def metric(self) -> Metric:
        return Metric(self.size, self.length, self.step)

    @property
    def reach(self) -> Tensor:
        return units.reach_of(self._problem, self.visited, self.guess)

    @property
    def done(self) -> Tensor:
        return self.settled | self.stalled | self.failed

    def field(self, x: Tensor) -> Tensor:
        value = self._problem.field(x, self.pool)
        return value + self.offset if self.pool else value

    def stepsizes(self) -> Tensor:
        return self.step * (self.annealing.gain if self.kinked else self.gain)

    def merit(self) -> Tensor:
        return units.merit(self._problem, self.x, self.value, self.metric)

    def advance(self, most: int, tolerance: float, kink_tolerance: Tensor | float) -> None:
        """One round of at most `most` steps."""
        if self.kinked:
            self._anneal(most, tolerance, kink_tolerance)
        else:
            if self.rounds == 0 and not self.pool:
                self.value = self.field(self.x)
                self.check_defined(())
            if not self._problem.team.all(self.failed):
                self._descend(most, tolerance)
        self.rounds += 1

    def check_defined(self, draws: Draws) -> None:
        """Fail the runs whose `value`, the mean over `draws`, is not finite. Begin the others."""
        problem = self._problem
        self._fail(~problem.space.peak(self.value).isfinite(), self.x, self.value, draws)
        if self.rounds == 0:
            self.guess = units.first_guess(problem, self.field, self.x, self.value)
            self._measure()

    def retreat(self, lost: Tensor, x: Tensor, reach: Tensor) -> None:
        """Put the `lost` runs back at an earlier point, as if they had never left it."""
        self.x, self.failed = torch.where(lost, x, self.x), self.failed & ~lost
        self.visited, self.gain = torch.where(lost, reach, self.visited), self.gain.clamp(max=1)
        self.failure = self.failure if self.failed.any() else ""
        self.value = self.field(self.x)
        self._measure()

    def _measure(self) -> None:
        problem = self._problem
        self.visited = torch.maximum(self.visited, problem.space.units.peak(self.x))
        measure = units.measure_across_kinks if self.kinked else units.measure
        metric = measure(problem, self.field, self.x, self.value, self.reach)
        self.size, self.length, self.step = metric

    def _fail(self, broken: Tensor, point: Tensor, symptom: Tensor, draws: Draws) -> None:
        broken = broken & ~self.failed
        if self._problem.team.any(broken) and broken.any() and not self.failure:
            self.failure = diagnose(self._problem, self.steps + 1, broken, point, symptom, draws)
        self.failed = self.failed | broken

    def _repeat(self, step: Step, state: State, fixed: State, count: int) -> State:
        """Compile once the eager steps so far have cost as much as compiling would."""
        samples, fixed = max(length(self.pool), 1), (*fixed, self.offset, *swapped(self.pool))
        self.steps += count
        if self._repeater.pays(2 * self.steps, samples):
            reached = self._repeater.compiled(step, state, fixed, (), 0, count)
            if reached is not None:
                self._problem.field.evaluations += 2 * count * samples
                return reached
        return repeat(step, state, fixed, count)

    def _extragradient(self, state: State, fixed: State, row: State) -> State:
        (x, value, gain), (base, lengths, offset, *pool) = state, fixed
        space, step = self._problem.space, gain * base

        def field(point: Tensor) -> Tensor:
            return self._problem.field(point, swapped(pool)) + offset

        trial = _rules.extragradient_step(x, value, step, field, space.project)
        next_value = field(trial.point)
        stiff = _rules.stiffness(x, value, step, trial, lengths, space.total)
        gain, kept = _rules.adapt_gain(gain, stiff + 0 * space.total(next_value))
        return torch.where(kept, trial.point, x), torch.where(kept, next_value, value), gain

    def _move(self, x: Tensor, value: Tensor) -> None:
        self.x = torch.where(self.done, self.x, x)
        self.value = torch.where(self.done, self.value, value)

    def _descend(self, most: int, tolerance: float) -> None:
        problem, team = self._problem, self._problem.team
        # Straight after a change of the map, the point is near and a jump is all it takes.
        warm = self._accelerated and self.rounds > 0 and team.all(self.best.isinf())
        count = min(most, 2 if warm else _ROUND)
        state, fixed = (self.x, self.value, self.gain), (self.step, self.length)
        x, value, gain = self._repeat(self._extragradient, state, fixed, count)
        self._move(x, value)
        self.gain = torch.where(self.done, self.gain, gain)
        self._watch_growth()
        resized = (units.sizes(problem, self.x, self.reach) / self.size).log().abs() > 0.7
        if team.any(resized & ~self.done) or self.rounds & (self.rounds - 1) == 0:
            self._measure()
            self.gain = self.gain.clamp(max=10)
        if self._accelerated and self.rounds >= self.next_jump:
            self._jump(tolerance)
        self._assess(tolerance)
        self._watch_progress()

    def _watch_growth(self) -> None:
        space = self._problem.space
        growth = self.x.abs() / self.guess
        escaped = (space.peak(growth) > _RUNAWAY) & ~self.done
        if self._problem.team.any(escaped) and escaped.any() and not self.failure:
            run = int(escaped.int().argmax())
            position = int(space.gather(growth)[run].argmax())
            size = float(space.gather(self.x)[run, position].abs())
            self.failure = runaway(self._problem, position, size, f"by step {self.steps}")
        self.failed = self.failed | escaped

    def _jump(self, tolerance: float) -> None:
        start = Jump(self.x, self.value, self.merit())
        goal = torch.where(self.done, math.inf, 1e-3 * tolerance * torch.ones_like(self.gain))
        end = jump(self._problem, self.field, start, self.metric, goal, self.damping)
        taken = end.merit < 0.5 * start.merit
        self._move(torch.where(taken, end.x, self.x), torch.where(taken, end.value, self.value))
        self.damping = (self.damping * torch.where(taken, 0.1, 10.0)).clamp(1e-6, 10)
        # Jumps that keep failing get rarer, so they never take most of the time.
        self.jump_gap = 1 if self._problem.team.any(taken & ~self.done) else 2 * self.jump_gap
        self.next_jump = self.rounds + self.jump_gap

    def _assess(self, tolerance: float) -> None:
        problem, space = self._problem, self._problem.space
        residual = units.natural_residual(problem, self.x, self.value, self.metric)
        rough = space.peak(residual / units.sizes(problem, self.x, self.reach))
        self.error = torch.where(self.done, self.error, rough)
        if not problem.team.any((rough <= tolerance) & ~self.done):
            return
        self._measure()
        error = estimate_error(problem, self.field, self.x, self.value, self.metric)
        self.error = torch.where(self.done, self.error, error)
        self.settled = self.settled | ((error <= tolerance) & ~self.done)

    def _watch_progress(self) -> None:
        problem, team = self._problem, self._problem.team
        improved = self.error < 0.5 * self.best
        self.best = torch.where(improved, self.error, self.best)
        self.best_at = torch.where(improved, self.steps, self.best_at)
        at_rounding = self.merit() < 100 * problem.eps * problem.layout.size**0.5
        waited = self.steps - self.best_at
        weary = waited > torch.where(at_rounding, 3 * _ROUND, _PATIENCE + 3 * self.best_at)
        collapsed = (self.gain < 1e-2 * self._healthy_gain) & ~at_rounding & ~self.done
        if team.any(collapsed) and not self.kinked:
            self._look_ahead(collapsed)
            if self._accelerated and team.any(collapsed & ~self.done):
                self._begin_annealing()
                return
        self.stalled = self.stalled | (weary & ~self.done)

    def _look_ahead(self, collapsed: Tensor) -> None:
        """Tell a kink from the edge of where the costs are defined."""
        space = self._problem.space
        reach = 1000 * self.gain * self.step
        ahead = _rules.projected_step(self.x, self.value, reach, space.project)
        symptom = self.field(ahead)
        undefined = ~space.peak(symptom).isfinite() & (self.gain < 1e-12)
        self._fail(collapsed & undefined, ahead, symptom, self.pool)

    def _begin_annealing(self) -> None:
        self.kinked = True
        # A kink at the start has kept the point from showing its size.
        self.visited = torch.where(self.visited < 1e-3 * self.guess, self.guess, self.visited)
        self._measure()
        self.annealing.begin(self.x)
        self.best = torch.full_like(self.best, math.inf)

    def _anneal(self, most: int, tolerance: float, kink_tolerance: Tensor | float) -> None:
        x, value, error = self.annealing.window_of_steps(self._repeat, self.metric, most)
        self._move(x, value)
        self.error = torch.where(self.done, self.error, error)
        self._watch_growth()
        if self._problem.team.any((self.x.abs() > 2 * self.length) & ~self.done):
            self._measure()
        self.size = units.sizes(self._problem, self.x, self.reach)
        improved = self.error < 0.6 * self.best
        self.best = torch.where(improved, self.error, self.best)
        self.best_at = torch.where(improved, self.steps, self.best_at)
        # Past the tolerance for kinks, go on only while progress is cheap.
        slow = (
            (self.steps - self.best_at > 4 * _ROUND)
            | (self.annealing.window > 4 * _ROUND)
            | bool(self.pool)
        )
        good = (self.error <= tolerance) | ((self.error <= kink_tolerance) & slow)
        self.settled = self.settled | (good & ~self.done)
        weary = self.steps - self.best_at > 8 * _PATIENCE + self.best_at
        self.stalled = self.stalled | (weary & ~self.done)
