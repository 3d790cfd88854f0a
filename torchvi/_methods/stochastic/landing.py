"""The last move of a run with constraints over data: onto those that bind, on all the items.

The noise of the last batches leaves a binding constraint a little to either side of its limit. With
v for those rows on all the data, each in units of its slope, Polyak's step removes that:

    x ← Π(x − ‖v‖²/‖d‖²·d),   d = ∇‖v‖²/2.

A row that is further off than a batch's noise shows that training has not arrived, and is left so.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._noise.draws import Draws, length
from ..._runtime.clock import heed
from ..._sampled.problem import Problem
from ..._sampled.violations import all_items


@dataclass(frozen=True)
class LandingSettings:
    steps: int = 4
    # A row has landed within this share of its noise.
    close: float = 0.005
    # The run must have drawn the data so many times over, or these passes would outweigh it.
    least_epochs: int = 4


SETTINGS = LandingSettings()


class Rows(NamedTuple):
    """What the steps have shown of the constraints' rows: (runs, prices)."""

    binds: Tensor
    noise: Tensor  # the spread from one batch to the next
    slopes: Tensor  # ‖∇g‖


def landed(problem: Problem, x: Tensor, known: Rows, still: list[slice], drawn: int) -> Tensor:
    """For a run that has `drawn` so many samples. The coordinates in `still` do not move."""
    binds, noise, slopes = known
    most = drawn // SETTINGS.least_epochs
    if all_items(problem, most) is None:
        return x
    whole = problem.space.gather(x)
    rows = _rows(problem, whole, most)
    is_near = rows.abs() <= noise

    def misses(rows: Tensor) -> Tensor:
        counted = is_near & (binds | (rows > 0)) & (slopes > 0)
        return torch.where(counted, rows / slopes, 0.0)

    for _ in range(SETTINGS.steps):
        missed = misses(rows)
        if ((missed * slopes).abs() <= SETTINGS.close * noise).all():
            break
        direction = _gradient(problem, whole, (missed / slopes).nan_to_num(0.0), most)
        for span in still:
            direction[:, span] = 0
        step = (_squares(missed) / _squares(direction)).nan_to_num(0.0, 0.0)
        moved = problem.space.local(whole - step * direction)
        moved = problem.space.gather(problem.space.project(moved))
        there = _rows(problem, moved, most)
        is_better = _squares(misses(there)) < _squares(missed)
        is_better &= there.isfinite().all(-1, keepdim=True)
        if not is_better.any():
            break
        whole = torch.where(is_better, moved, whole)
        rows = torch.where(is_better, there, rows)
    return problem.space.local(whole)


def _squares(values: Tensor) -> Tensor:
    return values.square().sum(-1, keepdim=True)


def _rows(problem: Problem, whole: Tensor, most: int) -> Tensor:
    def rows(draws: Draws) -> Tensor:
        return problem.oracle.constraints_on_batch(whole, None, draws)

    return _mean(problem, rows, most)


def _gradient(problem: Problem, whole: Tensor, weights: Tensor, most: int) -> Tensor:
    """Of the weighted rows. A player's own constraint moves that player alone."""

    def gradient(draws: Draws) -> Tensor:
        with torch.enable_grad():
            own = whole.detach().requires_grad_()
            rows = problem.oracle.constraints_on_batch(own, whole, draws)
            return torch.autograd.grad((weights * rows).sum(), own)[0]

    return _mean(problem, gradient, most)


def _mean(problem: Problem, function: Callable[[Draws], Tensor], most: int) -> Tensor:
    total: Any = 0
    count = 0
    for draws in all_items(problem, most) or ():
        heed()
        total = total + function(draws) * length(draws)
        count += length(draws)
    return problem.team.mean(total / count, "samples")
