"""Finds the jumps that hold a variable as a bound would.

A firm that has left a market to save a fixed fee has a cost that falls if it sells a little more,
by autograd. But the fee is a wall: any step that way costs a finite amount. With its walls for
bounds, such a point meets the KKT conditions, and can be polished and certified as any other.

A wall must stay where it is when any other decision moves. Outside a box no variable can move
alone, so there only one that is on its bound can have a wall.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._graph.kinks import COMPARING_FUNCTIONS
from .._linear.system import KKTSystem, System
from .._noise.draws import Draws
from .._runtime.vectors import finite
from .._sampled.problem import Problem
from .budget import guiding_draws, points_for
from .crossings import Gaps
from .deviations import Deviations, deviations_of
from .players import unproved_players

# Only these functions can make a cost jump.
_ABRUPT = {
    *COMPARING_FUNCTIONS,
    *("eq", "ne", "sign", "sgn", "heaviside", "floor", "ceil", "round", "trunc", "frac", "long"),
    *("int", "remainder", "fmod", "mod", "floordiv", "floor_divide", "bucketize", "searchsorted"),
    *("argmax", "argmin", "argsort", "count_nonzero", "threshold", "hardshrink", "bool"),
}
# These do so through the indices that they return.
_RANKING = {"max", "min", "sort", "topk"}
_INDEXING = {"getitem", "gather", "one_hot"}


@dataclass(frozen=True)
class WallSettings:
    # A wall is sought within eps to this power, in sizes.
    reach: float = 0.35
    # The rise over it is this multiple of that over as long a step beyond it, and of rounding.
    dwarfs: float = 30.0
    # It is located by cutting the step into so many parts, so many times.
    parts: int = 8
    cuts: int = 16
    # Variables are tried at up to this multiple of a scan's budget.
    for_walls: int = 4


SETTINGS = WallSettings()


class Walls(NamedTuple):
    """The last values before them, (runs, decisions), which are infinite where there is none."""

    below: Tensor
    above: Tensor


class _Edges(NamedTuple):
    """A step over which a cost jumps, for each of some ranks of variables and a sign."""

    is_moved: Tensor  # (steps, 1, decisions)
    inner: Tensor  # the points before the jump
    outer: Tensor  # and after it
    heights: Tensor  # by deviator, and zero where there is no jump


def may_jump(problem: Problem) -> bool:
    names = problem.recorder.names
    return bool(names & _ABRUPT or (names & _RANKING and names & _INDEXING))


def within(system: KKTSystem, walls: Sequence[Tensor] | None) -> KKTSystem:
    """With these `Walls` for bounds, in each run its own."""
    if walls is None:
        return system
    rest = (0, system.mcp.size - walls[0].shape[-1])
    below = torch.nn.functional.pad(walls[0].to(system.lower), rest, value=-torch.inf)
    above = torch.nn.functional.pad(walls[1].to(system.upper), rest, value=torch.inf)
    return system.with_bounds(system.lower.maximum(below), system.upper.minimum(above))


def on_walls(system: System, z: Tensor) -> tuple[Tensor, Tensor]:
    """The unknowns that have a wall right below them, and those that have one right above."""
    below = (z <= system.lower) & (system.lower > system.mcp.lower)
    above = (z >= system.upper) & (system.upper < system.mcp.upper)
    return below, above


def rests_on_moving_wall(system: System, z: Tensor, draws: Draws) -> Tensor:
    """The runs with a wall inside the bounds, if a jump may move with a tensor that is learned."""
    is_inside = (z > system.mcp.lower) & (z < system.mcp.upper)
    rests = (torch.logical_or(*on_walls(system, z)) & is_inside).any(-1, keepdim=True)
    traced = system.mcp.traced
    if not rests.any() or not traced.thresholds:
        return rests
    everyone = Deviations(
        system.problem, list(system.problem.game.players), system.mcp.point(z), draws
    )
    return rests & Gaps(everyone, traced, traced.thresholds).require_grad()


def walls_near(system: KKTSystem, x: Tensor, draws: Draws = ()) -> Walls | None:
    """Those beside the points `x`, if there are any."""
    problem = system.problem
    names = unproved_players(system) if may_jump(problem) else []
    if not names:
        return None
    infinite = torch.full_like(x[:, : problem.layout.decisions], torch.inf)
    walls = Walls(-infinite, infinite)
    with problem.work.uncounted(), torch.no_grad():
        found = [
            (deviations, sign, edges)
            for deviations in deviations_of(problem, names, x, guiding_draws(draws))
            for sign in (-1, 1)
            if (edges := _edges(deviations, sign)) is not None
        ]
        for deviations, sign, edges in found:
            walls = _with(walls, deviations, sign, edges, edges.heights > 0)
        kept = Walls(-infinite, infinite)
        for deviations, sign, edges in found:
            kept = _with(kept, deviations, sign, edges, _stays(deviations, edges, walls))
    return kept if any(side.isfinite().any() for side in kept) else None


def _edges(deviations: Deviations, sign: int) -> _Edges | None:
    x = deviations.x
    count = min(deviations.singles, SETTINGS.for_walls * points_for(deviations))
    if not count:
        return None
    eps = deviations.problem.eps
    is_moved = (deviations.ranks == torch.arange(count, device=x.device)[:, None])[:, None]
    step = sign * eps**SETTINGS.reach * deviations.sizes * is_moved
    is_on_bound = deviations.is_on_bound(x)
    outer, further = (deviations.projected(x + k * step, is_on_bound & ~is_moved) for k in (1, 2))
    costs = deviations.costs(torch.cat([x[None], outer, further]))
    here, there, beyond = costs.split([1, count, count])
    usual = (beyond - there).abs() + eps * here.abs()
    heights = finite(torch.where(there - here > SETTINGS.dwarfs * usual, there - here, 0.0))
    # Outside a box, the jump may be that of another variable which the projection has moved.
    is_unclear = torch.where(is_moved, ~is_on_bound, is_on_bound & (outer != x))
    heights = heights * (deviations.largest((is_unclear & ~deviations.is_in_box).to(x)) == 0)
    is_found = heights.flatten(1).any(1)
    if not is_found.any():
        return None
    edges = _Edges(*(v[is_found] for v in (is_moved, x.expand_as(outer), outer, heights)))
    return _narrowed(deviations, edges, here)


def _narrowed(deviations: Deviations, edges: _Edges, here: Tensor) -> _Edges:
    """To the part of the step in which the cost has risen by half of the height."""
    _, inner, outer, heights = edges
    shares = torch.linspace(0, 1, SETTINGS.parts + 1, device=inner.device).to(inner)
    shares = shares[:, None, None, None]
    for _ in range(SETTINGS.cuts):
        # Most variables are right on their wall, which the next number shows.
        adjacent = _next(inner, outer)
        if torch.equal(_rises(deviations, inner, adjacent, heights), heights > 0):
            return edges._replace(inner=inner, outer=adjacent)
        points = inner.lerp(outer, shares)
        costs = deviations.costs(points.flatten(0, 1)).unflatten(0, points.shape[:2])
        first_above = (costs > here + heights / 2).int().argmax(0).clamp(min=1)
        inner = deviations.picked(points, first_above - 1)
        outer = deviations.picked(points, first_above)
    return edges._replace(inner=inner, outer=outer)


def _next(inner: Tensor, outer: Tensor) -> Tensor:
    """The nearest number towards `outer` that is not flushed to zero."""
    least = torch.finfo(inner.dtype).tiny * (outer - inner).sign()
    return torch.where(inner == 0, least, inner.nextafter(outer))


def _rises(deviations: Deviations, inner: Tensor, outer: Tensor, heights: Tensor) -> Tensor:
    before, after = deviations.costs(torch.cat([inner, outer])).chunk(2)
    return (heights > 0) & (after - before > heights / 2)


def _stays(deviations: Deviations, edges: _Edges, walls: Walls) -> Tensor:
    """Whether each jump is still there when all the other decisions move, within their `walls`."""
    problem = deviations.problem
    x = deviations.x
    everyone = Deviations(problem, list(problem.game.players), x, deviations.draws)
    nudge = problem.eps**SETTINGS.reach * everyone.sizes * everyone.random(1, "walls")[0]
    stays = edges.heights > 0
    for sign in (1, -1):
        moved = everyone.projected((x + sign * nudge).clamp(*walls))
        moved = torch.where(everyone.is_in_box, moved, x)
        around = type(deviations)(problem, deviations.names, moved, deviations.draws)
        inner, outer = (torch.where(edges.is_moved, end, moved) for end in edges[1:3])
        stays = stays & _rises(around, inner, outer, edges.heights)
    return stays


def _with(walls: Walls, deviations: Deviations, sign: int, edges: _Edges, is_wall: Tensor) -> Walls:
    places = torch.where(deviations.spread(is_wall) & edges.is_moved, edges.inner, sign * torch.inf)
    if sign > 0:
        return walls._replace(above=walls.above.minimum(places.amin(0)))
    return walls._replace(below=walls.below.maximum(places.amax(0)))
