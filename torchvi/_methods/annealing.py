"""The rule for kinks: constant steps over a window, averaged, under sign-change control.

At a kink the map never vanishes, but its average over nearby points does. The error is the larger
of that average's residual and of how far apart the points lie.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.draws import swapped
from .._problem.metric import Metric, natural_residual
from .._problem.problem import Problem
from .._runtime.control_flow import State
from ..optim import _rules
from .base import Stateful
from .repeater import Step

_SHORTEST, _LONGEST = 32, 1024
Repeat = Callable[[Step, State, State, int], State]


class _Means(NamedTuple):
    """Over a window."""

    shift: Tensor  # from the last window's average
    value: Tensor
    magnitude: Tensor  # of the value
    jitter: Tensor  # the value's change within a step
    drift: Tensor  # the step
    path: Tensor  # its magnitude


class Annealing(Stateful):
    SAVED = ("x", "average", "shift", "gain", "window", "heading", "stride")

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # In the measured units the Lipschitz constant is at most the root of the group count.
        self._ceiling = 0.5 / problem.space.units.count**0.5
        self.begin(problem.start)

    def begin(self, x: Tensor) -> None:
        self.x = self.average = x
        self.shift = self.heading = torch.zeros_like(x)
        self.window, self.stride = _SHORTEST, x.new_zeros(len(x), 1)
        self.gain = torch.full_like(x, 0.1 * self._ceiling)

    def _step(self, state: State, fixed: State, row: State) -> State:
        (x, position, *sums), (step, window, origin, offset, *pool) = state, fixed

        def field(point: Tensor) -> Tensor:
            return self._problem.field(point, swapped(pool)) + offset

        here = field(x)
        middle, value, point = _rules.extragradient_step(
            x, here, step, field, self._problem.space.project
        )
        path = ((point - x).abs() + (middle - x).abs()) / 2
        seen = _Means(middle - origin, value, value.abs(), (value - here).abs(), point - x, path)
        weight = _rules.taper(position, window)
        return point, position + 1, *(s + weight * v for s, v in zip(sums, seen, strict=True))

    def window_of_steps(self, repeat: Repeat, metric: Metric, most: int) -> State:
        """The window's average point, its average map, and the error."""
        problem, space = self._problem, self._problem.space
        window = min(self.window, most)
        state = (self.x, self.x.new_zeros(()), *(torch.zeros_like(self.x) for _ in _Means._fields))
        fixed = (self.gain * metric.step, self.x.new_full((), window), self.average)
        x, _, *sums = repeat(self._step, state, fixed, window)
        means = _Means(*(total / _weight(window, x) for total in sums))
        sound = space.peak(means.path / metric.length + 0 * means.magnitude) < 1
        average = space.project(self.average + means.shift)
        cancelled = (means.value.abs() / means.magnitude).nan_to_num(0.0)
        # For a player with one variable, a change of sign brackets its best response.
        value = means.value * ~((cancelled < 0.99) & self._is_scalar())
        residual = natural_residual(problem, average, value, metric).abs()
        apart = space.peak(torch.maximum(4 * means.path, means.shift.abs()) / metric.size)
        off = space.peak(
            torch.minimum(residual / metric.size, cancelled / (cancelled < 0.5)).nan_to_num(0.0)
        )
        x = space.project(x + self._slide(means.drift * window, off > apart / 4, metric))
        factor = torch.where(sound, self._factor(means, residual, window), 0.25)
        self.gain = (self.gain * factor).clamp(problem.eps, self._ceiling)
        self.x = torch.where(sound, x, self.x)
        self.average = torch.where(sound, average, self.average)
        self.shift = torch.where(sound, means.shift, 0.0)
        longer = problem.team.any(sound & (off > apart))
        self.window = min(2 * self.window, _LONGEST) if longer else max(self.window // 2, _SHORTEST)
        error = torch.where(sound, torch.maximum(apart, off), torch.inf)
        return self.average, torch.where(sound, value, 0.0), error

    def _factor(self, means: _Means, residual: Tensor, window: int) -> Tensor:
        groups = self._problem.space.finest
        factor = _rules.anneal(means.shift, self.shift, means.drift, means.path, window, groups.sum)
        # Where the map is smooth a turn is no sign of a kink, and shorter steps gain nothing.
        smooth = groups.sum(means.jitter) < 0.2 * groups.sum(means.magnitude)
        # Far smaller steps than the residual would never arrive.
        onward = groups.sum(means.shift.sign() * self.shift) > 0
        lagging = onward & (groups.peak(means.path) < 0.03 * groups.peak(residual))
        return torch.where(lagging, 2.0, torch.where(smooth, factor.clamp(min=1), factor))

    def _slide(self, travel: Tensor, wanted: Tensor, metric: Metric) -> Tensor:
        """Steps across a kink must be short. Along it, go on in strides that double."""
        space = self._problem.space
        heading = travel / (self.gain * metric.step).sqrt()
        heading = (heading / space.norm(heading)).nan_to_num(0.0, 0.0, 0.0)
        straight = wanted & (space.total(heading * self.heading) > 0.5)
        distance = space.peak(travel / metric.length)
        stride = torch.where(straight, 2 * self.stride + distance, self.stride / 4)
        self.heading, self.stride = heading, stride.clamp(max=0.5)
        return (travel * straight * self.stride / distance).nan_to_num(0.0, 0.0, 0.0)

    def _is_scalar(self) -> Tensor:
        space = self._problem.space
        return (space.members.sum(torch.ones_like(self.x)) == 1) & (space.joint is None)


def _weight(window: int, like: Tensor) -> Tensor:
    positions = torch.arange(window, dtype=like.dtype, device=like.device)
    return _rules.taper(positions, like.new_full((), window)).sum()
