"""Standard errors from one run: the map's sampling error, carried through its linearization.

The samples are cut into groups. Each group's deviation e from the mean is one draw of the map's
error, and J⁻¹·e, on the inactive unknowns, is a draw of the solution's error.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.equations import Equations
from .._linear.system import KKTSystem, LinearModel, Local, System
from .._mcp.mcp import MCP, Data
from .._methods.newton.nearby import newton_point, with_multipliers
from .._noise.draws import Draws, length, take
from .._runtime.vectors import inf_norm, norm, padded, positive_or
from .._sampled.means import Sample, Sampled
from .._sampled.problem import Problem
from .._sampled.rarity import is_unseen
from .._sampled.widths import Gaps, most_draws, narrowest


@dataclass(frozen=True)
class SpreadSettings:
    # Slopes come from this many draws, or from this multiple of them, and so on, while they miss
    # the change of the mean of all by this share, over a move of this share of a size.
    pool: int = 16
    growth: int = 8
    slopes_miss: float = 0.1
    move: float = 1e-2
    # A slope needs a wider band than a solution does: one that holds n to this power.
    in_band: float = 0.7
    # A bound counts as inactive if this many standard errors of its push would release it.
    release: float = 2.0
    # A solve that leaves this share of its right side has met a singular direction.
    unsolved: float = 0.3
    # The relative residual that will do for Newton's point by GMRES.
    by_gmres: float = 0.05
    # No standard error is under so many roundings of the player's size.
    roundings: float = 32


SETTINGS = SpreadSettings()


class Spread(NamedTuple):
    stderr: Tensor
    system: KKTSystem  # on a pool of the samples, corrected by the mean of all
    local: Local
    inactive: Tensor
    moving: Tensor  # those, and the ones that sampling error could take off their bounds
    pushes: Tensor  # at Newton's point; see `System.pushes`


def spread(system: KKTSystem, z: Tensor, sample: Sample, *, lacks_multipliers: bool) -> Spread:
    """The root-mean-square distance from the point of `z` to the true solution, by coordinate.

    What remains of Newton's correction counts too. A sample that shows none of a spread which the
    noise has gives no bound but the domain's.
    """
    problem = system.problem
    found = _of_sample(system, z, sample, lacks_multipliers)
    unseen = is_unseen(problem, sample.draws).expand(len(z), 1)
    unseen = problem.team.mean(unseen.to(z), "samples") == 1
    return found._replace(stderr=torch.where(unseen, problem.space.diameters, found.stderr))


def _of_sample(system: KKTSystem, z: Tensor, sample: Sample, lacks_multipliers: bool) -> Spread:
    at = partial(_spread, system, z, sample, lacks_multipliers)
    if not system.mcp.has_rounded_kinks:
        return at(None, False)
    gaps = Gaps(system.problem, system.mcp, z, sample.draws)
    wanted = _in_band(system.problem, sample.draws)
    widths = gaps.holding(wanted)
    # The curvature of a kink shows only in many draws, and matters only if it holds what moves.
    is_felt = gaps.felt_by(widths)
    is_kinked = bool((is_felt & system.inactive(z)).any())
    found = at(widths, is_kinked)
    if not is_kinked and (is_felt & found.moving).any():
        found = at(widths, True)
    is_blind = found.stderr.isinf() | (found.stderr >= system.problem.space.diameters)
    if not is_blind.any():
        return found
    # Between kinks a piecewise linear cost has no slope at all.
    wider = at(gaps.holding(wanted, reaching=True), True)
    return found._replace(stderr=torch.where(is_blind, wider.stderr, found.stderr))


def _in_band(problem: Problem, draws: Draws) -> float:
    return float(min(length(draws), most_draws(problem)) ** SETTINGS.in_band)


def slope_widths(system: System, z: Tensor, draws: Draws) -> Tensor:
    return Gaps(system.problem, system.mcp, z, draws).holding(_in_band(system.problem, draws))


def _spread(
    system: KKTSystem,
    z: Tensor,
    sample: Sample,
    lacks_multipliers: bool,
    widths: Tensor | None,
    is_kinked: bool,
) -> Spread:
    problem = system.problem
    mcp = system.mcp.over(Data((), None, widths))
    sampled = sample.measure(problem, partial(mcp.group_means, z))
    pooled = _pooled(system, mcp, z, sample, sampled, is_kinked)
    everyone = torch.ones_like(z[:, :1], dtype=torch.bool)
    x = mcp.point(z)
    # The multipliers of linear rows do not enter the Jacobian, and Newton's point finds them.
    is_curved = mcp.has_lifted_kinks or any(
        region.domain._curved for region in mcp.domains.described
    )
    if lacks_multipliers and (mcp.domains.opaque or (is_curved and not pooled.is_iterative)):
        z = with_multipliers(pooled, z, everyone)
    model = LinearModel(pooled, z)
    nearest = newton_point(pooled, z, everyone)
    local = model.local(nearest.z)
    inactive, moving, variance = _variance(local, z, sampled.errors)

    is_solved = (
        nearest.residual <= SETTINGS.by_gmres if pooled.is_iterative else nearest.is_close(pooled)
    )
    stderr = (variance + (mcp.point(nearest.z) - x).square()).sqrt().to(x)
    stderr = torch.where(is_solved & (len(sampled.errors) > 1), stderr, torch.inf)
    stderr = stderr.nan_to_num(torch.inf, torch.inf).minimum(problem.space.diameters)
    least = narrowest(x.dtype) if is_kinked else SETTINGS.roundings * problem.eps
    stderr = stderr.maximum(least * problem.space.units.inf_norm(x))
    at_point = Local(pooled, z, *pooled.linearize(z), local.scaling)
    return Spread(stderr, pooled, at_point, inactive, moving, pooled.pushes(local.z, local.value))


def _pooled(
    system: KKTSystem, mcp: MCP, z: Tensor, sample: Sample, sampled: Sampled, is_kinked: bool
) -> KKTSystem:
    """On as few draws as give the slopes of all, and corrected to give their mean at `z`."""
    problem = system.problem
    most = min(length(sample.draws), most_draws(problem))
    count = most if is_kinked else min(SETTINGS.pool, most, max(2, problem.oracle.room))
    moved = change = None
    while True:
        pool = take(sample.draws, 0, count)
        of_pool = mcp.group_means(z, pool, 1)[0]
        if count == most:
            break
        if moved is None or change is None:
            moved = _nudged(problem, mcp, z)
            change = mcp.group_means(moved, sample.draws, 1)[0] + sample.rest - sampled.mean
        missed = mcp.group_means(moved, pool, 1)[0] - of_pool - change
        by_member = problem.space.members.inf_norm
        allowed = SETTINGS.slopes_miss * by_member(change) + by_member(sampled.stderr()) / 1000
        if not (by_member(missed) > allowed).any():
            break
        count = min(SETTINGS.growth * count, most)
    return system.over(Data(pool, sampled.mean - of_pool, mcp.data.widths))


def _nudged(problem: Problem, mcp: MCP, z: Tensor) -> Tensor:
    x = mcp.point(z)
    size = positive_or(problem.space.units.inf_norm(x) + inf_norm(x) / 1000, 1.0)
    moved = problem.space.project(x + SETTINGS.move * size * problem.probe(1, "slopes")[0])
    return torch.cat([moved.to(z), z[:, x.shape[-1] :]], -1)


def _variance(local: Local, z: Tensor, errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The inactive unknowns, those that may move, and the variance of the point."""
    system = local.system
    inactive = system.inactive(local.z)
    variance, pushes = _carried(local, z, inactive, errors)
    is_weak = (
        ~inactive & system.bounds.movable & (local.value.square() < SETTINGS.release**2 * pushes)
    )
    if is_weak.any():
        variance = torch.maximum(variance, _carried(local, z, inactive | is_weak, errors)[0])
    return inactive, inactive | is_weak, variance


def _carried(local: Local, z: Tensor, inactive: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """The mean squares of the point's moves, and of the pushes that are left on the bounds."""
    system = local.system
    rows, columns = local.scales(inactive)
    equations = Equations(local.matrix, rows, columns, (~inactive).to(z), system.eps**0.8)
    squares = torch.zeros_like(z)
    pushes = torch.zeros_like(z)
    for some in errors.split(system.problem.at_once(len(errors))):
        error = padded(some, system.mcp.size)
        move = columns * equations.solve(rows * error)
        left = error - local.matrix.times(move)
        is_unsolved = (
            norm(rows * left)
            > SETTINGS.unsolved * norm(rows * error) + 100 * torch.finfo(z.dtype).eps
        )
        squares += torch.where(is_unsolved, torch.inf, system.moves(z, move)).square().sum(0)
        pushes += left.square().sum(0)
    return squares[:, : errors.shape[-1]] / len(errors), pushes / len(errors)
