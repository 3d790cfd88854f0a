"""Directions in which a player's cost bends downwards, while it keeps to what binds it."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from .._linear.gauge import loose
from .._linear.system import System
from .._problem import jacobian
from .._problem.blocks import movers
from .._problem.derivative import Derivative
from .arithmetic import Local

# A larger member is judged by its moves alone.
_LARGEST, _ENTRIES = 2048, 2**26
_MOST_EXAMINED = 32
# A member with recourse is examined as one up to this size.
_WHOLE = 128
# Blocks that outnumber their size by this factor are found as sparse, and filled in batches.
_MANY, _AT_ONCE = 4, 2**22
# Gradients of constraints count as dependent below this singular value.
_DEPENDENT = 1e-7


def saddles(local: Local) -> tuple[Tensor, Tensor]:
    """The runs with a direction of negative curvature, and that direction."""
    system, z, _, _, scale = local
    flat, free = system.flat, loose(system, z)
    found, way = torch.zeros_like(free[:, :1]), torch.zeros_like(z)
    if flat.unknowns.opaque:
        return found, way
    examined_in: dict[int, int] = {}
    derivative, slack = flat.derivative(z), system.eps**0.5
    # Entries that are only rounding must not count, so the row's other terms are in its scale.
    others = (scale.excuse / flat.unknowns.members.peak(scale.sizes)).nan_to_num(0.0, 0.0)
    for block, own in _hessians(system, derivative):
        units = (own.abs().sum(-1) + others[:, block]).rsqrt().nan_to_num(0.0, 0.0) * free[:, block]
        own.mul_(units[..., None]).mul_(units[..., None, :]).diagonal(dim1=-2, dim2=-1).add_(slack)
        for run, member in torch.linalg.cholesky_ex(own).info.nonzero().tolist():
            if found[run] or (examined := examined_in.get(run, 0)) >= _MOST_EXAMINED:
                continue
            unit, positions, examined_in[run] = (
                units[run, member].cpu(),
                block[member],
                examined + 1,
            )
            basis = _null_space(_binding(local, derivative, run, positions) * unit)
            hessian = basis.T @ own[run, member].cpu() @ basis
            slopes, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
            if len(slopes) and slopes[0] < 0:
                found[run], way[run, positions] = True, (unit * (basis @ axes[:, 0])).to(z)
    return found, way


def _hessians(system: System, derivative: Derivative) -> Iterator[tuple[Tensor, Tensor]]:
    """Positions (blocks, k) with their entries (runs, blocks, k, k). Convex ones may be missing."""
    flat, runs, few, many = system.flat, len(derivative.value), [], defaultdict(list)
    for whole, *parts in movers(flat.problem):
        # A member that is too large has its first stage and each scenario's recourse examined.
        for block in [whole] if whole.shape[1] <= (_WHOLE if parts else _LARGEST) else parts:
            count, size = block.shape
            if block is whole and count <= _MANY * size:
                few += [block] * (runs * count * size**2 <= _ENTRIES)
            elif 0 < size <= _LARGEST:
                many[size, block is whole or block is parts[0]].append(block)
    for blocks in many.values():
        yield from _not_dominant(system, derivative, torch.cat(blocks))
    yield from zip(few, jacobian.own_blocks(derivative, few, flat.products_at_once), strict=True)


def _not_dominant(
    system: System, derivative: Derivative, block: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """A block whose diagonal dominates is convex."""
    (count, size), runs, probe = (
        block.shape,
        len(derivative.value),
        system.random(1, "hessians")[0] + 2,
    )
    moves = jacobian.OwnMoves(derivative, block)
    pattern, values = moves.entries(None, probe, system.flat.products_at_once, system.eps)
    margins = values.where((pattern.row == pattern.column)[:, None], -values.abs())
    margins = values.new_zeros(size, runs * count).index_add_(0, pattern.row, margins)
    doubtful = (margins < 0).any(0).view(runs, count).any(0).nonzero()[:, 0]
    for some in doubtful.split(max(1, _AT_ONCE // (runs * size**2))) if len(doubtful) else ():
        dense = values.new_zeros(runs, len(some), size, size)
        dense[..., pattern.row, pattern.column] = values.view(-1, runs, count)[..., some].permute(
            1, 2, 0
        )
        yield block[some], dense


def across_concave_kinks(local: Local) -> list[Tensor]:
    """Directions that cross a kink which points upwards, and no other.

    Lifting admits such a point as stationary. Only the cost can say whether it is a solution, as
    a convex kink may lie at the same place.
    """
    system, z, _, matrix, _ = local
    unknowns, free = system.flat.unknowns, loose(system, z)
    tied = unknowns.is_weight & (z > system.eps**0.5) & (z < 1 - system.eps**0.5)
    paired = matrix.paired((free & unknowns.is_decision).to(z)) if tied.any() else None
    if paired is None or not (concave := (tied & (paired > 0)).nonzero()[:_MOST_EXAMINED].tolist()):
        return []
    derivative, labels, ways = system.flat.derivative(z), unknowns.members.labels, []
    for run, weight in concave:
        seed = torch.zeros_like(z)
        seed[run, weight] = 1
        pushed = (matrix.times(seed) * free * unknowns.is_decision)[run]
        positions = ((labels == labels[pushed.abs().argmax()]) & free[run]).nonzero()[:, 0]
        across, rows = pushed[positions].cpu(), _binding(local, derivative, run, positions)
        parallel = (rows @ across).abs() >= (1 - _DEPENDENT) * rows.norm(dim=1) * across.norm()
        basis = _null_space(rows[~parallel])
        seed[run, weight], seed[run, positions] = 0, (basis @ (basis.T @ across)).to(z)
        ways.append(seed)
    return ways


def _binding(local: Local, derivative: Derivative, run: int, positions: Tensor) -> Tensor:
    """The gradients, in the decisions at `positions`, of the rows and kinks that may be active."""
    system, z, value, _, scale = local
    active = loose(system, z) | (value.abs() <= system.eps**0.5 * scale.excuse)
    active = (active[run] & ~system.flat.unknowns.is_decision).nonzero()[:, 0]
    rows = jacobian.rows(derivative, positions, system.flat.products_at_once)
    return torch.cat([batch[:, run, active] for batch in rows]).T.cpu()


def _null_space(rows: Tensor) -> Tensor:
    rows = rows[rows.any(1)]
    _, values, axes = torch.linalg.svd(
        rows / rows.norm(dim=1, keepdim=True), full_matrices=len(rows) < rows.shape[1]
    )
    return axes[int((values > _DEPENDENT).sum()) :].T
