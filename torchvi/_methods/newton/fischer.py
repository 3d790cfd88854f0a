"""Levenberg and Marquardt's method on the Fischer–Burmeister residual.

φ(a, b) = a + b − √(a² + b²) is zero exactly where a ≥ 0, b ≥ 0 and a·b = 0. So the MCP is

    φ(z − lower, −φ(upper − z, −F)) = 0.

The method lowers the squares of that whatever the map, so it serves where that is not monotone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linear.matrix import Matrix, equilibrate
from ..._linear.system import System
from ..._runtime.vectors import finite, inf_norm, norm
from .settings import LEAST_SQUARES


class Fit(NamedTuple):
    z: Tensor  # may lie outside the bounds, where the map goes on linearly
    rows: Tensor
    columns: Tensor
    damping: Tensor
    misfit: Tensor  # the residual's norm


def begin(system: System, z: Tensor) -> Fit:
    ones = torch.ones_like(z)
    rows, columns = equilibrate(system.linearize(z)[1], ones, ones)
    return Fit(z, rows, columns, ones[:, :1] * LEAST_SQUARES.first_damping, ones[:, :1] * torch.inf)


def _phi(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """φ, which is b if a is infinite, and its two slopes."""
    is_finite = a.isfinite()
    a = torch.where(is_finite, a, 0.0)
    root = torch.hypot(a, b).clamp(min=torch.finfo(a.dtype).tiny)
    # The first form does not cancel.
    value = torch.where(a + b > 0, 2 * a * b / (a + b + root), a + b - root)
    return torch.where(is_finite, value, b), is_finite * (1 - a / root), 1 - is_finite * b / root


def _residual(system: System, fit: Fit, z: Tensor, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With its slopes in z and in the map, both scaled."""
    inner, by_room, by_map = _phi((system.upper - z) / fit.columns, -fit.rows * value)
    outer, by_gap, by_inner = _phi((z - system.lower) / fit.columns, -inner)
    return outer, by_gap + by_inner * by_room, by_inner * by_map


def linearized(system: System, fit: Fit) -> tuple[Tensor, Tensor, Matrix]:
    """At the point of `fit`: φ, its scaled Jacobian H as Hᵀ, and the Jacobian of the map."""
    z, rows, columns, _, _ = fit
    inside = system.clamp(z)
    value, matrix = system.linearize(inside)
    residual, by_z, by_map = _residual(system, fit, z, value + matrix.times(z - inside))
    identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    transposed = (by_map * rows * matrix.times(identity[:, None] * columns)).transpose(0, 1)
    return residual, transposed + torch.diag_embed(by_z), matrix


def step(system: System, fit: Fit, working: Tensor) -> Fit:
    """Solve (HᵀH + damping)·Δ = −Hᵀφ, with more damping until the misfit falls."""
    z, rows, columns, damping, _ = fit
    residual, transposed, matrix = linearized(system, fit)
    identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    normal = transposed @ transposed.mT
    slope = transposed @ residual[..., None]
    misfit = norm(residual)
    reached = z
    for _ in range(LEAST_SQUARES.tries):
        move = torch.linalg.solve_ex(normal + damping[..., None] * identity, slope).result[..., 0]
        trial = z - columns * finite(move)
        inside = system.clamp(trial)
        value = system.value(inside) + matrix.times(trial - inside)
        left = norm(_residual(system, fit, trial, value)[0])
        is_better = working & (inf_norm(left) < misfit)
        reached = torch.where(is_better, trial, reached)
        misfit = torch.where(is_better, left, misfit)
        working = working & ~is_better
        damping = torch.where(is_better, damping / LEAST_SQUARES.damping_factor, damping)
        damping = torch.where(working, damping * LEAST_SQUARES.damping_factor, damping)
        if not working.any():
            break
    return Fit(reached, rows, columns, damping, misfit)
