"""Second-order conditions: directions of negative curvature within the active constraints."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linear.system import Local, System
from .._mcp.derivative import Derivative, jacobian_rows, own_blocks
from .._methods.newton.concave import concave_weights
from .._responses.deviations import positions_of
from .._runtime.clock import heed


@dataclass(frozen=True)
class SaddleSettings:
    # A larger member is judged by its moves alone, and so are members whose Hessians would hold
    # more than so many numbers.
    largest: int = 2048
    numbers: int = 2**26
    # A member with recourse is examined as one up to this size. Beyond it, its first stage and
    # each scenario's recourse are.
    whole: int = 128
    # The members, and the kinks, that are examined in each run.
    most_examined: int = 32
    # A bound pushes with no force if that is within this multiple of the rounding tolerance.
    idle: float = 100.0
    # The faces of a member's critical cone that are tried.
    most_faces: int = 16
    # Gradients of constraints count as dependent below this singular value.
    dependent: float = 1e-7


SETTINGS = SaddleSettings()


def saddles(local: Local, names: list[str]) -> tuple[Tensor, Tensor]:
    """The runs in which one of these players has a direction d of negative curvature, and d.

    That is d·H·d < 0 for the Hessian H of its Lagrangian, with d in the critical cone: it keeps to
    what binds with a force, and may leave what binds without one.
    """
    system, z, _, _, scaling = local
    found = torch.zeros_like(z[:, :1], dtype=torch.bool)
    way = torch.zeros_like(z)
    if not names:
        return found, way
    is_weak = _weakly_active(local)
    may_move = (system.inactive(z) | is_weak) & _is_clear_of_projections(local)
    derivative = system.derivative(z)
    examined: Counter[int] = Counter()
    # Entries that are only rounding must not count, so the row's other terms are in its scale.
    member_sizes = system.unknowns.members.inf_norm(scaling.sizes)
    others = (scaling.tolerance_scale / member_sizes).nan_to_num(0.0, 0.0)
    for block, hessians in _hessians(system, derivative, names):
        row_sizes = hessians.abs().sum(-1) + others[:, block]
        units = row_sizes.rsqrt().nan_to_num(0.0, 0.0) * may_move[:, block]
        hessians.mul_(units[..., None]).mul_(units[..., None, :])
        hessians.diagonal(dim1=-2, dim2=-1).add_(system.eps**0.5)
        for run, member in torch.linalg.cholesky_ex(hessians).info.nonzero().tolist():
            if found[run] or examined[run] >= SETTINGS.most_examined:
                continue
            examined[run] += 1
            unit = units[run, member].cpu()
            kept, one_sided = _critical_cone(local, derivative, is_weak, run, block[member])
            down = _bending_down(hessians[run, member].cpu(), kept * unit, one_sided * unit)
            if down is not None:
                found[run] = True
                way[run, block[member]] = (unit * down).to(z)
    return found, way


def _weakly_active(local: Local) -> Tensor:
    """The unknowns on a bound that does not push. For a multiplier, its constraint is tight."""
    system, z, value, _, scaling = local
    is_idle = value.abs() <= SETTINGS.idle * system.rounding * scaling.tolerance_scale
    return ~system.inactive(z) & system.bounds.movable & is_idle


def _is_clear_of_projections(local: Local) -> Tensor:
    """False for the members on the edge of a set that is known by its projection alone."""
    system, z = local[:2]
    direction = system.random(1, "interior").expand(1, *z.shape)
    stopped = (system.moves(z, direction) - direction)[0]
    return system.unknowns.members.inf_norm(stopped) <= system.eps**0.5


def _critical_cone(
    local: Local, derivative: Derivative, is_weak: Tensor, run: int, positions: Tensor
) -> tuple[Tensor, Tensor]:
    """Rows E and G of the cone E·d = 0, G·d ≤ 0, for the decisions at `positions`."""
    system, z = local[:2]
    binding, gradients = _binding(local, derivative, run, positions)
    is_one_sided = (is_weak[run] & system.unknowns.is_multiplier)[binding].cpu()
    outwards = torch.where(z <= system.lower, -1.0, 1.0)[run] * is_weak[run]
    of_bounds = outwards[positions].cpu().to(gradients).diag()
    return gradients[~is_one_sided], torch.cat([gradients[is_one_sided], of_bounds])


def _bending_down(hessian: Tensor, kept: Tensor, one_sided: Tensor) -> Tensor | None:
    """A d with d·H·d < 0, kept·d = 0 and one_sided·d ≤ 0. The search is greedy, and can miss one.

    The direction of least curvature is tried both ways. What it breaks is then kept to exactly.
    """
    one_sided = one_sided[one_sided.any(1)]
    one_sided = one_sided / one_sided.norm(dim=1, keepdim=True)
    pending = [torch.zeros_like(one_sided[:, 0], dtype=torch.bool)]
    for _ in range(SETTINGS.most_faces):
        if not pending:
            break
        heed()
        is_tight = pending.pop()
        basis = _null_space(torch.cat([kept, one_sided[is_tight]]))
        reduced = basis.T @ hessian @ basis
        curvatures, axes = torch.linalg.eigh((reduced + reduced.T) / 2)
        if not len(curvatures) or curvatures[0] >= 0:
            continue
        for direction in (basis @ axes[:, 0], -basis @ axes[:, 0]):
            is_broken = ~is_tight & (one_sided @ direction > SETTINGS.dependent)
            if not is_broken.any():
                return direction  # type: ignore[no-any-return]
            pending.append(is_tight | is_broken)
    return None


def _hessians(
    system: System, derivative: Derivative, names: list[str]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Positions (blocks, k), with the Lagrangian's Hessians in them, (runs, blocks, k, k)."""
    first: list[Tensor] = []
    later: list[Tensor] = []
    for whole, before, within in positions_of(system.problem, names):
        if before is None or within is None or whole.shape[1] <= SETTINGS.whole:
            first.append(whole)
        else:
            first.append(before)
            later.append(within)
    runs = len(derivative.value)
    # A player's first stage and its recourse depend on each other, so they need products of their
    # own.
    for blocks in (first, later):
        small = [block for block in blocks if 0 < block.shape[1] <= SETTINGS.largest]
        small = [
            block for block in small if runs * block.numel() * block.shape[1] <= SETTINGS.numbers
        ]
        yield from zip(
            small, own_blocks(derivative, small, system.mcp.products_at_once), strict=True
        )


def across_concave_kinks(local: Local) -> list[Tensor]:
    """Directions that cross a kink which points upwards, and no other.

    Weights admit such a point as stationary. Only the cost can say whether it is a solution, as a
    convex kink may lie at the same place.
    """
    system, z, _, matrix, _ = local
    unknowns = system.unknowns
    is_tied = (z > system.eps**0.5) & (z < 1 - system.eps**0.5)
    moving = system.inactive(z) & unknowns.is_decision
    is_on_ridge = concave_weights(local, is_tied, moving)
    if not is_on_ridge.any():
        return []
    derivative = system.derivative(z)
    labels = unknowns.members.labels
    ways = []
    for run, weight in is_on_ridge.nonzero()[: SETTINGS.most_examined].tolist():
        way = torch.zeros_like(z)
        way[run, weight] = 1
        pushed = (matrix.times(way) * moving)[run]
        positions = ((labels == labels[pushed.abs().argmax()]) & moving[run]).nonzero()[:, 0]
        across = pushed[positions].cpu()
        _, rows = _binding(local, derivative, run, positions)
        lengths = rows.norm(dim=1) * across.norm()
        is_parallel = (rows @ across).abs() >= (1 - SETTINGS.dependent) * lengths
        basis = _null_space(rows[~is_parallel])
        way[run, weight] = 0
        way[run, positions] = (basis @ (basis.T @ across)).to(z)
        ways.append(way)
    return ways


def _binding(
    local: Local, derivative: Derivative, run: int, positions: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows and kinks that may be active, and their gradients in `positions`."""
    system, z, value, _, scaling = local
    may_bind = system.inactive(z) | (value.abs() <= system.eps**0.5 * scaling.tolerance_scale)
    unknowns = system.unknowns
    binding = (may_bind[run] & ~unknowns.is_decision & ~unknowns.is_variable).nonzero()[:, 0]
    rows = jacobian_rows(derivative, positions, system.mcp.products_at_once)
    return binding, torch.cat([batch[:, run, binding] for batch in rows]).T.cpu()


def _null_space(rows: Tensor) -> Tensor:
    rows = rows[rows.any(1)]
    unit_rows = rows / rows.norm(dim=1, keepdim=True)
    _, values, axes = torch.linalg.svd(unit_rows, full_matrices=len(rows) < rows.shape[1])
    return axes[int((values > SETTINGS.dependent).sum()) :].T  # type: ignore[no-any-return]
