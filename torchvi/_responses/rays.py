"""The rays from a point along which costs are scanned, within a budget of points.

A ray is known by its end, which is a point of the domains. As those are convex, so are all the
points before it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.vectors import inf_norm
from .deviations import Deviations


@dataclass(frozen=True)
class RaySettings:
    # A near ray is so many sizes long. A far one ends on a bound, or after so many.
    near: float = 2.0
    far: float = 1e4
    # A member that is under this share of 1 may have no telling size. It gets a ray of this length
    # too, whose points are spread over twice as many decades.
    sizeless: float = 1e-6
    vast: float = 1e12
    # The shortest move is this share of a ray, in float64 and in float32.
    shortest: float = 1e-9
    shortest_in_float32: float = 1e-6
    # The points on a ray of one variable, at most; on a joint ray; and on any ray, at least.
    most_points: int = 192
    joint_points: int = 24
    least_points: int = 8
    # The joint rays for each variable of a deviator, and the most for one.
    joint_rays: int = 48
    most_joint_rays: int = 128
    # A random end lies up to so many sizes away, where no bound is in sight.
    scatter: float = 30.0
    # Variables are sent to their bounds at up to this multiple of the budget.
    for_bounds: int = 16


SETTINGS = RaySettings()


class Rays(NamedTuple):
    ends: Tensor  # (rays, runs, decisions)
    shares: Tensor  # of their lengths, rising to 1
    held: Tensor | None = None  # the variables that each is meant to move


def shares_of(deviations: Deviations, count: int, *, is_vast: bool = False) -> Tensor:
    """Half are even, and half geometric. One is just short of the end, for a jump that is there."""
    is_float64 = deviations.problem.is_float64
    shortest = SETTINGS.shortest if is_float64 else SETTINGS.shortest_in_float32
    even = torch.linspace(0, 1, count // 2 + 1, dtype=torch.float64, device="cpu")[1:]
    geometric = (shortest**2 if is_vast else shortest) ** even[:-1]
    short_of_end = 1 - shortest ** (even[-1:] * 2 / 3)
    return deviations.problem.placed(torch.cat([even, geometric, short_of_end]).unique())


def singles_to_bounds(deviations: Deviations, budget: int) -> int:
    """How many of a deviator's variables are sent to their bounds."""
    return min(deviations.singles, SETTINGS.for_bounds * budget // 2)


def single_rays(deviations: Deviations, y: Tensor, budget: int) -> Iterator[Rays]:
    """Each variable alone, both ways. Those that the budget leaves out are tried at their ends."""
    if not deviations.singles:
        return
    sizes = deviations.sizes
    lower, upper = deviations.bounds
    width = upper - lower
    far = torch.where(width.isfinite(), 2 * width, SETTINGS.far * sizes)
    reaches = [far, SETTINGS.near * sizes]
    count = min(
        max(budget // (4 * deviations.singles), SETTINGS.least_points), SETTINGS.most_points
    )
    order = deviations.problem.sampler.uniform((deviations.singles,), "singles").argsort()
    scanned = order[: max(1, budget // (4 * count))]
    yield _singly(deviations, y, scanned, reaches, shares_of(deviations, count))

    is_sizeless = (deviations.member_sizes < SETTINGS.sizeless) & (deviations.ranks >= 0)
    if (is_sizeless & width.isinf()).any():
        vast = torch.where(is_sizeless & width.isinf(), SETTINGS.vast, far)
        yield _singly(deviations, y, scanned, [vast], shares_of(deviations, count, is_vast=True))

    rest = order[len(scanned) : singles_to_bounds(deviations, budget)]
    for some in rest.split(budget // 2) if len(rest) else ():
        yield _singly(deviations, y, some, [far], y.new_ones(1))


def _singly(
    deviations: Deviations, y: Tensor, ranks: Tensor, reaches: list[Tensor], shares: Tensor
) -> Rays:
    is_moved = (deviations.ranks == ranks[:, None])[:, None]
    ends = torch.cat([y + sign * reach * is_moved for reach in reaches for sign in (1, -1)])
    return Rays(deviations.projected(ends), shares, is_moved.repeat(2 * len(reaches), 1, 1))


def joint_rays(deviations: Deviations, y: Tensor, ways: Sequence[Tensor], budget: int) -> Rays:
    """All the variables together: alike, in proportion, along the `ways`, and to random points."""
    sizes = deviations.sizes
    directions = [torch.ones_like(y), *(deviations.normalised(way / sizes) for way in (y, *ways))]
    moves = [
        sign * reach * sizes * direction
        for direction in directions
        for reach in (SETTINGS.near, SETTINGS.far)
        for sign in (1, -1)
    ]
    start = deviations.problem.start[:, : y.shape[-1]]
    ends = deviations.projected(torch.stack([0 * y, start, *(y + move for move in moves)]))

    wanted = min(SETTINGS.joint_rays * (deviations.entries - 1), SETTINGS.most_joint_rays)
    count = max(2, min(wanted, budget // SETTINGS.joint_points - len(ends)))
    ends = torch.cat([ends, scattered(deviations, y, count, "ends")])
    points = min(max(budget // len(ends), SETTINGS.least_points), SETTINGS.joint_points)
    return Rays(ends, shares_of(deviations, points))


def scattered(deviations: Deviations, y: Tensor, count: int, key: str) -> Tensor:
    """Random points of the domains. They take turns: within the bounds, or in a window around `y`;
    and anywhere in that, or with each variable at one of its ends or as it is.
    """
    lower, upper = deviations.bounds
    uniform = deviations.random(count, key)
    turn = torch.arange(count, device=y.device)[:, None, None]
    reach = SETTINGS.scatter ** inf_norm(deviations.random(count, key, "reach")[..., :1])
    is_whole = turn % 2 == 0
    low, high = (
        torch.where(is_whole & end.isfinite(), end, y + sign * reach * deviations.sizes)
        for end, sign in ((lower, -1), (upper, 1))
    )
    low = low.maximum(lower)
    high = high.minimum(upper)
    inside = low.lerp(high, (uniform + 1) / 2)
    on_corner = torch.where(uniform < -1 / 3, low, torch.where(uniform > 1 / 3, high, y))
    return deviations.projected(torch.where(turn % 4 < 2, inside, on_corner))
