"""Tells a map that is zero from one that has only faded to zero, as exp(−x) does at 800."""

import torch
from torch import Tensor

from .._linear.gauge import peak
from .arithmetic import Local

_MOST_HALVINGS = 120


def faded(local: Local) -> tuple[Tensor, Tensor]:
    """The runs in which that is so, and a point from which the tail was entered.

    Where a true zero ends, the map rises from nothing, or jumps. Where a tail ends, it steps to
    the least number that the arithmetic has, and stays there for a while.
    """
    system, z, value, matrix, _ = local
    flat, problem = system.flat, system.flat.problem
    silent = (value == 0) & (matrix.magnitudes(z.abs()) == 0) & (system.upper > system.lower)
    silent, x = silent & flat.unknowns.is_decision, flat.point(z)
    found, escape = torch.zeros_like(silent[:, :1]), x
    if not silent.any():
        return found, escape
    for target in (torch.zeros_like(x), problem.start, -1e3 * x):
        end = problem.space.project(torch.where(silent[:, : x.shape[-1]], target, x))
        if not torch.equal(end, x):
            fades = _fades(local, torch.cat([end.to(z), z[:, x.shape[-1] :]], -1), silent) & ~found
            found, escape = found | fades, torch.where(fades, end, escape)
    return found, escape


def _fades(local: Local, end: Tensor, silent: Tensor) -> Tensor:
    system, z = local[:2]

    def pull(point: Tensor) -> Tensor:
        value = system.value(point).nan_to_num(0.0)
        # A bound is the solution if the tail pushes towards it.
        held = ((z <= system.lower) & (value > 0)) | ((z >= system.upper) & (value < 0))
        return torch.where(silent & ~held, value.abs(), 0.0)

    fine, inner, outer = system.eps**0.6, z, end
    silent = silent & (pull(z.lerp(end, fine)) == 0)
    largest = edge = peak(pull(outer)) if silent.any() else 0 * z[:, :1]
    for _ in range(_MOST_HALVINGS):
        wide = (largest > 0) & (peak(outer - inner) > fine * peak(outer * (end != z)))
        if not wide.any():
            break
        middle = (inner + outer) / 2
        seen = peak(pull(middle)) * wide
        inner, outer = (
            torch.where(wide & (seen == 0), middle, inner),
            torch.where(seen > 0, middle, outer),
        )
        edge, largest = torch.where(seen > 0, seen, edge), torch.maximum(largest, seen)
    faint = (edge > 0) & (edge < 1e3 * system.eps * largest)
    return faint & (peak(pull(inner.lerp(outer, 17))) < 4 * edge) if faint.any() else faint
