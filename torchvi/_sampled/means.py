"""The mean of the map over many draws, with its sampling error."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._noise.draws import Draws, length, take
from .metric import root_sum_of_squares
from .problem import Problem

# The means of the groups hold at most so many numbers, unless that leaves fewer than eight.
_GROUP_ELEMENTS = 2**21


class Sampled(NamedTuple):
    mean: Tensor  # (runs, n)
    errors: Tensor  # (groups, runs, n), each distributed as the error of `mean`

    def stderr(self) -> Tensor:
        return root_sum_of_squares(self.errors) / len(self.errors) ** 0.5


class Sample(NamedTuple):
    """Draws that are at hand, and what is remembered of those that were seen once."""

    draws: Draws
    most_groups: int
    rest: Tensor  # what the others add to the mean
    share: float = 1.0  # of all draws, that is at hand

    def groups(self, problem: Problem) -> int:
        elements = problem.space.most_runs * problem.layout.size
        return min(length(self.draws), self.most_groups, max(8, _GROUP_ELEMENTS // elements))

    def measure(self, problem: Problem, by_group: Callable[[Draws, int], Tensor]) -> Sampled:
        """`by_group(draws, groups)` gives the map's mean over each of so many equal parts."""
        count = length(self.draws)
        groups = self.groups(problem)
        means = by_group(self.draws, groups)
        mean = means.mean(0)
        used = count - count % groups
        errors = means.sub_(mean).mul_((used / count / max(groups - 1, 1)) ** 0.5)
        if used < count:
            last = by_group(take(self.draws, used, count), 1)[0]
            mean = mean + (last - mean) * (1 - used / count)
        return Sampled(mean + self.rest, errors * self.share**0.5)
