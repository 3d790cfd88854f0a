"""Tries moves of every length, to see whether a player gains by one.

A move counts only if the cost falls below its own tangent too. So a convex cost never shows a
gain, however inexact the point, and it is the map that judges such a cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.draws import Draws
from .._problem.problem import Problem
from .._problem.space import own_domains
from .._sets import Box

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
    layout, members = problem.layout, problem.space.members
    size = members.peak(x)
    size = torch.where(size > 0, size, 1.0)
    ends, shares = _ends(problem, x, size, ways), _shares(problem)
    plain = layout.padded(x[:, : layout.decisions])
    slopes = [problem.field(plain, draws) for draws in groups]
    costs = [_costs(problem, x[None], x, draws) for draws in groups]
    scale = _by_member(problem, terms.rows.to(x) * terms.sizes.to(x))

    def savings(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each member's saving, the rounding in that, and the tangent's miss."""
        paid = torch.stack([_costs(problem, points, x, draws) for draws in groups])
        linear = torch.stack(
            [_by_member(problem, (slope * (points - x)).nan_to_num(0.0)) for slope in slopes]
        )
        change, reach = (
            paid - torch.stack(costs),
            _by_member(problem, (points - x).abs() / size, "amax"),
        )
        saved = linear.clamp(max=0) - change
        rounding = _SLACK[x.dtype] * (
            paid.abs().mean(0) + costs[0].abs() + scale * (1 + reach) ** 2
        )
        if len(groups) > 1:
            rounding = rounding + _SIGNIFICANT * saved.std(0) / len(groups) ** 0.5
        return saved.mean(0), rounding, (change - linear).mean(0).abs()

    # Over the shortest moves, what the tangent misses is the cost's own rounding.
    near = x + 100 * problem.eps * (ends[:4] - x)
    jitter = torch.cat([savings(part)[2] for part in near.split(problem.at_once(4))])
    jitter = 4 * jitter.nan_to_num(0.0, 0.0).median(0).values
    best, escape = torch.zeros_like(x[:, :1]), x
    pairs = torch.cartesian_prod(*(torch.arange(len(v), device=x.device) for v in (ends, shares)))
    for some in pairs.split(4 * problem.at_once(len(pairs))):
        points = x + shares[some[:, 1], None, None] * (ends[some[:, 0]] - x)
        saved, rounding, _ = savings(points)
        saved, member = torch.where(saved > rounding + jitter, saved, 0.0).max(-1, keepdim=True)
        if saved.any():
            alone = torch.where(members.labels == member, points, x)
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
    return problem.placed(
        [1.0 if exact else 1 - problem.eps**0.5, 0.99, 0.9, 0.7, 0.5, 0.3, *shrinking]
    )


def _by_member(problem: Problem, values: Tensor, how: str = "sum") -> Tensor:
    blocks = problem.layout.players
    parts = (values[..., b.span].unflatten(-1, (b.members, b.size)) for b in blocks)
    return torch.cat([getattr(part, how)(-1) for part in parts], -1)


def _costs(problem: Problem, points: Tensor, x: Tensor, draws: Draws) -> Tensor:
    """What each member pays at `points`, if the others stay at `x`: (points, runs, members)."""
    costs = problem.field.costs(points, draws, others=x).values()
    paid = torch.cat([cost.reshape(*points.shape[:2], -1) for cost in costs], -1)
    if problem.field.radius is not None:
        points = points + problem.field.radius * draws[-1].mean(0)
    return paid + problem.game.regularization / 2 * _by_member(problem, points.square())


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
