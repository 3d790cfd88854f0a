"""`auto` and `extragradient` for a game without noise."""

import torch
from torch import Tensor

from .._linear.newton import estimate_error
from .._problem.draws import Draws
from .._problem.problem import Problem
from .base import Budget, Conclusion, Method
from .descent import KINK_TOLERANCE, Descent
from .repeater import Repeater

MOST_STEPS = 50_000


class Exact(Method):
    SAVED = (*Method.SAVED, "descent")

    def __init__(
        self, problem: Problem, budget: Budget, repeater: Repeater, *, accelerated: bool
    ) -> None:
        super().__init__(problem, budget)
        self.descent = Descent(problem, repeater, accelerated=accelerated)
        self._kink_tolerance = (
            max(KINK_TOLERANCE, self.tolerance) if budget.tol is None else budget.tol
        )

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.descent.x

    def steps_left(self) -> int:
        return (self.budget.steps or MOST_STEPS) - self.steps

    def advance(self, most: int) -> None:
        self.descent.advance(most, self.tolerance, self._kink_tolerance)
        self._follow_descent()
        self.finished = self.problem.team.all(self.descent.done)

    def _follow_descent(self) -> None:
        descent = self.descent
        self.steps, self.failed, self.failure = descent.steps, descent.failed, descent.failure

    def take_reading(self) -> Tensor:
        return self.descent.value

    def stepsizes(self) -> Tensor:
        return self.descent.stepsizes()

    def recent_draws(self) -> Draws:
        return ()

    def reopen(self) -> None:
        if self.finished:
            self.descent.restart()
        super().reopen()

    def conclude(self) -> Conclusion:
        problem, descent = self.problem, self.descent
        x, error, tolerance = descent.x, descent.error, self.tolerance
        value = descent.value if descent.kinked else problem.field(x, ())
        if descent.kinked:
            tolerance = self._kink_tolerance
        elif not problem.team.all(descent.settled | descent.failed):
            estimate = estimate_error(problem, descent.field, x, value, descent.metric)
            error = torch.where(descent.settled, error, estimate)
        if self.budget.tol is None and problem.team.any(descent.stalled):
            # The default tolerance yields where rounding or a kink puts it out of reach.
            tolerance = 1e-6 if problem.eps < 1e-10 and not descent.kinked else 1e-3
        converged = descent.settled | ((descent.kinked | descent.stalled) & (error <= tolerance))
        return Conclusion(
            *(x, value, (), descent.metric, error, torch.zeros_like(x), converged, descent.stalled),
            tolerance=tolerance,
            kinked=descent.kinked,
            why_stalled=why_stalled(problem, descent),
        )


def why_stalled(problem: Problem, descent: Descent) -> str:
    if descent.kinked:
        return "The costs have kinks here. Loosen tol=, or smooth them with smoothing=MSR(radius)."
    if problem.team.all((descent.merit() < problem.eps**0.7) | ~descent.stalled):
        wider = " or use float64" if problem.eps > 1e-10 else ""
        return f"The residual is as small as {problem.like.dtype} allows. Loosen tol={wider}."
    return (
        "The residual stopped falling before a solution was confirmed: the map may not be "
        "monotone, or is very badly conditioned, as with a network's weights. Judge the point with "
        "regret(), or try another start=, or regularization= in the game."
    )
