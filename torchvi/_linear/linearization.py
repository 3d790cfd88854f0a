"""The equilibrium conditions to first order, without a Jacobian.

x solves the problem when x = Π(z) and Robinson's normal map z − Π(z) + γF(Π(z)) vanishes. This
form evaluates F at feasible points only.
"""

import torch
from torch import Tensor

from .._problem.metric import Metric
from .._problem.problem import Problem
from ..optim._rules import Operator
from .gmres import Solution, gmres


class Linearization:
    """Around `z`, in the units of `metric.length`.

    Products with the Jacobian are differences of the map. A `width` makes them central and that
    wide, which sees the mean slope of a map with many small jumps.
    """

    def __init__(
        self,
        problem: Problem,
        field: Operator,
        z: Tensor,
        metric: Metric,
        *,
        at: tuple[Tensor, Tensor] | None = None,
        width: Tensor | None = None,
    ) -> None:
        self._problem, self._field, self._metric, self._width = problem, field, metric, width
        self.z, self.tangent = z, problem.space.tangent(z)
        self.x = problem.space.project(z) if at is None else at[0]
        self.value = field(self.x) if at is None else at[1]

    def residual(self) -> Tensor:
        return (self.z - self.x + self._metric.step * self.value) / self._metric.length

    def rounding(self) -> Tensor:
        """The norm of the residual that rounding alone explains."""
        return 2 * self._problem.eps * self._problem.space.norm(self.z / self._metric.length)

    def slope(self, move: Tensor) -> Tensor:
        """J·move."""
        space, length = self._problem.space, self._metric.length
        size = space.peak(move / length).clamp(min=1e-30)
        if self._width is None:
            width = 4 * self._problem.eps**0.5 / size
            change = (self._field(self.x + width * move) - self.value) / width
        else:
            ahead, behind = (
                self._field(self.x + w / size * move) for w in (self._width, -self._width)
            )
            # Past a bound the cost may be undefined, which leaves one side.
            sides = [space.peak(side).isfinite() for side in (ahead, behind)]
            ahead, behind = (
                torch.where(ok, v, self.value) for ok, v in zip(sides, (ahead, behind), strict=True)
            )
            change = (ahead - behind) * size / (self._width * (sides[0].int() + sides[1].int()))
        return change.nan_to_num(0.0, 0.0, 0.0)

    def solve(
        self, rhs: Tensor, goal: Tensor, iterations: int, damping: Tensor | None = None
    ) -> Solution:
        """The change of z that changes the normal map by `rhs`. `damping` adds a proximal term."""
        length, step = self._metric.length, self._metric.step

        def apply(direction: Tensor) -> Tensor:
            move = self.tangent(direction * length)
            change = step * self.slope(move) - (move if damping is None else (1 - damping) * move)
            return direction + change / length

        cutoff = self._problem.eps**0.5 * (1 if self._problem.eps > 1e-10 else 4)
        space = self._problem.space
        return gmres(apply, rhs, space, goal=goal, cutoff=cutoff, iterations=iterations)
