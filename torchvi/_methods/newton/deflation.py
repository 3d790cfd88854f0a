"""Many solutions of a small MCP, by deflation (Farrell, Croci and Surowiec, 2020).

Newton's method solves the Fischer–Burmeister residual φ from all the starts at once. Then it starts
again on m·φ, where m = Π_k (1 + 1/‖x − x_k‖²) has a pole at each solution x_k that is known. That
keeps the steps from those, and leaves every other root. Newton's step on m·φ is that on φ, times

    1 / (1 − ∇log m · step).
"""

import torch
from torch import Tensor

from ..._linear.system import System
from ..._runtime.vectors import finite, inf_norm, positive_or
from . import fischer
from .active_set import polish
from .settings import DEFLATION


def solutions(system: System, starts: Tensor) -> Tensor:
    """The unknowns of distinct ones, (count, size). They are stationary, and nothing more."""
    cut = system.unknowns.decisions
    sizes = positive_or(system.unknowns.members.inf_norm(starts)[:, :cut].median(0).values, 1.0)
    known = starts[:0]
    for _ in range(DEFLATION.rounds):
        before = len(known)
        z, has_arrived = _newton(system, starts, known[:, :cut], sizes)
        found = polish(system, z, has_arrived)
        for each in found.z[found.is_close(system)[:, 0]]:
            if (inf_norm((known - each)[:, :cut] / sizes) > DEFLATION.distinct).all():
                known = torch.cat([known, each[None]])
        if len(known) == before or len(known) >= len(starts):
            break
    return known


def _newton(system: System, z: Tensor, known: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The last points, and the runs that have come to a root."""
    cut = known.shape[-1]
    fit = fischer.begin(system, z)
    identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    has_arrived = torch.zeros_like(z[:, :1], dtype=torch.bool)
    for _ in range(DEFLATION.steps):
        residual, transposed, _ = fischer.linearized(system, fit._replace(z=z))
        normal = transposed @ transposed.mT + DEFLATION.damping * identity
        slope = transposed @ residual[..., None]
        step = -fit.columns * finite(torch.linalg.solve_ex(normal, slope).result[..., 0])
        scale = inf_norm(z / fit.columns).maximum(inf_norm(sizes / fit.columns[:, :cut]))
        has_arrived = has_arrived | (inf_norm(residual) <= DEFLATION.near * scale)
        if has_arrived.all():
            break

        offsets = (z[:, None, :cut] - known) / sizes
        squares = offsets.square().sum(-1, keepdim=True)
        of_logarithm = (-2 * offsets / (squares * (1 + squares))).sum(1)
        along = (of_logarithm * step[:, :cut] / sizes).sum(-1, keepdim=True)
        step = finite(step / (1 - along))
        length = inf_norm(step[:, :cut] / sizes.maximum(z[:, :cut].abs()))
        step = step / (length / DEFLATION.longest).clamp(min=1)
        z = torch.where(has_arrived, z, system.clamp(z + step))
    return z, has_arrived
