"""Tries moves of every length, to see whether a player gains by one.

A move counts only if the cost falls below its own tangent too. So a convex cost never shows a
gain, however inexact the point, and it is the map that judges such a cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.draws import Draws
from .._problem.lowered import without_risk
from .._problem.problem import Problem
from .._problem.space import own_domains
from .._sets import Box
from .movers import Movers

_FAR = 1e3
# The share of a cost's terms that is put down to rounding.
_SLACK = {torch.float64: 1e-12, torch.float32: 1e-5}
# Under noise a gain must exceed this many of its standard errors.
_SIGNIFICANT = 4


class Terms(NamedTuple):
    """How large the terms of the map's rows are, and the sizes that they go with."""

    rows: Tensor
    sizes: Tensor


def gains(
    problem: Problem, x: Tensor, terms: Terms, ways: Sequence[Tensor], groups: Sequence[Draws]
) -> tuple[Tensor, Tensor]:
    """The runs in which a player gains, and the point after its move.

    `ways` are directions that deserve a try, and `groups` are independent sets of draws.
    """
    size = problem.space.members.peak(x)
    size = torch.where(size > 0, size, 1.0)
    ends, plain = (
        _ends(problem, x, size, ways),
        problem.layout.padded(x[:, : problem.layout.decisions]),
    )
    slopes = [problem.field(plain, draws) for draws in groups]
    found, escape = torch.zeros_like(x[:, :1], dtype=torch.bool), x
    for who in filter(None, (Movers.members(problem), Movers.scenarios(problem))):
        own = ends if who.moving is None else torch.where(who.moving, ends, x)
        if who.moving is not None and problem.is_averse:
            with without_risk(problem.game):
                slopes = [problem.field(plain, draws) for draws in groups]
        gain, better = _search(who, x, size, own, terms, list(zip(groups, slopes, strict=True)))
        found, escape = found | gain, torch.where(gain, better, escape)
    return found, escape


def _search(
    who: Movers,
    x: Tensor,
    size: Tensor,
    ends: Tensor,
    terms: Terms,
    tangents: list[tuple[Draws, Tensor]],
) -> tuple[Tensor, Tensor]:
    problem, shares = who.problem, _shares(who.problem)
    groups, slopes = zip(*tangents, strict=True)
    costs = [who.costs(x[None], x, draws) for draws in groups]
    scale = who.reduced(terms.rows.to(x) * terms.sizes.to(x))

    def along(end: Tensor) -> tuple[Tensor, Tensor]:
        """For a whole move, the tangent's change of each cost, and the move's relative length."""
        move = end - x
        linear = [who.reduced((slope * move).nan_to_num_(0.0)) for slope in slopes]
        return torch.stack(linear), who.reduced(move.abs_().div_(size), "amax")

    linears, reaches = (torch.stack(each, -3) for each in zip(*map(along, ends), strict=True))

    def savings(which: Tensor, share: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The points, each mover's saving, the rounding in that, and the tangent's miss."""
        share = share[:, None, None]
        points = (ends[which] - x).mul_(share).add_(x)
        paid = torch.stack([who.costs(points, x, draws) for draws in groups])
        change, linear = paid - torch.stack(costs), share * linears[:, which]
        saved, reach = linear.clamp(max=0) - change, share * reaches[which]
        rounding = _SLACK[x.dtype] * (
            paid.abs().mean(0) + costs[0].abs() + scale * (1 + reach) ** 2
        )
        if len(groups) > 1:
            rounding = rounding + _SIGNIFICANT * saved.std(0) / len(groups) ** 0.5
        return points, saved.mean(0), rounding, (change - linear).mean(0).abs()

    # Over the shortest moves, what the tangent misses is the cost's own rounding.
    near = torch.arange(4, device=x.device).split(problem.at_once(4))
    jitter = torch.cat(
        [savings(some, x.new_full(some.shape, 100 * problem.eps))[3] for some in near]
    )
    jitter = 4 * jitter.nan_to_num(0.0, 0.0).median(0).values
    best, escape = torch.zeros_like(x[:, :1]), x
    pairs = torch.cartesian_prod(*(torch.arange(len(v), device=x.device) for v in (ends, shares)))
    for some in pairs.split(problem.at_once(len(pairs), 4)):
        points, saved, rounding, _ = savings(some[:, 0], shares[some[:, 1]])
        saved, member = torch.where(saved > rounding + jitter, saved, 0.0).max(-1, keepdim=True)
        if saved.any():
            alone = torch.where(who.labels == member, points, x)
            saved, which = (saved * _allowed(problem, x, alone, terms)).max(0)
            chosen = alone.gather(0, which[None].expand(1, *x.shape))[0]
            best, escape = torch.maximum(best, saved), torch.where(saved > best, chosen, escape)
    return best > 0, escape


def _ends(problem: Problem, x: Tensor, size: Tensor, ways: Sequence[Tensor]) -> Tensor:
    """Points of the players' own domains. Those between them and `x` are so too."""
    cut, peak = problem.layout.decisions, problem.space.members.peak
    near, far = problem.probe(2, "gains").expand(-1, *x.shape)
    moves = [(way.to(x) / peak(way.to(x))).nan_to_num(0.0) * size for way in (near, far, *ways)]
    moves = [*moves, _FAR * moves[1]]
    ends = torch.stack([*(x + s * m for m in moves for s in (1, -1)), 0 * x, problem.start])
    domains = own_domains(problem.layout)
    inside = torch.cat(
        [domains._project(part[..., :cut]) for part in ends.split(problem.at_once(16))]
    )
    return torch.cat([inside, x[:, cut:].expand(len(ends), -1, -1)], -1)


def _shares(problem: Problem) -> Tensor:
    shrinking = [8.0**-k for k in range(1, 10 if problem.eps < 1e-10 else 5)]
    # A row is met only to rounding, and a cost may have its pole there.
    exact = all(isinstance(block.domain, Box) for block in problem.layout.players)
    shares = [1.0 if exact else 1 - problem.eps**0.5, 0.99, 0.9, 0.7, 0.5, 0.3, *shrinking]
    return problem.placed(shares[:: 4 if problem.is_large else 1])


def _allowed(problem: Problem, x: Tensor, points: Tensor, terms: Terms) -> Tensor:
    """Which points keep to the shared constraints and the joint set as well as `x` does."""
    layout, space = problem.layout, problem.space
    allowed = torch.ones_like(points[..., :1], dtype=torch.bool)
    if layout.prices:
        here, there = problem.field.constraints(x), problem.field.constraints(points)
        equal = torch.arange(layout.prices, device=x.device) >= layout.inequalities
        here, there = (torch.where(equal, v.abs(), v.clamp(min=0)) for v in (here, there))
        slack = 100 * problem.eps * terms.rows[:, layout.decisions :]
        allowed = (there <= here + slack).all(-1, keepdim=True)
    if space.joint is not None:
        outside = space.peak(space.project(points) - points)
        allowed = allowed & (outside <= 100 * problem.eps * space.peak(points))
    return allowed
