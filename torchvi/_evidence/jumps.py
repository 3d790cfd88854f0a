"""Looks for jumps in the costs, which autograd does not see.

Along a line, the interval whose change of cost the gradient explains least is cut up again and
again. At a jump what is unexplained keeps its size, and comes to dwarf its neighbours'.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise.draws import Draws, length
from .._responses.walls import may_jump
from .._sampled.problem import Problem
from .._sampled.space import own_domains


@dataclass(frozen=True)
class JumpSettings:
    # Lines reach these multiples of a member's size. A costly game gets only the first.
    reaches: tuple[float, ...] = (1.0, 0.1, 30.0)
    # An interval is cut into so many parts, so many times in float64 and in float32.
    parts: int = 16
    cuts: int = 6
    cuts_in_float32: int = 4
    # At a jump, what is unexplained keeps its size within this share, and is this multiple of the
    # next.
    steady: float = 0.3
    dwarfs: float = 30.0
    # The samples that are searched. A jump moves with them if its places differ by this share of a
    # line.
    samples: int = 16
    moving: float = 1e-3
    # A gradient is a surrogate if it misses this share of a typical short interval's change.
    surrogate: float = 0.05


SETTINGS = JumpSettings()


class Jumps(NamedTuple):
    players: list[str]  # whose costs jump
    # Whether one near the point moves with the noise. Then the mean cost has a slope from it.
    are_moving: bool
    # Those whose gradients are not the slopes of their costs even between the jumps. They were
    # written to stand in for the jumps, as a score function is.
    surrogates: tuple[str, ...] = ()


def jumps(problem: Problem, x: Tensor, draws: Draws) -> Jumps:
    """`x` is the point of the problem's one run."""
    if problem.by_values or not problem.game._has_costs or not problem.team.any(may_jump(problem)):
        return Jumps([], False)
    batch = problem.oracle.caller.batch or 1
    room = problem.at_once(2**20) // SETTINGS.parts
    lines = 1 if problem.networks or room < SETTINGS.samples else len(SETTINGS.reaches)
    count = max(
        1, min(2 if problem.game.batched else SETTINGS.samples, length(draws) // batch, room)
    )
    # Each sample is searched on its own, as if it were a run.
    as_runs = tuple(v[: count * batch, 0].unflatten(0, (count, -1)).transpose(0, 1) for v in draws)
    with problem.work.uncounted():
        places, is_surrogate = _search(
            problem, x.expand(count, -1), as_runs, problem.placed(SETTINGS.reaches[:lines])
        )
    found = ~places.isnan()
    apart = (~((places - places[:, :1]).abs() < SETTINGS.moving)).any(1) & found.any(1)
    layout = problem.layout
    first = 0
    players = []
    surrogates = []
    for block in layout.players:
        members = slice(first, first + block.members)
        if found[..., members].any():
            players.append(block.name)
            if is_surrogate[..., members].flatten(0, 1).any(0).all():
                surrogates.append(block.name)
        first += block.members
    return Jumps(players, bool(apart[:2].any()), tuple(surrogates))


def _search(problem: Problem, x: Tensor, draws: Draws, reaches: Tensor) -> tuple[Tensor, Tensor]:
    """Where on each line each member's cost jumps, or NaN, and whether its gradient is a surrogate.

    Both are (lines, runs, members).

    Between neighbouring points a and b of a line, the trapezoid rule leaves unexplained

        missed = cost(b) − cost(a) − ½·(F(a) + F(b))ᵀ(b − a).

    The search goes on in the interval where that is furthest from the line's median.
    """
    layout = problem.layout
    space = problem.space
    oracle = problem.oracle
    cut = layout.decisions
    domains = own_domains(layout)
    x = space.local(layout.padded(space.gather(x)[:, :cut]))
    size = space.members.inf_norm(x)
    size = space.gather(torch.where(size > 0, size, 1.0))[:, :cut]
    direction = space.gather(problem.probe(len(reaches), "jumps"))[..., :cut]
    moves = (direction + direction.sign()) / 2 * size * reaches[:, None, None]
    low, high = (domains._project(space.gather(x)[:, :cut] + side * moves) for side in (-1, 1))
    owner = layout.member_labels().to(x.device)
    grid = torch.linspace(0, 1, SETTINGS.parts + 1, dtype=x.dtype, device=x.device)
    grid = grid[:, None, None, None]
    left = x.new_zeros(len(reaches), len(x), int(owner[-1]) + 1)
    width = 1.0
    largest = before = left
    cuts = SETTINGS.cuts if problem.is_float64 else SETTINGS.cuts_in_float32
    for cut_index in range(cuts):
        points = torch.lerp(low, high, (left + width * grid)[..., owner])
        flat = space.local(layout.padded(points.flatten(0, 1)))
        paid = oracle.costs(flat, draws, others=x, regularized=True).values()
        costs = torch.cat([cost.reshape(*points.shape[:3], -1) for cost in paid], -1)
        slopes = space.gather(oracle(flat, draws, others=x))[..., :cut].reshape(points.shape)
        mean_slopes = (slopes[1:] + slopes[:-1]) / 2
        explained = (mean_slopes * points.diff(dim=0)).nan_to_num(0.0, 0.0, 0.0)
        missed = costs.diff(dim=0).index_add(-1, owner, explained, alpha=-1)
        missed = missed.nan_to_num(0.0, 0.0, 0.0)
        # The last intervals are so short that rounding would pass for a miss.
        if cut_index == cuts - 2:
            change = costs.diff(dim=0).abs().median(0).values
            blur = problem.eps * costs.abs().amax(0)
            is_surrogate = missed.median(0).values.abs() > SETTINGS.surrogate * change + 8 * blur
        off_median = (missed - missed.median(0).values).abs()
        unusual, index = off_median.topk(2, 0)
        before = largest
        largest = unusual[0]
        width = width / SETTINGS.parts
        left = left + width * index[0].to(left)
    rounding = 1e3 * problem.eps * costs.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    steady = (largest - before).abs() < SETTINGS.steady * before
    stands_out = largest > SETTINGS.dwarfs * unusual[1] + rounding
    return torch.where(steady & stands_out, left, torch.nan), is_surrogate
