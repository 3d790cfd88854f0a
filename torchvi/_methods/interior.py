"""Mehrotra's predictor and corrector for a complementarity problem with bounds.

The equations are F(z) = s − t, with (z − lower)·s = (upper − z)·t = μ falling to zero. All is in
equilibrated units. Gaps and duals are (sides, runs, size), with the lower bounds' part first.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import peak, ratio
from .._linear.matrix import Matrix, Scaled, equilibrate
from .._linear.system import System
from .directions import Direction, Directions, total
from .polish import Held

_TO_BOUNDARY = 0.995
_CUTS = 40
_FURTHER = 10
# A step that the line search cuts to less than this share calls for damping.
_DAMPED = 0.03
_MARGINS = (1.0, 1e-2, 1e-4, 1e-8)


class Iterate(NamedTuple):
    z: Tensor
    gaps: Tensor  # kept apart from z, where a small one would be lost to rounding
    duals: Tensor
    rows: Tensor
    columns: Tensor
    damping: Tensor  # a proximal term, for where Newton's step is too long to be trusted


class Progress(NamedTuple):
    iterate: Iterate
    length: Tensor  # of the step, as a share of Newton's
    room: Tensor  # the share of the way that the bounds allowed
    accuracy: Tensor  # complementarity and residual, over the size of their terms
    mu: Tensor
    residual: Tensor
    held: Callable[[], Held]
    inexact: Tensor  # whether GMRES fell short


def _norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1, keepdim=True)


def _inside(system: System, z: Tensor, margin: Tensor) -> Tensor:
    margin = torch.minimum(margin, (system.upper - system.lower) / 2)
    return z.clamp(system.lower + margin, system.upper - margin)


def first_point(system: System, z: Tensor) -> Tensor:
    """Off the bounds, but no farther from the decisions of `z` than leaves the map defined."""
    flat = system.flat
    z = flat.embed(
        flat.point(z) if flat.unknowns.opaque else z[:, : flat.problem.layout.size], central=True
    )
    found, pending = z, torch.ones_like(z[:, :1], dtype=torch.bool)
    for share in _MARGINS:
        found = torch.where(pending, _off_the_bounds(system, z, share), found)
        if not (pending := ~peak(system.value(found)).isfinite()).any():
            break
    return found


def _off_the_bounds(system: System, z: Tensor, share: float) -> Tensor:
    """Near z, and within the sets' rows too where they leave room for that."""
    unknowns = system.flat.unknowns
    size = unknowns.members.peak(z)
    margin = torch.where(size > 0, 0.1 * size, 1.0).minimum((system.upper - system.lower) / 4)
    margin = torch.where(unknowns.is_decision, share * margin, margin)
    z = _inside(system, z, margin)
    if unknowns.multipliers and not unknowns.opaque and not system.is_affine:
        cut, points = unknowns.decisions, []
        for _ in range(3):
            x = system.flat.point(_inside(system, z, margin))[:, :cut]
            points.append(z := torch.cat([x.to(z), z[:, cut:]], -1))
        z = torch.stack(points).mean(0)
        z = torch.where(
            (z > system.lower) & (z < system.upper), z, _inside(system, z, margin / 100)
        )
    return z


def begin(system: System, z: Tensor) -> Iterate:
    """From a point off the bounds, go as far inside as the solution seems to be away."""
    signs, moves = system.sides[:2]
    value, matrix = system.linearize(z)
    rows, columns = _units(matrix, value, z, moves, system.likelihood)
    f, bounded = (rows * value).nan_to_num(0.0, 0.0, 0.0), (signs != 0).any(0)
    # A row that a near bound can hold, such as a very loose constraint's, says nothing of sizes.
    room = torch.where(f > 0, z - system.lower, system.upper - z) / columns
    felt = peak(torch.minimum(f.abs(), room).nan_to_num(0.0))
    f = torch.where(room < f.abs(), f.clamp(-1e3 * felt, 1e3 * felt), f)
    jump = -columns * Scaled(matrix, rows, columns, bounded + 1e-8 + 0 * z, 0.0).solve(f, 0)
    jump = jump.nan_to_num(0.0, 0.0, 0.0)
    reach, pending = peak(ratio(jump, columns)), torch.ones_like(felt, dtype=torch.bool)
    for share in (1.0, 1e-1, 1e-2, 1e-4, 1e-6):
        trial = _inside(system, z + share * jump, share * reach * columns)
        trial = torch.where((trial > system.lower) & (trial < system.upper), trial, z)
        found, change = system.value(trial), matrix.times(trial - z)
        missed = _norm(rows * (found - value - change))
        taken = pending & (missed <= 0.1 * _norm(rows * change))
        z, value = torch.where(taken, trial, z), torch.where(taken, found, value)
        if not (pending := pending & ~taken).any():
            break
    return _centred(system, z, value, rows, columns, felt)


def _units(
    matrix: Matrix, value: Tensor, z: Tensor, moves: Tensor, likelihood: Tensor
) -> tuple[Tensor, Tensor]:
    """A scenario's barrier is weighted as its rows are, so that all converge together."""
    ones = moves * torch.ones_like(z)
    rows, columns = equilibrate(matrix, ones / likelihood, ones)
    # Only its bounds stop an unknown whose row is empty, so its own pull is its unit.
    empty = (matrix.magnitudes(columns) == 0) & (value != 0)
    return torch.where(empty, ones / value.abs(), rows), columns


def _even(product: Tensor, force: Tensor, gaps: Tensor, signs: Tensor) -> Tensor:
    """Duals that make this product with their gaps, but push by no more than `force` on balance."""
    duals = signs.abs() * product / gaps
    return torch.minimum(duals, force + (duals.amin(0) if len(duals) > 1 else 0))


def _centred(
    system: System, z: Tensor, value: Tensor, rows: Tensor, columns: Tensor, felt: Tensor
) -> Iterate:
    """Duals that hold the map where they can, with no product far above the others."""
    signs, moves = system.sides[:2]
    gaps, f = torch.where(signs != 0, system.sides.gaps(z) / columns, 1.0), signs * rows * value
    near = peak(
        torch.where(signs != 0, gaps, torch.inf)
        .amin(0)
        .nan_to_num(0.0, 0.0)
        .clamp(max=1e3 * peak(ratio(z * moves, columns)) + felt)
    )
    force = peak(torch.minimum((rows * value).abs(), 1e3 * torch.maximum(felt, near)))
    force = torch.where(force > 0, force, near)
    duals = torch.where(signs != 0, _even(force * near, force, gaps, signs), 0.0)
    # A loose constraint keeps its large slack, and its multiplier starts small instead.
    loose = (f > 10 * force) & (gaps <= near) & ~system.flat.unknowns.is_decision
    move = torch.where(loose, signs * gaps * (force / f - 1), 0.0).sum(0)
    gaps = torch.where(loose, gaps * force / f, gaps + signs * move)
    for is_loose, moved in zip(loose, system.sides.ends + signs * columns * gaps, strict=True):
        z = torch.where(is_loose, moved, z)
    return Iterate(z, gaps, torch.where(loose, f, duals), rows, columns, torch.zeros_like(felt))


def further_inside(system: System, iterate: Iterate, runs: Tensor) -> Iterate:
    """Short steps show that the solution is farther away than the bounds are."""
    z, gaps, duals, rows, columns, _ = iterate
    signs = system.sides.signs
    nearest = torch.where(signs != 0, gaps, torch.nan).nan_to_num(torch.inf).amin(0)
    margin = _FURTHER * torch.where(nearest.isinf(), torch.nan, nearest).nanmedian(-1, True).values
    trial = _inside(system, z, margin.nan_to_num(0.0) * columns)
    value, matrix = system.linearize(z)
    change = matrix.times(trial - z)
    linear = _norm(rows * (system.value(trial) - value - change)) <= 0.1 * _norm(rows * change)
    moved = torch.where(runs & linear, trial, z)
    least = _FURTHER**2 * system.sides.mean_product(gaps, duals)
    gaps = gaps + signs * ratio(moved - z, columns)
    even = _even(least, _FURTHER * least / margin, gaps, signs).nan_to_num(0.0)
    duals = torch.where(runs & (signs != 0), torch.maximum(duals, even), duals)
    return iterate._replace(z=moved, gaps=gaps, duals=duals)


def step(system: System, iterate: Iterate, working: Tensor) -> Progress:
    z, gaps, duals, rows, columns, damping = iterate
    value, matrix = system.linearize(z)
    f, terms = rows * value, rows * matrix.rough_magnitudes(z.abs())
    directions = Directions(system, matrix, iterate[1:])
    mu, unmet = system.sides.mean_product(gaps, duals), f - total(system.sides.signs * duals)

    ahead, reach = directions.affine(f)
    reach = reach.clamp(max=1)
    after = system.sides.mean_product(
        gaps.addcmul(reach, ahead.gaps), duals.addcmul(reach, ahead.duals)
    )
    kept = ratio(after, mu).clamp(0, 1) ** 3
    target = torch.addcmul(mu * kept, reach * ahead.gaps, ahead.duals, value=-1)
    # Where the rows leave no interior, a residual that fell faster than μ would blow the prices up.
    aimed = f.addcmul(kept, unmet, value=-1)
    way, reach = directions.corrected(aimed, target, mu, kept)
    inexact = directions.is_inexact(ahead, f) if system.could_factor else torch.zeros_like(working)
    longest = torch.where(working & peak(way.z).isfinite(), (_TO_BOUNDARY * reach).clamp(max=1), 0)
    way = Direction(*(part.nan_to_num_(0.0, 0.0, 0.0) for part in way))
    length, new, left = _search(system, directions.newton, iterate, way, longest, (f, terms, unmet))

    gaps, duals = gaps.addcmul(length, way.gaps), duals.addcmul(length, way.duals)
    size = (
        (z / columns).nan_to_num_(0.0, 0.0, 0.0).abs_().mul_(terms + f.abs()).mean(-1, keepdim=True)
    )
    mu = system.sides.mean_product(gaps, duals)
    accuracy = ratio(mu, size) + ratio(left, _norm(terms) + _norm(total(duals)))
    # With this damping, the step that was taken would have been about a full one.
    needed = (left / (length * _norm(way.z))).nan_to_num(0.0, 0.0)
    damping = torch.where(length < _DAMPED * longest, 0.3 * needed, damping)
    damping = torch.where(length == longest, damping / 5, damping)
    reached, held = (
        Iterate(new, gaps, duals, rows, columns, damping),
        partial(_held, system, iterate, ahead),
    )
    return Progress(reached, length, longest * (1 - kept), accuracy, mu, left, held, inexact)


def _search(
    system: System,
    newton: Scaled,
    iterate: Iterate,
    way: Direction,
    length: Tensor,
    scaled: tuple[Tensor, Tensor, Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """Shorten the step until the linear model holds. Gives its length, the point and its residual.

    The model's miss is weighed against the residual and, as Deuflhard does, against the step.
    """
    (z, gaps, duals, rows, columns, _), (f, terms, unmet) = iterate, scaled
    move, residual = columns * way.z, _norm(unmet)

    def attempt() -> tuple[Tensor, Tensor, Tensor]:
        new = z.addcmul(length, move).clamp_(system.lower, system.upper)
        reached = rows * system.value(new)
        return (
            new,
            reached,
            _norm(reached - total(system.sides.signs * duals.addcmul(length, way.duals))),
        )

    new, reached, left = attempt()
    if ((left <= (1 - 0.1 * length) * residual) | (length == 0)).all():
        return length, new, left
    slope = rows * newton.matrix.times(move)
    allowed = 0.5 * residual + system.sides.mean_product(gaps, duals).sqrt()
    for _ in range(_CUTS):
        miss = reached - f - length * slope
        missed = _norm(miss).nan_to_num(torch.inf, torch.inf)
        fine = missed <= length * allowed + 100 * system.eps * _norm(terms)
        fine = fine | (left <= (1 - 0.1 * length) * residual) | (length == 0)
        if not fine.all() and not newton.matrix.iterative:
            fine = fine | (_norm(newton.solve(miss, 0)) <= 0.5 * length * _norm(way.z))
        if fine.all():
            return length, new, left
        cut = (length * allowed / missed).sqrt().clamp(0.1, 0.5)
        length = torch.where(fine, length, length * cut)
        new, reached, left = attempt()
    return length * fine, torch.where(fine, new, z), torch.where(fine, left, residual)


def _held(system: System, iterate: Iterate, ahead: Direction) -> Held:
    """Tapia's indicator: the gap is vanishing faster than its dual."""
    gaps, (signs, moves) = iterate.gaps, system.sides[:2]
    low, *upper = (signs != 0) & (ahead.gaps / gaps < ratio(ahead.duals, iterate.duals))
    high = upper[0] if upper else torch.zeros_like(low)
    return Held(
        low & ~(high & (gaps[-1] < gaps[0])) | ~moves, high & ~(low & (gaps[0] <= gaps[-1]))
    )
