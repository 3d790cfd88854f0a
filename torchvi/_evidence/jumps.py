"""Looks for jumps in the costs, which autograd does not see.

Along a line, the interval whose change of cost the gradient explains least is cut up again and
again. At a jump what is unexplained keeps its size, and comes to dwarf its neighbours'.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.draws import Draws, length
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
# Lines reach these multiples of a member's size. A costly game gets only the first.
_REACHES = (1.0, 0.1, 30.0)
_PARTS, _DWARFS, _SAMPLES = 16, 30, 16


_BY_VALUES = 'Solve with gradient="values", which does.'
_OVER_SCENARIOS = (
    "With recourse or risk, write a continuous cost, such as a share between 0 and 1 for a switch. "
    'Without them, gradient="values" sees jumps.'
)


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
    batch, room = problem.field.caller.batch or 1, problem.at_once(2**20) // _PARTS
    lines = 1 if problem.networks or room < _SAMPLES else len(_REACHES)
    count = max(1, min(2 if problem.game.batched else _SAMPLES, length(draws) // batch, room))
    # Each sample is searched on its own, as if it were a run.
    as_runs = tuple(v[: count * batch, 0].unflatten(0, (count, -1)).transpose(0, 1) for v in draws)
    with problem.field.work.uncounted():
        places = _search(problem, x.expand(count, -1), as_runs, problem.placed(_REACHES[:lines]))
    found = ~places.isnan()
    apart = (~((places - places[:, :1]).abs() < 1e-3)).any(1) & found.any(1)
    layout, first = problem.layout, 0
    warnings = []
    for block in layout.players:
        if found[..., first : first + block.members].any():
            warnings.append(
                f"The cost of player {block.name!r} jumps as its decision changes, and autograd "
                f"does not see a jump. {_OVER_SCENARIOS if problem.stages else _BY_VALUES}"
            )
        first += block.members
    return Jumps(warnings[:4], bool(apart[:2].any()))


def _search(problem: Problem, x: Tensor, draws: Draws, reaches: Tensor) -> Tensor:
    """Where on each line each member's cost jumps, or NaN: (lines, runs, members)."""
    layout, space, field = problem.layout, problem.space, problem.field
    cut, domains = layout.decisions, own_domains(layout)
    x = space.local(layout.padded(space.gather(x)[:, :cut]))
    size = space.members.peak(x)
    size = space.gather(torch.where(size > 0, size, 1.0))[:, :cut]
    direction = space.gather(problem.probe(len(reaches), "jumps"))[..., :cut]
    moves = (direction + direction.sign()) / 2 * size * reaches[:, None, None]
    low, high = (domains._project(space.gather(x)[:, :cut] + side * moves) for side in (-1, 1))
    sizes = [block.size for block in layout.players for _ in range(block.members)]
    owner = torch.repeat_interleave(torch.tensor(sizes, device=x.device))
    grid = torch.linspace(0, 1, _PARTS + 1, dtype=x.dtype, device=x.device)[:, None, None, None]
    left, width = x.new_zeros(len(reaches), len(x), len(sizes)), 1.0
    largest = before = left
    for _ in range(6 if problem.eps < 1e-10 else 4):
        points = torch.lerp(low, high, (left + width * grid)[..., owner])
        flat = space.local(layout.padded(points.flatten(0, 1)))
        paid = field.costs(flat, draws, others=x).values()
        costs = torch.cat([cost.reshape(*points.shape[:3], -1) for cost in paid], -1)
        slopes = space.gather(field(flat, draws, others=x))[..., :cut].reshape(points.shape)
        slopes = slopes - problem.game.regularization * points
        along = ((slopes[1:] + slopes[:-1]) / 2 * points.diff(dim=0)).nan_to_num(0.0, 0.0, 0.0)
        missed = costs.diff(dim=0).index_add(-1, owner, along, alpha=-1).nan_to_num(0.0, 0.0, 0.0)
        unusual, index = (missed - missed.median(0).values).abs().topk(2, 0)
        before, largest, width = largest, unusual[0], width / _PARTS
        left = left + width * index[0]
    rounding = 1e3 * problem.eps * costs.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    steady = (largest - before).abs() < 0.3 * before
    return torch.where(steady & (largest > _DWARFS * unusual[1] + rounding), left, torch.nan)
