"""Tries moves of every length, to see whether a player gains by one.

A move counts only if the cost falls below its own tangent too. So a convex cost never shows a
gain, however inexact the point, and it is the map that judges such a cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.system import Local
from .._noise.draws import Draws
from .._runtime.vectors import inf_norm, positive_or
from .._sampled.problem import Problem
from .._sampled.space import own_domains
from .._sets import Box
from .deviations import Deviations, deviations_of


@dataclass(frozen=True)
class GainSettings:
    # Moves end one size of a member away, and one of them this many.
    far: float = 1e3
    # They are tried at these shares of their length, and then at the powers of this one, down to
    # so many in float64 and in float32. A large game gets every fourth.
    shares: tuple[float, ...] = (0.99, 0.9, 0.7, 0.5, 0.3)
    shrinking: float = 1 / 8
    powers: int = 9
    powers_in_float32: int = 4
    # The share of a cost's terms that is put down to rounding, in float64 and in float32.
    slack: float = 1e-12
    slack_in_float32: float = 1e-5
    # A gain must also exceed this multiple of the rounding that so many tiny moves show.
    jitter: float = 4.0
    jitter_moves: int = 4
    # Under noise it must exceed this many of its standard errors.
    significant: float = 4.0


SETTINGS = GainSettings()


def gains(
    local: Local, x: Tensor, names: list[str], ways: Sequence[Tensor], groups: Sequence[Draws]
) -> tuple[Tensor, Tensor]:
    """The runs in which one of these players gains, and the point after its move.

    `ways` are directions that deserve a try, and `groups` are independent sets of draws.
    """
    problem = local.system.problem
    size = positive_or(problem.space.members.inf_norm(x), 1.0)
    ways = [way[:, : x.shape[-1]] for way in ways if way[:, : problem.layout.decisions].any()]
    ends = _ends(problem, x, size, ways)
    found = torch.zeros_like(x[:, :1], dtype=torch.bool)
    escape = x
    for deviations in deviations_of(problem, names):
        rays = _Rays(
            deviations, local, x, size, torch.where(deviations.labels >= 0, ends, x), groups
        )
        has_gain, better = rays.best()
        found = found | has_gain
        escape = torch.where(has_gain, better, escape)
    return found, escape


class _Savings(NamedTuple):
    points: Tensor
    saved: Tensor  # by deviator, below both its cost and its tangent
    uncertainty: Tensor
    off_tangent: Tensor


class _Rays:
    """The lines from `x` to each of `ends`."""

    def __init__(
        self,
        deviations: Deviations,
        local: Local,
        x: Tensor,
        size: Tensor,
        ends: Tensor,
        groups: Sequence[Draws],
    ) -> None:
        self._deviations = deviations
        self._problem = deviations.problem
        self._x = x
        self._ends = ends
        self._groups = groups
        self._row_terms = local.scaling.tolerance_scale[:, : x.shape[-1]].to(x)
        self._cost_terms = deviations.reduced(
            self._row_terms * local.scaling.sizes[:, : x.shape[-1]].to(x)
        )
        self._costs = torch.stack([deviations.costs(x[None], x, draws) for draws in groups])
        slopes = [deviations.slopes(x, draws) for draws in groups]
        # For each whole move: the tangent's change of each cost, and the move's relative length.
        self._tangents = torch.stack(
            [
                torch.stack(
                    [deviations.reduced((slope * (end - x)).nan_to_num_(0.0)) for end in ends]
                )
                for slope in slopes
            ]
        )
        self._lengths = torch.stack(
            [deviations.reduced((end - x).abs_().div_(size), "amax") for end in ends]
        )

    def _savings(self, which: Tensor, share: Tensor) -> _Savings:
        x = self._x
        share = share[:, None, None]
        points = (self._ends[which] - x).mul_(share).add_(x)
        paid = torch.stack([self._deviations.costs(points, x, draws) for draws in self._groups])
        change = paid - self._costs
        tangent = share * self._tangents[:, which]
        saved = tangent.clamp(max=0) - change
        terms = (
            paid.abs().mean(0)
            + self._costs[0].abs()
            + self._cost_terms * (1 + share * self._lengths[which]) ** 2
        )
        uncertainty = (
            SETTINGS.slack if x.dtype == torch.float64 else SETTINGS.slack_in_float32
        ) * terms
        if len(saved) > 1:
            uncertainty = uncertainty + SETTINGS.significant * saved.std(0) / len(saved) ** 0.5
        return _Savings(points, saved.mean(0), uncertainty, (change - tangent).mean(0).abs())

    def _jitter(self) -> Tensor:
        """Over the shortest moves, what the tangent misses is the cost's own rounding."""
        x = self._x
        moves = torch.arange(SETTINGS.jitter_moves, device=x.device)
        tiny = 100 * self._problem.eps
        batches = moves.split(self._problem.at_once(len(moves)))
        misses = torch.cat(
            [self._savings(some, x.new_full(some.shape, tiny)).off_tangent for some in batches]
        )
        return SETTINGS.jitter * misses.nan_to_num(0.0, 0.0).median(0).values

    def best(self) -> tuple[Tensor, Tensor]:
        """The runs in which a deviator gains, and the point after the move that gains most."""
        x = self._x
        shares = _shares(self._problem)
        jitter = self._jitter()
        best = torch.zeros_like(x[:, :1])
        escape = x
        pairs = torch.cartesian_prod(
            *(torch.arange(len(each), device=x.device) for each in (self._ends, shares))
        )
        for some in pairs.split(self._problem.at_once(len(pairs), 4)):
            points, saved, uncertainty, _ = self._savings(some[:, 0], shares[some[:, 1]])
            saved, deviator = torch.where(saved > uncertainty + jitter, saved, 0.0).max(
                -1, keepdim=True
            )
            if saved.any():
                alone = torch.where(self._deviations.labels == deviator, points, x)
                saved, which = (saved * self._is_allowed(alone)).max(0)
                escape = torch.where(
                    saved > best, alone.gather(0, which[None].expand(1, *x.shape))[0], escape
                )
                best = torch.maximum(best, saved)
        return best > 0, escape

    def _is_allowed(self, points: Tensor) -> Tensor:
        """Which points keep to the constraints and the joint set as well as `x` does."""
        problem = self._problem
        layout = problem.layout
        tolerance = 100 * problem.eps
        allowed = torch.ones_like(points[..., :1], dtype=torch.bool)
        if layout.prices:
            is_equality = torch.arange(layout.prices, device=points.device) >= layout.inequalities
            rows = (problem.oracle.constraints(each) for each in (self._x, points))
            here, there = (torch.where(is_equality, g.abs(), g.clamp(min=0)) for g in rows)
            allowed = (there <= here + tolerance * self._row_terms[:, layout.decisions :]).all(
                -1, keepdim=True
            )
        if problem.space.joint is not None:
            outside = inf_norm(problem.space.project(points) - points)
            allowed = allowed & (outside <= tolerance * inf_norm(points))
        return allowed


def _ends(problem: Problem, x: Tensor, size: Tensor, ways: Sequence[Tensor]) -> Tensor:
    """Where the rays from `x` end: at 0, at the start, and on both sides of `x` along each of the
    `ways` and of two random directions, one of which is also followed far.

    They are points of the players' own domains, and so are those between them and `x`. Constraints
    are checked later, for the moves that gain.
    """
    cut = problem.layout.decisions
    directions = [*problem.probe(2, "gains").expand(-1, *x.shape), *(way.to(x) for way in ways)]
    moves = [
        (way / problem.space.members.inf_norm(way)).nan_to_num(0.0) * size for way in directions
    ]
    moves.append(SETTINGS.far * moves[1])
    ends = torch.stack(
        [*(x + sign * move for move in moves for sign in (1, -1)), 0 * x, problem.start]
    )
    domains = own_domains(problem.layout)
    inside = torch.cat(
        [domains._project(part[..., :cut]) for part in ends.split(problem.at_once(len(ends)))]
    )
    return torch.cat([inside, x[:, cut:].expand(len(ends), -1, -1)], -1)


def _shares(problem: Problem) -> Tensor:
    powers = SETTINGS.powers if problem.is_float64 else SETTINGS.powers_in_float32
    # A set's row is met only to rounding, and a cost may have its pole there.
    only_boxes = all(isinstance(block.domain, Box) for block in problem.layout.players)
    whole = 1.0 if only_boxes else 1 - problem.eps**0.5
    shares = [whole, *SETTINGS.shares, *(SETTINGS.shrinking**k for k in range(1, powers + 1))]
    return problem.placed(shares[:: 4 if problem.is_large else 1])
