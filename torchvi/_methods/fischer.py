"""Levenberg and Marquardt's method on the Fischer–Burmeister residual.

It lowers a sum of squares whatever the map, so it serves where that is not monotone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import peak
from .._linear.matrix import equilibrate
from .._linear.system import System

_FIRST_DAMPING, _TRIES = 1e-2, 12


class Fit(NamedTuple):
    z: Tensor  # may lie outside the bounds, where the map goes on linearly
    rows: Tensor
    columns: Tensor
    damping: Tensor
    misfit: Tensor  # the residual's norm


def begin(system: System, z: Tensor) -> Fit:
    ones = torch.ones_like(z)
    rows, columns = equilibrate(system.linearize(z)[1], ones, ones)
    return Fit(z, rows, columns, ones[:, :1] * _FIRST_DAMPING, ones[:, :1] * torch.inf)


def _phi(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """a + b − √(a² + b²), which is b if a is infinite, and its two slopes."""
    finite = a.isfinite()
    a = torch.where(finite, a, 0.0)
    root = torch.hypot(a, b).clamp(min=torch.finfo(a.dtype).tiny)
    value = torch.where(a + b > 0, 2 * a * b / (a + b + root), a + b - root)
    return torch.where(finite, value, b), finite * (1 - a / root), 1 - finite * b / root


def _residual(system: System, fit: Fit, z: Tensor, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With its slopes in z and in the map, both scaled."""
    inner, by_room, by_map = _phi((system.upper - z) / fit.columns, -fit.rows * value)
    outer, by_gap, by_inner = _phi((z - system.lower) / fit.columns, -inner)
    return outer, by_gap + by_inner * by_room, by_inner * by_map


def step(system: System, fit: Fit, working: Tensor) -> Fit:
    z, rows, columns, damping, _ = fit
    inside = z.clamp(system.lower, system.upper)
    value, matrix = system.linearize(inside)
    residual, by_z, by_map = _residual(system, fit, z, value + matrix.times(z - inside))
    identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    transposed = (by_map * rows * matrix.times(identity[:, None] * columns)).transpose(0, 1)
    transposed = transposed + torch.diag_embed(by_z)
    normal, slope = transposed @ transposed.mT, transposed @ residual[..., None]
    misfit = residual.norm(dim=-1, keepdim=True)
    reached = z
    for _ in range(_TRIES):
        move = torch.linalg.solve_ex(normal + damping[..., None] * identity, slope).result[..., 0]
        trial = z - columns * move.nan_to_num(0.0, 0.0, 0.0)
        inside = trial.clamp(system.lower, system.upper)
        value = system.value(inside) + matrix.times(trial - inside)
        left = _residual(system, fit, trial, value)[0].norm(dim=-1, keepdim=True)
        better = working & (peak(left) < misfit)
        reached, misfit = torch.where(better, trial, reached), torch.where(better, left, misfit)
        damping = torch.where(better, damping / 8, torch.where(working, damping * 8, damping))
        if not (working := working & ~better).any():
            break
    return Fit(reached, rows, columns, damping, misfit)
