"""Judges a point that a method with given stepsizes has reached."""

import torch
from torch import Tensor

from .._evidence.spread import sample_map, spread
from .._game.draws import Draws, length, take
from .._game.problem import Problem
from .._linear.metric import first_guess, measure
from .._linear.newton import estimate_error
from .base import Conclusion

POOL = 8
_GROUPS = 8


def judge(problem: Problem, x: Tensor, fresh: Draws, tolerance: float) -> Conclusion:
    space, few = problem.space, take(fresh, 0, POOL)
    sampled = sample_map(problem, x, fresh, _GROUPS) if fresh else None
    value = problem.field(x, ()) if sampled is None else sampled.mean

    def field(points: Tensor) -> Tensor:
        return problem.field(points, few)

    here = field(x)
    reach = torch.maximum(first_guess(problem, field, x, here), space.units.peak(problem.start))
    metric = measure(problem, field, x, here, reach)
    if sampled is None:
        error, stderr = estimate_error(problem, field, x, value, metric), torch.zeros_like(x)
        groups, kinked = 0, False
    else:
        stderr, kinked = spread(problem, x, sampled, fresh, POOL, metric, accuracy=0.02)
        error, groups = space.peak(stderr / metric.size), len(sampled.errors)
    converged = (error <= tolerance) & (not fresh or length(fresh) >= 32)
    never = torch.zeros_like(converged)
    return Conclusion(
        x, value, fresh, metric, error, stderr, converged, never, tolerance, groups, kinked
    )
