"""Mehrotra's predictor and corrector for a complementarity problem with bounds.

The equations are F(z) = s − t, with (z − lower)·s = (upper − z)·t = μ falling to zero. All is in
equilibrated units. A pair of rows, (2, runs, size), has the lower bounds' part first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import peak, ratio
from .._linear.matrix import Matrix, Scaled, equilibrate
from .._linear.system import System
from .polish import Held

_TO_BOUNDARY = 0.995
# Keeps the matrix regular where rows repeat or solutions are many. Refinement removes its effect.
_SHIFT = 1e-12
# Of a solve, where that is checked.
_ACCURACY = 1e-4
# A direction that the bounds cut to less than this share gets up to so many more corrections.
_WELL_CENTRED, _CORRECTIONS = 0.7, 2
_CUTS = 40
_FURTHER = 10
_INEXACT = 1e-5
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
    held: Held
    inexact: Tensor  # whether GMRES fell short


class _Direction(NamedTuple):
    z: Tensor
    gaps: Tensor
    duals: Tensor


def sides(system: System) -> tuple[Tensor, Tensor]:
    """Which bounds take part, as signs (2, 1, size), and which unknowns can move at all."""
    moves = system.upper > system.lower
    finite = torch.stack([system.lower, system.upper]).isfinite() & moves
    return (finite * system.lower.new_tensor([[1.0], [-1.0]]))[:, None], moves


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
    signs, moves = sides(system)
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
    return torch.minimum(duals, duals.amin(0) + force)


def _centred(
    system: System, z: Tensor, value: Tensor, rows: Tensor, columns: Tensor, felt: Tensor
) -> Iterate:
    """Duals that hold the map where they can, with no product far above the others."""
    signs, moves = sides(system)
    gaps = torch.stack([z - system.lower, system.upper - z]) / columns
    gaps, f = torch.where(signs != 0, gaps, 1.0), signs * rows * value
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
    z = torch.where(loose[0], system.lower + columns * gaps[0], z)
    z = torch.where(loose[1], system.upper - columns * gaps[1], z)
    return Iterate(z, gaps, torch.where(loose, f, duals), rows, columns, torch.zeros_like(felt))


def further_inside(system: System, iterate: Iterate, runs: Tensor) -> Iterate:
    """Short steps show that the solution is farther away than the bounds are."""
    z, gaps, duals, rows, columns, _ = iterate
    signs = sides(system)[0]
    nearest = torch.where(signs != 0, gaps, torch.nan).nan_to_num(torch.inf).amin(0)
    margin = _FURTHER * torch.where(nearest.isinf(), torch.nan, nearest).nanmedian(-1, True).values
    trial = _inside(system, z, margin.nan_to_num(0.0) * columns)
    value, matrix = system.linearize(z)
    change = matrix.times(trial - z)
    linear = _norm(rows * (system.value(trial) - value - change)) <= 0.1 * _norm(rows * change)
    moved = torch.where(runs & linear, trial, z)
    least = _FURTHER**2 * mean_product(signs, gaps, duals)
    gaps = gaps + signs * ratio(moved - z, columns)
    even = _even(least, _FURTHER * least / margin, gaps, signs).nan_to_num(0.0)
    duals = torch.where(runs & (signs != 0), torch.maximum(duals, even), duals)
    return iterate._replace(z=moved, gaps=gaps, duals=duals)


def step(system: System, iterate: Iterate, working: Tensor) -> Progress:
    z, gaps, duals, rows, columns, damping = iterate
    signs, moves = sides(system)
    value, matrix = system.linearize(z)
    f, terms = rows * value, rows * matrix.magnitudes(z.abs())
    diagonal = (duals / gaps).sum(0) + ~moves + damping * system.flat.unknowns.is_decision
    # The pivot of an unknown whose neighbours the barrier holds is small, and so its shift must be.
    pivots = rows * matrix.magnitudes(columns / (1 + diagonal))
    newton = Scaled(matrix, rows, columns, diagonal, _SHIFT * torch.where(pivots > 0, pivots, 1.0))
    mu = mean_product(signs, gaps, duals)

    ahead, reach = _direction(newton, iterate, signs, f, torch.zeros_like(gaps))
    reach = reach.clamp(max=1)
    after = mean_product(signs, gaps + reach * ahead.gaps, duals + reach * ahead.duals)
    kept = ratio(after, mu).clamp(0, 1) ** 3
    target = mu * kept - reach * ahead.gaps * ahead.duals
    # Where the rows leave no interior, a residual that fell faster than μ would blow the prices up.
    aimed = f - kept * (f - (signs * duals).sum(0))
    way, reach = _corrected(newton, iterate, signs, aimed, target, mu, kept)
    inexact = torch.zeros_like(working)
    if system.could_factor:
        inexact = _norm((newton.times(ahead.z) + f) / (1 + diagonal)) > _INEXACT * _norm(
            f / (1 + diagonal)
        )
    longest = torch.where(working & peak(way.z).isfinite(), (_TO_BOUNDARY * reach).clamp(max=1), 0)
    way = _Direction(*(part.nan_to_num(0.0, 0.0, 0.0) for part in way))
    length, new, left = _search(system, newton, iterate, way, longest, f, terms)

    gaps, duals = gaps + length * way.gaps, duals + length * way.duals
    size = (ratio(z * moves, columns).abs() * (terms + f.abs())).mean(-1, keepdim=True)
    mu = mean_product(signs, gaps, duals)
    accuracy = ratio(mu, size) + ratio(left, _norm(terms) + _norm(duals.sum(0)))
    # With this damping, the step that was taken would have been about a full one.
    needed = (left / (length * _norm(way.z))).nan_to_num(0.0, 0.0)
    damping = torch.where(length < _DAMPED * longest, 0.3 * needed, damping)
    damping = torch.where(length == longest, damping / 5, damping)
    reached = Iterate(new, gaps, duals, rows, columns, damping)
    return Progress(
        reached,
        length,
        longest * (1 - kept),
        accuracy,
        mu,
        left,
        _held(iterate, ahead, signs, moves),
        inexact,
    )


def mean_product(signs: Tensor, gaps: Tensor, duals: Tensor) -> Tensor:
    return (gaps * duals).sum((0, -1))[:, None] / (signs != 0).sum().clamp(min=1)


def _direction(
    newton: Scaled, iterate: Iterate, signs: Tensor, f: Tensor, target: Tensor
) -> tuple[_Direction, Tensor]:
    """Towards products of `target`, and the length at which a gap or a dual reaches zero."""
    gaps, duals = iterate.gaps, iterate.duals
    rhs = (signs * target / gaps).sum(0) - f
    dz = newton.factors.within(rhs, _ACCURACY) if newton.matrix.checks_itself else newton.solve(rhs)
    way = _Direction(dz, signs * dz, signs.abs() * (target - duals * signs * dz) / gaps - duals)
    shrinking = torch.maximum(-way.gaps / gaps, ratio(-way.duals, duals))
    return way, 1 / shrinking.amax((0, -1))[:, None].clamp(min=1e-30)


def _corrected(
    newton: Scaled,
    iterate: Iterate,
    signs: Tensor,
    f: Tensor,
    target: Tensor,
    mu: Tensor,
    kept: Tensor,
) -> tuple[_Direction, Tensor]:
    """Gondzio's correctors: aim further, and pull back the products that stray there."""
    way, reach = _direction(newton, iterate, signs, f, target)
    short = reach < _WELL_CENTRED
    for _ in range(0 if newton.matrix.iterative else _CORRECTIONS):
        if not short.any():
            break
        bold = (1.5 * reach + 0.2).clamp(max=1)
        products = (iterate.gaps + bold * way.gaps) * (iterate.duals + bold * way.duals)
        usual = mu * (1 - bold * (1 - kept))
        target = (
            target
            + (products.clamp(usual / 10, 10 * usual) - products).clamp(min=-10 * usual) / bold
        )
        other, further = _direction(newton, iterate, signs, f, target)
        better = short & (further > 1.02 * reach)
        way = _Direction(
            *(torch.where(better, new, old) for new, old in zip(other, way, strict=True))
        )
        reach = torch.where(better, further, reach)
        short = better & (reach < _WELL_CENTRED)
    return way, reach


def _search(
    system: System,
    newton: Scaled,
    iterate: Iterate,
    way: _Direction,
    length: Tensor,
    f: Tensor,
    terms: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Shorten the step until the linear model holds. Gives its length, the point and its residual.

    The model's miss is weighed against the residual and, as Deuflhard does, against the step.
    """
    z, gaps, duals, rows, columns, _ = iterate
    signs = sides(system)[0]
    residual, slope = _norm(f - (signs * duals).sum(0)), rows * newton.matrix.times(columns * way.z)
    allowed = 0.5 * residual + mean_product(signs, gaps, duals).sqrt()
    for _ in range(_CUTS):
        new = (z + length * columns * way.z).clamp(system.lower, system.upper)
        reached = rows * system.value(new)
        miss = reached - f - length * slope
        missed = _norm(miss).nan_to_num(torch.inf, torch.inf)
        left = _norm(reached - (signs * (duals + length * way.duals)).sum(0))
        fine = missed <= length * allowed + 100 * system.eps * _norm(terms)
        fine = fine | (left <= (1 - 0.1 * length) * residual) | (length == 0)
        if not fine.all() and not newton.matrix.iterative:
            fine = fine | (_norm(newton.solve(miss, 0)) <= 0.5 * length * _norm(way.z))
        if fine.all():
            break
        cut = (length * allowed / missed).sqrt().clamp(0.1, 0.5)
        length = torch.where(fine, length, length * cut)
    return length * fine, torch.where(fine, new, z), torch.where(fine, left, residual)


def _held(iterate: Iterate, ahead: _Direction, signs: Tensor, moves: Tensor) -> Held:
    """Tapia's indicator: the gap is vanishing faster than its dual."""
    gaps, duals = iterate.gaps, iterate.duals
    low, high = (signs != 0) & (ahead.gaps / gaps < ratio(ahead.duals, duals))
    return Held(low & ~(high & (gaps[1] < gaps[0])) | ~moves, high & ~(low & (gaps[0] <= gaps[1])))
