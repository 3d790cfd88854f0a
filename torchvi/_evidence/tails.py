"""Tells a map that is zero from one that has only faded to zero, as exp(−x) does at 800."""

import torch
from torch import Tensor

from .._linear.gauge import peak
from .arithmetic import Local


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
            way = torch.nn.functional.pad((end - x).to(z), (0, flat.size - x.shape[-1]))
            fades = _fades(local, way, silent) & ~found
            found, escape = found | fades, torch.where(fades, end, escape)
    return found, escape


def _fades(local: Local, way: Tensor, silent: Tensor) -> Tensor:
    system, z = local[:2]

    def pull(share: Tensor) -> Tensor:
        value = system.value(z + share * way).nan_to_num(0.0)
        # A bound is the solution if the tail pushes towards it.
        held = ((z <= system.lower) & (value > 0)) | ((z >= system.upper) & (value < 0))
        return torch.where(silent & ~held, value.abs(), 0.0)

    halvings = 32 if system.eps < 1e-10 else 16
    inner, outer = torch.zeros_like(z[:, :1]), torch.ones_like(z[:, :1])
    silent = silent & (pull(outer / 2**halvings) == 0)
    largest = edge = peak(pull(outer)) if silent.any() else inner
    if not largest.any():
        return largest > 0
    for _ in range(halvings):
        middle = (inner + outer) / 2
        seen = peak(pull(middle))
        inner, outer = torch.where(seen > 0, inner, middle), torch.where(seen > 0, middle, outer)
        edge, largest = torch.where(seen > 0, seen, edge), torch.maximum(largest, seen)
    beyond = peak(pull(outer + 16 * (outer - inner)))
    return (edge > 0) & (edge < 1e3 * system.eps * largest) & (beyond < 4 * edge)
