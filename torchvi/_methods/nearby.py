"""Solutions of the problem's linear model near a given point."""

import torch
from torch import Tensor

from .._linear.gauge import gauge, rounding
from .._linear.system import Linear, Proximal, System
from .polish import Polished, polish
from .rungs import climb


def newton_point(system: System, z: Tensor, working: Tensor) -> Polished:
    """The solution of the model at `z`, bounds included."""
    model = Linear(system, z)
    costly = system.form == "products"
    found = polish(model, z, working, most=3 if costly else 12)
    working = working & (found.unmet > rounding(system) ** 0.5)
    if costly or system.flat.unknowns.opaque or not working.any():
        return found
    return found.or_better(climb(model, z, working))


def completed(system: System, z: Tensor, working: Tensor) -> Tensor:
    """`z` with the multipliers and weights that suit its decisions, if those are near a solution.

    They are those of one proximal step, which stays near among many solutions.
    """
    unknowns = system.flat.unknowns
    if unknowns.opaque:
        # Robinson's unknown is the point before its projection.
        return z - (system.flat.gamma * system.value(z)).nan_to_num(0.0, 0.0, 0.0) * working
    if system.flat.size == unknowns.decisions:
        return z
    model = Linear(system, z)
    value, matrix = model.linearize(z)
    scale = gauge(model, z, value, matrix)
    sizes = unknowns.members.peak(torch.maximum(scale.sizes, scale.natural))
    sizes = torch.where(sizes > 0, sizes, 1.0)
    force = unknowns.members.peak(matrix.magnitudes(sizes) + value.abs()).nan_to_num(0.0, 0.0)
    pull = torch.where(force > 0, force, 1.0) / sizes * unknowns.is_decision
    found = climb(Proximal(model, z, pull), z, working).z
    return torch.where(working & ~unknowns.is_decision, found, z)
