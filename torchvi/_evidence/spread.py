"""Standard errors from one run: the map's sampling error, carried through its linearization.

The samples are cut into groups. Each group's deviation from the mean is one draw of the map's
error, and one matrix-free solve turns it into a draw of the solution's error.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.linearization import Linearization
from .._problem.draws import Draws, length, take
from .._problem.metric import Metric, root_sum_of_squares
from .._problem.problem import Problem

_GROUP_ELEMENTS = 2**21
# A bound counts as loose in a draw that, at this many times its size, would release it.
_RELEASE = 2.0
# Secants span this many standard errors each way.
_SPAN = 6.0


class Sampled(NamedTuple):
    mean: Tensor  # (runs, n)
    errors: Tensor  # (groups, runs, n), each distributed as the error of `mean`

    def stderr(self) -> Tensor:
        return root_sum_of_squares(self.errors) / len(self.errors) ** 0.5


class Spread(NamedTuple):
    stderr: Tensor
    kinked: bool


class Effort(NamedTuple):
    """Of each linear solve."""

    accuracy: float
    products: int


_WITH_SECANTS = Effort(0.05, 30)


def group_count(problem: Problem, samples: int, most: int) -> int:
    elements = problem.space.most_runs * problem.layout.size
    return min(samples, most, max(8, _GROUP_ELEMENTS // elements))


def sample_map(problem: Problem, x: Tensor, draws: Draws, most_groups: int) -> Sampled:
    count = length(draws)
    groups = group_count(problem, count, most_groups)
    means = problem.field.by_sample_group(x, draws, groups)
    mean, used = means.mean(0), count - count % groups
    errors = means.sub_(mean).mul_((used / count / max(groups - 1, 1)) ** 0.5)
    if used < count:
        mean = mean + (problem.field(x, take(draws, used, count)) - mean) * (1 - used / count)
    return Sampled(mean, errors)


def spread(
    problem: Problem,
    x: Tensor,
    sampled: Sampled,
    draws: Draws,
    pool: int,
    metric: Metric,
    effort: Effort,
) -> Spread:
    """The root-mean-square distance from `x` to the true solution, by coordinate.

    What remains of Newton's correction counts too. Slopes come from the first `pool` draws,
    unless those miss the slope of all the draws, as they do when samples have kinks.
    """
    if len(sampled.errors) < 2:
        return Spread(torch.full_like(x, torch.inf), False)
    width = _SPAN * problem.space.peak(metric.step * sampled.stderr() / metric.length)
    few, kinked = take(draws, 0, pool), False
    mismatch = partial(_slopes_differ, problem, x, sampled, draws, metric)
    while not kinked and problem.team.any(mismatch(few)):
        kinked = length(few) == length(draws)
        few = take(draws, 0, 16 * length(few))
    if not kinked:
        return Spread(_propagate(problem, x, sampled, few, metric, None, effort), False)
    if stands_for(problem, x, take(draws, 0, pool), draws, metric):
        draws = take(draws, 0, pool)
    # With few of the draws stored, a secant must be wider to cross as many kinks.
    for _ in range(2):
        width = width.clamp(problem.eps**0.5, 0.25)
        stderr = _propagate(problem, x, sampled, draws, metric, width, _WITH_SECANTS)
        width = _SPAN * problem.space.peak(stderr / metric.length)
    return Spread(stderr, True)


def stands_for(problem: Problem, x: Tensor, few: Draws, draws: Draws, metric: Metric) -> bool:
    """Whether the maps of `few` and of all the `draws` differ by a mere constant near `x`."""
    space, scaled = problem.space, metric.step / metric.length
    direction = metric.length * problem.probe(1, "shape")[0].sign()
    for width in (3e-2, 1e-3, 3e-5):
        ends = space.project(torch.stack([x + width * direction, x - width * direction]))
        some, every = (problem.field(ends, part).diff(dim=0)[0] * scaled for part in (few, draws))
        if not problem.team.all(space.norm(some - every) < 1e-3 * space.norm(every)):
            return False
    return True


def _slopes_differ(
    problem: Problem, x: Tensor, sampled: Sampled, draws: Draws, metric: Metric, few: Draws
) -> Tensor:
    """Compare a secant of all the draws with the tangent of a few, over a likely error."""
    space, field = problem.space, problem.field
    direction = metric.step * sampled.errors[0]
    likely = space.peak(metric.step * sampled.stderr() / metric.length)
    width = (_SPAN * likely).clamp(max=0.1)
    move = direction * width / space.peak(direction / metric.length).clamp(min=1e-30)
    ends = space.project(torch.stack([x + move, x - move]))
    secant = field(ends[0], draws) - field(ends[1], draws)
    middle = ends.mean(0)
    model = Linearization(problem, lambda y: field(y, few), middle, metric)
    tangent = model.slope(ends[0] - ends[1])
    scaled = metric.step / metric.length
    gap, size = space.norm((secant - tangent) * scaled), space.norm(secant * scaled)
    return gap > 0.15 * size + 1000 * problem.eps


def _propagate(
    problem: Problem,
    x: Tensor,
    sampled: Sampled,
    draws: Draws,
    metric: Metric,
    width: Tensor | None,
    effort: Effort,
) -> Tensor:
    space, step, (accuracy, products) = problem.space, metric.step, effort

    def field(points: Tensor) -> Tensor:
        return problem.field(points, draws)

    z, at = x - step * sampled.mean, (x, field(x))
    # A row of zeros stands for Newton's correction, and the rest are the draws of the error.
    count, squares = len(sampled.errors), torch.zeros_like(x)
    rows = problem.at_once(count + 1)
    for first in range(-1, count, rows):
        part = step * sampled.errors[max(first, 0) : first + rows]
        if first < 0:
            part = torch.cat([torch.zeros_like(x)[None], part])
        model = Linearization(problem, field, z - _RELEASE * part, metric, at=at, width=width)
        if first < 0:
            part[0] = x - space.project(z)
        # Only the free part of the map pulls; the rest is held by the bounds.
        rhs = model.tangent(part / metric.length)
        size = space.norm(rhs)
        change, leftover = model.solve(rhs, (accuracy * size).clamp(min=problem.eps), products)
        move = model.tangent(change)
        if first < 0:
            move[0] = (move[0] + part[0] / metric.length - rhs[0]) * count**0.5
        unsolved = leftover > 0.3 * size + 100 * problem.eps
        squares = squares + torch.where(unsolved, torch.inf, move).square().sum(0)
    stderr = (metric.length * (squares / count).sqrt()).nan_to_num(torch.inf, torch.inf)
    return torch.minimum(stderr, space.diameters).maximum(32 * problem.eps * space.units.peak(x))
