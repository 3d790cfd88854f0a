"""Semismooth Newton steps: the distance to the solution, and a short cut to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.metric import Metric, merit, natural_residual
from .._problem.problem import Problem
from ..optim._rules import Operator
from .linearization import Linearization

_PRODUCTS = 100
_JUMPS = 12
_PATIENCE = 4


def estimate_error(
    problem: Problem, field: Operator, x: Tensor, value: Tensor, metric: Metric
) -> Tensor:
    """The largest distance to the solution, relative to the player's size.

    A small residual can hide a large error along a flat direction. Newton's step shows it.
    """
    space = problem.space
    model = Linearization(problem, field, x - metric.step * value, metric)
    residual, rounding = model.residual(), model.rounding()
    goal = torch.maximum(problem.eps**0.3 * space.norm(residual), rounding / 8)
    change, leftover = model.solve(-residual, goal, 3 * _PRODUCTS)
    corrected = space.project(model.z + change * metric.length)
    unexplained = (leftover - rounding).clamp(min=0) * problem.eps**-0.2
    distance = torch.maximum(
        (corrected - x).abs(), natural_residual(problem, x, value, metric).abs()
    )
    error = space.peak(distance / metric.size + 0 * value) + unexplained
    return error.nan_to_num(torch.inf, torch.inf)


class Jump(NamedTuple):
    x: Tensor
    value: Tensor
    merit: Tensor


def jump(
    problem: Problem, field: Operator, start: Jump, metric: Metric, goal: Tensor, damping: Tensor
) -> Jump:
    """The best point on a short run of damped Newton steps, which may get worse on the way."""
    space, team, best = problem.space, problem.team, start
    z, misses = start.x - metric.step * start.value, torch.zeros_like(goal)
    for index in range(_JUMPS + 1):
        model = Linearization(problem, field, z, metric)
        reached = merit(problem, model.x, model.value, metric)
        better = (reached < best.merit) & _is_monotone(problem, start, model, metric)
        misses = torch.where(better & (reached < 0.7 * best.merit), 0.0, misses + (index > 0))
        new = Jump(model.x, model.value, reached)
        best = Jump(*(torch.where(better, a, b) for a, b in zip(new, best, strict=True)))
        floor = torch.maximum(goal, model.rounding())
        working = (best.merit > floor) & (misses < _PATIENCE) & reached.isfinite()
        if index == _JUMPS or not team.any(working):
            break
        residual = torch.where(working, model.residual(), 0.0)
        accuracy = torch.maximum(1e-3 * space.norm(residual), floor / 8)
        proximal = damping * space.peak(residual).clamp(max=1)
        change = model.solve(-residual, accuracy, _PRODUCTS, proximal).x
        moved = space.peak((space.project(z + change * metric.length) - model.x) / metric.length)
        z = z + change * metric.length * (2 / moved).clamp(max=1)
    return best


def _is_monotone(problem: Problem, start: Jump, model: Linearization, metric: Metric) -> Tensor:
    """Newton's method is drawn to maxima too. The map falls on the way to one, in any metric."""
    space, move, change = problem.space, model.x - start.x, model.value - start.value
    products = torch.stack([move * change, move * change * metric.step / metric.length**2])
    return (space.total(products) >= -0.5 * space.total(products.abs())).any(0)
