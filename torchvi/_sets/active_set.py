"""Projection onto {rows·x ≤ limits} by Goldfarb and Idnani's dual active-set method.

Each pivot adds the most violated row or drops a blocking one. The state holds the pseudo-inverse
of the active rows, which a pivot changes by rank one, so a batch needs no factorisation and no
branch. The rows have unit length.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.control_flow import is_tracing, repeat_while


class ActiveSet(NamedTuple):
    point: Tensor  # (..., n)
    duals: Tensor  # (..., m)
    inverse: Tensor  # (..., m, n), zero in the inactive rows
    active: Tensor  # (..., m)
    entering: Tensor  # (..., m), marks the row being added; none once the point is feasible
    pivots: Tensor


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _combine(weights: Tensor, matrix: Tensor) -> Tensor:
    return (weights[..., None] * matrix).sum(-2)


def _mark(index: Tensor, size: int) -> Tensor:
    return torch.arange(size, device=index.device) == index


def violations(point: Tensor, rows: Tensor, limits: Tensor) -> Tensor:
    """How far each row is exceeded beyond rounding."""
    size = point.abs().amax(-1, keepdim=True) + limits.abs()
    return _times(rows, point) - limits - 32 * torch.finfo(point.dtype).eps * size


def _most_violated(point: Tensor, active: Tensor, rows: Tensor, limits: Tensor) -> Tensor:
    excess = torch.where(active, 0.0, violations(point, rows, limits))
    worst, index = excess.max(-1, keepdim=True)
    return _mark(index, excess.shape[-1]) & (worst > 0)


def _pivot(*arguments: Tensor) -> tuple[Tensor, ...]:
    point, duals, inverse, active, entering, pivots, rows, limits = arguments
    info = torch.finfo(point.dtype)
    working = entering.any(-1, keepdim=True)
    normal = _combine(entering, rows)
    shares = _times(inverse, normal)
    # The second pass removes what rounding left of the active rows.
    shares = shares + _times(inverse, normal - _combine(shares, rows))
    direction = normal - _combine(shares, rows)
    squared = direction.square().sum(-1, keepdim=True)
    noise = 64 * info.eps * (1 + shares.abs().sum(-1, keepdim=True))
    independent = squared > noise.square()
    excess = (normal * point).sum(-1, keepdim=True) - torch.where(entering, limits, 0.0).sum(
        -1, keepdim=True
    )
    full = torch.where(independent, excess / squared, torch.inf)
    ratios = torch.where(active & (shares > noise), duals / shares, torch.inf)
    partial, blocker = ratios.min(-1, keepdim=True)
    adding = working & independent & (full <= partial)
    dropping = working & (partial < full)
    leaving = _mark(blocker, ratios.shape[-1]) & dropping
    length = torch.where(adding, full, torch.where(dropping, partial, 0.0))
    point = point - torch.where(independent, length, 0.0) * direction
    duals = torch.where(
        leaving, 0.0, (duals + length * (entering.to(shares) - shares)).clamp(min=0)
    )
    axis = torch.where(adding, direction, _combine(leaving, inverse))
    weights = torch.where(adding, shares - entering.to(shares), _times(inverse, axis))
    axis = axis / axis.square().sum(-1, keepdim=True).clamp(min=info.tiny)
    active = (active | (entering & adding)) & ~leaving
    inverse = (inverse - weights[..., None] * axis[..., None, :]) * active[..., None]
    point = _settle(point, inverse, active, rows, limits)
    # A row that can be neither added nor made room for repeats the active ones up to rounding.
    redundant = entering & ~adding & ~dropping
    active = active | redundant
    entering = torch.where(dropping, entering, _most_violated(point, active, rows, limits))
    active = active & ~(dropping & (inverse == 0).all(-1))
    return point, duals, inverse, active, entering & working, pivots + 1


def _settle(point: Tensor, inverse: Tensor, active: Tensor, rows: Tensor, limits: Tensor) -> Tensor:
    """Put the point back on the active rows, from which rounding moves it."""
    return point - _combine(torch.where(active, _times(rows, point) - limits, 0.0), inverse)


def solve(point: Tensor, duals: Tensor, rows: Tensor, limits: Tensor) -> ActiveSet:
    """Finish from a projection onto mutually orthogonal rows, whose multipliers are `duals`."""
    active = duals > 0
    start = ActiveSet(
        point,
        duals,
        rows * active[..., None],
        active,
        _most_violated(point, active, rows, limits),
        torch.zeros((), dtype=torch.long, device=point.device),
    )
    most = 20 * sum(rows.shape[-2:])

    def unfinished(*state: Tensor) -> Tensor:
        return state[4].any() & (state[5] < most)

    if point.is_meta:
        return ActiveSet(*_pivot(*start, rows, limits))
    if not point.is_cpu and is_tracing():
        raise NotImplementedError("a Polyhedron reads the device, which a replayed graph cannot")
    return ActiveSet(*repeat_while(unfinished, _pivot, start, (rows, limits)))


def along_face(direction: Tensor, state: ActiveSet, rows: Tensor) -> Tensor:
    return direction - _combine(_times(state.inverse, direction), rows)
