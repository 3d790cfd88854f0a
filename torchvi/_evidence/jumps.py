"""Looks for jumps in the costs, which autograd does not see.

Along a line, the interval with the most unusual change of cost is cut up again and again. At a jump
that change keeps its size, and comes to dwarf its neighbours'.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.draws import Draws, length, take
from .._problem.kinked_functions import COMPARISONS
from .._problem.problem import Problem
from .._problem.space import own_domains

# Only these functions can make a cost jump.
_ABRUPT = {
    *COMPARISONS,
    *("eq", "ne", "sign", "sgn", "heaviside", "floor", "ceil", "round", "trunc", "frac", "long"),
    *("int", "remainder", "fmod", "mod", "floordiv", "floor_divide", "bucketize", "searchsorted"),
    *("argmax", "argmin", "argsort", "count_nonzero", "threshold", "hardshrink", "bool"),
}
# These do so through the indices that they return.
_RANKING, _INDEXING = {"max", "min", "sort", "topk"}, {"getitem", "gather", "one_hot"}
# Lines reach these multiples of a member's size.
_REACHES = (1.0, 30.0)
_PARTS, _DWARFS, _DRAWS = 16, 30, 16


class Jumps(NamedTuple):
    warnings: list[str]
    # Whether one near the point moves with the noise. Then the mean cost has a slope from it.
    moving: bool


def jumps(problem: Problem, x: Tensor, draws: Draws) -> Jumps:
    """`x` is the point of the problem's one run."""
    names = problem.recorder.names
    abrupt = names & _ABRUPT or (names & _RANKING and names & _INDEXING)
    if problem.by_values or not problem.game._has_costs or not problem.team.any(bool(abrupt)):
        return Jumps([], False)
    each = problem.field.caller.batch or max(1, min(_DRAWS, length(draws) // 2))
    halves = [take(draws, start, start + each) for start in (0, each) if start < length(draws)]
    places = torch.stack([_search(problem, x, some) for some in halves or [()]])
    found = ~places.isnan()
    apart = ~((places[0] - places[-1]).abs() < 1e-3) & found.any(0)
    layout, first = problem.layout, 0
    warnings = []
    for block in layout.players:
        if found[..., first : first + block.members].any():
            warnings.append(
                f"The cost of player {block.name!r} jumps as its decision changes, and autograd "
                'does not see a jump. Solve with gradient="values", which does.'
            )
        first += block.members
    return Jumps(warnings[:4], bool(apart[0].any()))


def _search(problem: Problem, x: Tensor, draws: Draws) -> Tensor:
    """Where on each line each member's cost jumps, or NaN: (lines, members)."""
    layout, space = problem.layout, problem.space
    cut, domains = layout.decisions, own_domains(layout)
    size = space.members.peak(x)
    size = space.gather(torch.where(size > 0, size, 1.0))[:, :cut]
    direction = space.gather(problem.probe(len(_REACHES), "jumps"))[..., :cut]
    moves = (direction + direction.sign()) / 2 * size * problem.placed(_REACHES)[:, None, None]
    whole = space.gather(x)
    low, high = (domains._project(whole[:, :cut] + side * moves) for side in (-1, 1))
    sizes = [block.size for block in layout.players for _ in range(block.members)]
    owner = torch.repeat_interleave(torch.tensor(sizes, device=x.device))
    grid = torch.linspace(0, 1, _PARTS + 1, dtype=x.dtype, device=x.device)[:, None, None, None]
    left, width = x.new_zeros(len(_REACHES), 1, len(sizes)), 1.0
    largest = before = left
    for _ in range(6 if problem.eps < 1e-10 else 4):
        points = torch.lerp(low, high, (left + width * grid)[..., owner]).flatten(0, 1)
        points = torch.cat([points, whole[:, cut:].expand(len(points), -1, -1)], -1)
        paid = problem.field.costs(space.local(points), draws, others=x).values()
        costs = torch.cat([cost.reshape(_PARTS + 1, len(_REACHES), 1, -1) for cost in paid], -1)
        changes = costs.diff(dim=0).nan_to_num(0.0, 0.0, 0.0)
        unusual, index = (changes - changes.median(0).values).abs().topk(2, 0)
        before, largest, width = largest, unusual[0], width / _PARTS
        left = left + width * index[0]
    rounding = 1e3 * problem.eps * costs.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    steady = (largest - before).abs() < 0.3 * before
    return torch.where(steady & (largest > _DWARFS * unusual[1] + rounding), left, torch.nan)[:, 0]
