"""Extragradient steps on a map without noise, each player in its own measured units."""

import math

import torch
from torch import Tensor

from .._linear.gauge import rounding
from .._linear.system import Systems
from .._problem import metric as units
from .._problem.diagnosis import diagnose, runaway
from .._problem.draws import Draws, length, swapped
from .._problem.flat import Average
from .._problem.metric import Metric
from .._problem.problem import Problem
from .._runtime.control_flow import State
from ..optim import _rules
from .base import Stateful
from .nearby import completed, newton_point
from .repeater import Repeater, Step, repeat

_ROUND = 32
_PATIENCE = 600
_RUNAWAY = 1e15


class Descent(Stateful):
    """The map is the mean over the draws `pool`, plus `offset`. Masks are (runs, 1).

    A run is `settled` once its error is under the tolerance, and is then left alone.
    """

    SAVED = (
        *("x", "value", "offset", "gain", "damping", "size", "length", "step", "guess", "visited"),
        *("error", "settled", "stalled", "failed", "failure", "best", "best_at", "steps"),
        "rounds",
    )

    def __init__(self, problem: Problem, repeater: Repeater) -> None:
        self._problem, self._repeater = problem, repeater
        self._systems = Systems(problem, frugal=True)
        self.pool: Draws = ()
        self.x = problem.start
        self.value = self.offset = self.visited = torch.zeros_like(self.x)
        self.size = self.length = self.step = self.guess = torch.ones_like(self.x)
        self.damping = self.x.new_full((problem.runs, 1), 0.1)
        self.gain = self.damping * 3
        self.failed, self.failure = self.gain < 0, ""
        self.steps = self.rounds = 0
        self.restart()

    def restart(self) -> None:
        """Forget all verdicts, as the map or the tolerance has changed."""
        self.settled = self.stalled = self.gain < 0
        self.error = self.best = torch.full_like(self.gain, math.inf)
        self.best_at = torch.full_like(self.gain, self.steps)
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
        return self.step * self.gain

    def merit(self) -> Tensor:
        return units.merit(self._problem, self.x, self.value, self.metric)

    def advance(self, most: int, tolerance: float) -> None:
        """One round of at most `most` steps."""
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
        metric = units.measure(problem, self.field, self.x, self.value, self.reach)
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
                self._problem.field.work.evaluations += 2 * count * samples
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
        gain, kept = _rules.adapt_gain(
            gain, torch.where(space.total(next_value).isfinite(), stiff, torch.nan)
        )
        return torch.where(kept, trial.point, x), torch.where(kept, next_value, value), gain

    def _move(self, x: Tensor, value: Tensor) -> None:
        self.x = torch.where(self.done, self.x, x)
        self.value = torch.where(self.done, self.value, value)

    def _descend(self, most: int, tolerance: float) -> None:
        problem, team = self._problem, self._problem.team
        state, fixed = (self.x, self.value, self.gain), (self.step, self.length)
        x, value, gain = self._repeat(self._extragradient, state, fixed, min(most, _ROUND))
        self._move(x, value)
        self.gain = torch.where(self.done, self.gain, gain)
        self._watch_growth()
        resized = (units.sizes(problem, self.x, self.reach) / self.size).log().abs() > 0.7
        if team.any(resized & ~self.done) or self.rounds & (self.rounds - 1) == 0:
            self._measure()
            self.gain = self.gain.clamp(max=10)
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

    def _assess(self, tolerance: float) -> None:
        problem, space = self._problem, self._problem.space
        residual = units.natural_residual(problem, self.x, self.value, self.metric)
        rough = space.peak(residual / units.sizes(problem, self.x, self.reach))
        self.error = torch.where(self.done, self.error, rough)
        if not problem.team.any((rough <= tolerance) & ~self.done):
            return
        self._measure()
        error = torch.maximum(rough, self._newton_correction())
        self.error = torch.where(self.done, self.error, error)
        self.settled = self.settled | ((error <= tolerance) & ~self.done)

    def _newton_correction(self) -> Tensor:
        """A small residual can hide a long way to go along a flat direction. This shows it."""
        space = self._problem.space
        offset = space.gather(self.offset) if self.pool else None
        system, x = self._systems.plain(), space.gather(self.x)
        system = system.over(Average(self.pool, offset)) if self.pool else system
        z, working = system.flat.embed(x), ~self.done
        unknowns = system.flat.unknowns
        if unknowns.opaque or (unknowns.multipliers and system.form != "products"):
            z = completed(system, z, working)
        found = newton_point(system, z, working)
        distance = space.peak(space.local(system.flat.point(found.z) - x) / self.size)
        return torch.where(found.unmet <= rounding(system) ** 0.5, distance, torch.inf)

    def _watch_progress(self) -> None:
        problem, team = self._problem, self._problem.team
        improved = self.error < 0.5 * self.best
        self.best = torch.where(improved, self.error, self.best)
        self.best_at = torch.where(improved, self.steps, self.best_at)
        at_rounding = self.merit() < 100 * problem.eps * problem.layout.size**0.5
        waited = self.steps - self.best_at
        weary = waited > torch.where(at_rounding, 3 * _ROUND, _PATIENCE + 3 * self.best_at)
        collapsed = (self.gain < 1e-2 * self._healthy_gain) & ~at_rounding & ~self.done
        if team.any(collapsed):
            self._look_ahead(collapsed)
        self.stalled = self.stalled | (weary & ~self.done)

    def _look_ahead(self, collapsed: Tensor) -> None:
        """Tell a kink from the edge of where the costs are defined."""
        space = self._problem.space
        reach = 1000 * self.gain * self.step
        ahead = _rules.projected_step(self.x, self.value, reach, space.project)
        symptom = self.field(ahead)
        undefined = ~space.peak(symptom).isfinite() & (self.gain < 1e-12)
        self._fail(collapsed & undefined, ahead, symptom, self.pool)
