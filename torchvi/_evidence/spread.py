"""Standard errors from one run: the map's sampling error, carried through its linearization.

The samples are cut into groups. Each group's deviation from the mean is one draw of the map's
error, and one linear solve turns it into a draw of the solution's error.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import loose, rounding, scalings
from .._linear.matrix import Scaled
from .._linear.system import Linear, System
from .._methods.nearby import completed, newton_point
from .._problem.draws import Draws, length, take
from .._problem.flat import Average, FlatProblem
from .._problem.sampled import Sample, Sampled
from .._problem.widths import NARROWEST, Gaps, most_draws
from .arithmetic import Local

# Slopes come from this many draws, or from more if they then miss that of all by this share.
_POOL, _SLOPES_MISS = 16, 0.1
# A slope needs a wider band than a solution does: one that holds n to this power.
_IN_BAND = 0.7
# A bound counts as loose if this many standard errors of its push would release it.
_RELEASE = 2.0


class Spread(NamedTuple):
    stderr: Tensor
    local: Local
    free: Tensor


def spread(system: System, z: Tensor, sample: Sample, *, complete: bool) -> Spread:
    """The root-mean-square distance from the point of `z` to the true solution, by coordinate.

    What remains of Newton's correction counts too. `complete` says that `z` lacks its multipliers.
    """
    if not system.flat.plan.rounded:
        return _spread(system, z, sample, None, False, complete)
    gaps = Gaps(system.flat, z, sample.draws)
    wanted = min(length(sample.draws), most_draws(system.flat)) ** _IN_BAND
    widths = gaps.holding(wanted)
    found = _spread(system, z, sample, widths, bool(gaps.met(widths).any()), complete)
    if (
        blind := found.stderr.isinf() | (found.stderr >= system.flat.problem.space.diameters)
    ).any():
        # Between kinks a piecewise linear cost has no slope at all.
        wider = _spread(system, z, sample, gaps.holding(wanted, reaching=True), True, complete)
        return found._replace(stderr=torch.where(blind, wider.stderr, found.stderr))
    return found


def slope_widths(flat: FlatProblem, z: Tensor, draws: Draws) -> Tensor:
    return Gaps(flat, z, draws).holding(min(length(draws), most_draws(flat)) ** _IN_BAND)


def _spread(
    system: System, z: Tensor, sample: Sample, widths: Tensor | None, kinked: bool, complete: bool
) -> Spread:
    flat, problem = system.flat.over(Average((), None, widths)), system.flat.problem
    sampled = sample.measure(problem, lambda *parts: flat.group_means(z, *parts))
    most = min(length(sample.draws), most_draws(flat))
    count = most if kinked else min(_POOL, most, max(2, problem.field.room))
    while True:
        pool = take(sample.draws, 0, count)
        model = system.over(Average(pool, sampled.mean - flat.group_means(z, pool, 1)[0], widths))
        if count == most or not _slopes_differ(model, z, sample, sampled):
            break
        count = min(8 * count, most)
    every = torch.ones_like(z[:, :1], dtype=torch.bool)
    x = flat.point(z)
    # The multipliers of linear rows do not enter the Jacobian, and Newton's point finds them.
    curved = flat.plan.lifted or any(region.domain._curved for region in flat.unknowns.described)
    if complete and (flat.unknowns.opaque or (curved and model.form != "products")):
        z = completed(model, z, every)
    linear, (y, unmet) = Linear(model, z), newton_point(model, z, every)
    local = Local.at(linear, y)
    free, variance = _variance(local, z, sampled.errors)
    solved = unmet <= (0.05 if local.matrix.iterative else rounding(model) ** 0.5)
    stderr = (variance + (flat.point(y) - x).square()).sqrt().to(x)
    stderr = torch.where(solved & (len(sampled.errors) > 1), stderr, torch.inf)
    stderr = torch.minimum(stderr.nan_to_num(torch.inf, torch.inf), problem.space.diameters)
    least = NARROWEST[x.dtype] if kinked else 32 * problem.eps
    stderr = stderr.maximum(least * problem.space.units.peak(x))
    return Spread(stderr, Local(model, z, *model.linearize(z), local.scale), free)


def _slopes_differ(model: System, z: Tensor, sample: Sample, sampled: Sampled) -> bool:
    """Compare the change of the pool's mean over a short move with that of all the draws."""
    flat, problem = model.flat, model.flat.problem
    x, pool = flat.point(z), flat.average.draws
    size = problem.space.units.peak(x) + 1e-3 * problem.space.peak(x)
    move = 1e-2 * torch.where(size > 0, size, 1.0) * problem.probe(1, "slopes")[0]
    moved = torch.cat([problem.space.project(x + move).to(z), z[:, x.shape[-1] :]], -1)
    every = flat.group_means(moved, sample.draws, 1)[0] + sample.rest - sampled.mean
    some = flat.group_means(moved, pool, 1)[0] - flat.group_means(z, pool, 1)[0]
    change, missed = (problem.space.members.peak(v) for v in (every, some - every))
    return bool(
        (missed > _SLOPES_MISS * change + 1e-3 * problem.space.members.peak(sampled.stderr())).any()
    )


def _variance(local: Local, z: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """The unknowns that are free, and the variance of the decisions and prices."""
    system, y, value = local[:3]
    free = loose(system, y)
    variance, pushes = _carried(local, z, free, errors)
    weak = ~free & (system.upper > system.lower) & (value.square() < _RELEASE**2 * pushes)
    if weak.any():
        variance = torch.maximum(variance, _carried(local, z, free | weak, errors)[0])
    return free, variance


def _carried(local: Local, z: Tensor, free: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """The mean squares of the point's moves, and of the pushes that are left on the bounds."""
    system, y, value, matrix, scale = local
    flat, size = system.flat, errors.shape[-1]
    rows, columns = scalings(matrix, scale, value, free)
    equations = Scaled(matrix, rows, columns, (~free).to(y), system.eps**0.8)
    squares, pushes = torch.zeros_like(y), torch.zeros_like(y)
    for part in errors.split(flat.problem.at_once(len(errors))):
        part = torch.nn.functional.pad(part, (0, flat.size - size))
        move = columns * equations.solve(rows * part)
        left = part - matrix.times(move)
        unsolved = (rows * left).norm(dim=-1, keepdim=True) > 0.3 * (rows * part).norm(
            dim=-1, keepdim=True
        ) + 100 * torch.finfo(y.dtype).eps
        squares = squares + torch.where(unsolved, torch.inf, flat.moves(z, move)).square().sum(0)
        pushes = pushes + left.square().sum(0)
    return squares[:, :size] / len(errors), pushes / len(errors)
