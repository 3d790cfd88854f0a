"""The first interior iterate: off the bounds, in equilibrated units, and near the central path."""

import torch
from torch import Tensor

from ..._linear.matrix import Matrix, equilibrate
from ..._linear.system import System
from ..._mcp.bounds import Bounds
from ..._runtime.vectors import finite, inf_norm, norm, positive_or, ratio
from .directions import Iterate
from .settings import START


def _inside(system: System, z: Tensor, margin: Tensor) -> Tensor:
    margin = torch.minimum(margin, (system.upper - system.lower) / 2)
    return z.clamp(system.lower + margin, system.upper - margin)


def first_point(system: System, z: Tensor) -> Tensor:
    """Off the bounds, but no farther from the decisions of `z` than leaves the map defined."""
    mcp = system.mcp
    z = mcp.embed(mcp.point(z) if mcp.domains.opaque else z[:, : mcp.layout.size], central=True)
    found = z
    pending = torch.ones_like(z[:, :1], dtype=torch.bool)
    for share in START.margin_shares:
        found = torch.where(pending, _off_the_bounds(system, z, share), found)
        pending = ~inf_norm(system.value(found)).isfinite()
        if not pending.any():
            break
    return found


def _off_the_bounds(system: System, z: Tensor, share: float) -> Tensor:
    """Near z, and within the sets' rows too where they leave room for that."""
    unknowns = system.unknowns
    domains = system.mcp.domains
    margin = positive_or(START.margin * unknowns.members.inf_norm(z), 1.0)
    margin = margin.minimum((system.upper - system.lower) / 4)
    margin = torch.where(unknowns.is_decision | unknowns.is_variable, share * margin, margin)
    z = _inside(system, z, margin)
    if not domains.with_rows or domains.opaque or system.is_affine:
        return z
    total = torch.zeros_like(z)
    for _ in range(START.projections):
        z = system.mcp.within_rows(_inside(system, z, margin))
        total += z
    z = total / START.projections
    return torch.where(system.inactive(z), z, _inside(system, z, margin / 100))


def begin(system: System, z: Tensor, *, balanced: bool = False) -> Iterate:
    """From a point off the bounds, go as far inside as the solution seems to be away.

    As in Mehrotra's (1992) start, one solve with a unit barrier gives a move, and the length of
    that becomes the margin to the bounds. A share of both is taken at which the linear model holds.
    """
    value, matrix = system.linearize(z)
    rows, columns = _units(system, z, value, matrix)
    if balanced:
        rows, columns = _balanced(system, rows, columns, value)
    f = finite(rows * value)
    # A row that a near bound can hold, such as a very slack constraint's, says nothing of sizes.
    room = torch.where(f > 0, z - system.lower, system.upper - z) / columns
    # So `felt` is the largest scaled |F| that no bound would soon take over.
    felt = inf_norm(torch.minimum(f.abs(), room).nan_to_num(0.0))
    f = torch.where(room < f.abs(), f.clamp(-START.outlier * felt, START.outlier * felt), f)

    barrier = system.bounds.present.any(0).to(z).expand_as(z) + START.shift
    move = finite(-columns * matrix.factor(rows, columns, barrier).solve(f, accuracy=START.shift))
    reach = inf_norm(ratio(move, columns))
    pending = torch.ones_like(felt, dtype=torch.bool)
    for share in START.move_shares:
        trial = _inside(system, z + share * move, share * reach * columns)
        trial = torch.where(system.inactive(trial), trial, z)
        found = system.value(trial)
        taken = pending & _model_holds(rows, found - value, matrix.times(trial - z))
        z = torch.where(taken, trial, z)
        value = torch.where(taken, found, value)
        pending = pending & ~taken
        if not pending.any():
            break
    return _centred(system, z, value, rows, columns, felt)


def _model_holds(rows: Tensor, change: Tensor, promised: Tensor) -> Tensor:
    return norm(rows * (change - promised)) <= START.linear_miss * norm(rows * promised)


def _units(system: System, z: Tensor, value: Tensor, matrix: Matrix) -> tuple[Tensor, Tensor]:
    ones = system.bounds.movable * torch.ones_like(z)
    rows, columns = equilibrate(matrix, *system.mcp.first_units(ones))
    # Only its bounds stop an unknown whose row is empty, so its own pull is its unit.
    is_empty = (matrix.magnitudes(columns) == 0) & (value != 0)
    return torch.where(is_empty, ones / value.abs(), rows), columns


def _balanced(
    system: System, rows: Tensor, columns: Tensor, value: Tensor
) -> tuple[Tensor, Tensor]:
    """Units in which the primal and the dual rows of F are alike in their geometric mean.

    Those of the primal unknowns are multiplied by one factor, and those of the dual ones divided by
    it. That leaves the matrix of a linear program as it is, so equilibration cannot settle it.
    """
    is_dual = system.unknowns.is_dual
    logarithms = (rows * value).abs().log().nan_to_num(torch.nan, torch.nan, torch.nan)
    of_dual = logarithms.where(is_dual, torch.nan).nanmean(-1, keepdim=True)
    of_primal = logarithms.where(~is_dual, torch.nan).nanmean(-1, keepdim=True)
    factor = finite((of_dual - of_primal) / 2).exp()
    factors = torch.where(is_dual, 1 / factor, factor)
    return rows * factors, columns * factors


def _even_duals(bounds: Bounds, product: Tensor, force: Tensor, gaps: Tensor) -> Tensor:
    """Duals that make this product with their gaps, but push by no more than `force` on balance."""
    duals = bounds.present * product / gaps
    return torch.minimum(duals, force + (duals.amin(0) if len(duals) > 1 else 0))


def _centred(
    system: System, z: Tensor, value: Tensor, rows: Tensor, columns: Tensor, felt: Tensor
) -> Iterate:
    """Duals s = min(force·usual_gap/gap, force), so that no product is far above the others.

    `force` is the largest scaled |F|, and `usual_gap` the largest distance to a nearest bound,
    both without what stands for infinity. A constraint that is slack by far more than `force` gets
    that slack as its dual, and its multiplier shrinks so that the product stays.
    """
    bounds = system.bounds
    is_bound = bounds.present
    gaps = torch.where(is_bound, bounds.gaps(z) / columns, 1.0)
    push = bounds.signs * rows * value
    nearest = torch.where(is_bound, gaps, torch.inf).amin(0).nan_to_num(0.0, 0.0)
    extent = inf_norm(ratio(z * bounds.movable, columns))
    usual_gap = inf_norm(nearest.clamp(max=START.outlier * extent + felt))
    most_force = START.outlier * torch.maximum(felt, usual_gap)
    force = positive_or(inf_norm(torch.minimum((rows * value).abs(), most_force)), usual_gap)
    duals = torch.where(is_bound, _even_duals(bounds, force * usual_gap, force, gaps), 0.0)

    is_slack = (push > START.slack * force) & (gaps <= usual_gap) & ~system.unknowns.is_decision
    move = torch.where(is_slack, bounds.signs * gaps * (force / push - 1), 0.0).sum(0)
    gaps = torch.where(is_slack, gaps * force / push, gaps + bounds.signs * move)
    for side, end in enumerate(bounds.ends):
        z = torch.where(is_slack[side], end + bounds.signs[side] * columns * gaps[side], z)
    return Iterate(
        z, gaps, torch.where(is_slack, push, duals), rows, columns, torch.zeros_like(felt)
    )


def further_inside(system: System, iterate: Iterate, runs: Tensor) -> Iterate:
    """Short steps show that the solution is farther away than the bounds are."""
    bounds = system.bounds
    z, gaps, duals, rows, columns, _ = iterate
    nearest = torch.where(bounds.present, gaps, torch.inf).amin(0)
    median = nearest.masked_fill(nearest.isinf(), torch.nan).nanmedian(-1, True).values
    margin = START.retreat * median
    trial = _inside(system, z, margin.nan_to_num(0.0) * columns)
    value, matrix = system.linearize(z)
    is_linear = _model_holds(rows, system.value(trial) - value, matrix.times(trial - z))
    moved = torch.where(runs & is_linear, trial, z)

    product = START.retreat**2 * bounds.mean_product(gaps, duals)
    gaps = gaps + bounds.signs * ratio(moved - z, columns)
    even = _even_duals(bounds, product, START.retreat * product / margin, gaps).nan_to_num(0.0)
    duals = torch.where(runs & bounds.present, torch.maximum(duals, even), duals)
    return iterate._replace(z=moved, gaps=gaps, duals=duals)
