"""The rule for kinks: constant steps over a window, averaged, under sign-change control.

At a kink the map never vanishes, but its average over nearby points does. The error is the larger
of that average's residual and of how far apart the points lie.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _rules
from .._compile.control_flow import State
from .._compile.repeater import Step
from .._game.draws import swapped
from .._game.problem import Problem
from .._linear.metric import Metric, natural_residual
from .base import Stateful

_SHORTEST, _LONGEST = 32, 1024
Repeat = Callable[[Step, State, State, int], State]


class Annealing(Stateful):
    SAVED = ("x", "average", "shift", "gain", "window")

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # In the measured units the Lipschitz constant is at most the root of the group count.
        self._ceiling = 0.5 / problem.space.units.count**0.5
        self.begin(problem.start)

    def begin(self, x: Tensor) -> None:
        self.x = self.average = x
        self.shift, self.window = torch.zeros_like(x), _SHORTEST
        self.gain = torch.full_like(x, 0.1 * self._ceiling)

    def _step(self, state: State, fixed: State, row: State) -> State:
        (x, position, *sums), (step, window, origin, offset, *pool) = state, fixed

        def field(point: Tensor) -> Tensor:
            return self._problem.field(point, swapped(pool)) + offset

        trial = _rules.extragradient_step(x, field(x), step, field, self._problem.space.project)
        move, value = trial.point - x, trial.middle_value
        seen = (
            trial.middle - origin,
            value,
            value.abs(),
            move,
            move.abs() + (trial.middle - x).abs(),
        )
        weight = _rules.taper(position, window)
        return trial.point, position + 1, *(s + weight * v for s, v in zip(sums, seen, strict=True))

    def window_of_steps(self, repeat: Repeat, metric: Metric, most: int) -> State:
        """The window's average point, its average map, and the error."""
        problem, space, groups = self._problem, self._problem.space, self._problem.space.finest
        window = min(self.window, most)
        zeros = [torch.zeros_like(self.x) for _ in range(5)]
        state = (self.x, self.x.new_zeros(()), *zeros)
        fixed = (self.gain * metric.step, self.x.new_full((), window), self.average)
        x, _, *sums = repeat(self._step, state, fixed, window)
        shift, value, magnitude, drift, path = (total / _weight(window, x) for total in sums)
        path = path / 2
        sound = space.peak(path / metric.length + 0 * magnitude) < 1
        average = space.project(self.average + shift)
        # For a player with one variable, a change of sign brackets its best response.
        bracketed = (value.abs() < 0.99 * magnitude) & self._is_scalar()
        residual = natural_residual(problem, average, value * ~bracketed, metric).abs()
        factor = _rules.anneal(shift, self.shift, drift, path, window, groups.sum)
        # Far smaller steps than the residual would never arrive.
        lagging = (groups.peak(path) < 0.03 * groups.peak(residual)) & (
            groups.sum(shift.sign() * self.shift) > 0
        )
        factor = torch.where(sound, torch.where(lagging, 2.0, factor), 0.25)
        self.gain = (self.gain * factor).clamp(problem.eps, self._ceiling)
        self.x, self.average = (
            torch.where(sound, x, self.x),
            torch.where(sound, average, self.average),
        )
        self.shift = torch.where(sound, shift, 0.0)
        apart = space.peak(torch.maximum(4 * path, shift.abs()) / metric.size)
        off = space.peak(residual / metric.size)
        longer = problem.team.any(sound & (off > apart))
        self.window = min(2 * self.window, _LONGEST) if longer else max(self.window // 2, _SHORTEST)
        error = torch.where(sound, torch.maximum(apart, off), torch.inf)
        return self.average, torch.where(sound, value * ~bracketed, 0.0), error

    def _is_scalar(self) -> Tensor:
        space = self._problem.space
        return (space.members.sum(torch.ones_like(self.x)) == 1) & (space.joint is None)


def _weight(window: int, like: Tensor) -> Tensor:
    positions = torch.arange(window, dtype=like.dtype, device=like.device)
    return _rules.taper(positions, like.new_full((), window)).sum()
