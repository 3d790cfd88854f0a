"""Judges a point that a method with given stepsizes has reached."""

from dataclasses import replace

import torch
from torch import Tensor

from .._evidence.spread import Effort, sample_map, spread
from .._linear.newton import estimate_error
from .._problem.draws import Draws, length, take
from .._problem.metric import Metric, first_guess, measure
from .._problem.problem import Problem
from .base import Conclusion

_POOL = 8
_GROUPS = 8
_POOLED = 512


def judge(problem: Problem, x: Tensor, fresh: Draws, tolerance: float, steps: int) -> Conclusion:
    """In a large game, judging gets work in proportion to the `steps` that it judges."""
    space, pool = problem.space, min(_POOL, problem.field.room)
    effort = Effort(0.02, 100 if pool == _POOL else min(100, 6 + steps // 8))
    few = take(fresh, 0, pool)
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
        stderr, kinked = spread(problem, x, sampled, fresh, pool, metric, effort)
        error, groups = space.peak(stderr / metric.size), len(sampled.errors)
    converged = (error <= tolerance) & (not fresh or length(fresh) >= 32)
    never = torch.zeros_like(converged)
    return Conclusion(
        x, value, fresh, metric, error, stderr, converged, never, tolerance, groups, kinked
    )


def judge_together(
    problem: Problem, x: Tensor, fresh: Draws, failed: Tensor, tolerance: float, steps: int
) -> Conclusion:
    """Many runs share one linear solve, at their mean and on their pooled samples.

    A run's error is its distance from that mean, and the mean's own error.
    """
    space, alive = problem.space, ~failed
    centre = torch.where(alive, x, 0.0).sum(0, keepdim=True) / alive.sum().clamp(min=1)
    pooled = tuple(leaf[: -(-_POOLED // len(x))].flatten(0, 1)[:, None] for leaf in fresh)
    found = judge(problem.first_run(), space.project(centre), pooled, tolerance, steps)
    stderr = torch.hypot(x - found.x, found.stderr)
    error = space.peak(stderr / found.metric.size)
    return replace(
        found,
        x=x,
        value=problem.field(x, fresh),
        fresh=fresh,
        metric=Metric(*(part.expand_as(x) for part in found.metric)),
        error=error,
        stderr=stderr,
        converged=(error <= tolerance) & found.converged,
        stalled=torch.zeros_like(failed),
    )
