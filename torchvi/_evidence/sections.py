"""The standard error of a first stage that was solved on drawn scenarios, by sectioning.

The sample is cut into G sections, and the game is solved on each. The variance of the whole
sample's answer x is Σ (x_g − x)² / (G (G − 1)). This needs no derivative, so it holds for linear
programs and at the cut of a risk measure too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._sampled.problem import Problem

SECTIONS = 10


class Sections(NamedTuple):
    stderr: Tensor  # a point, with zeros for recourse
    error: Tensor  # (runs, 1): the largest, over its member's size
    groups: int
    tolerance: float


def _first_stage(problem: Problem) -> Iterator[Tensor]:
    """The positions of what is not recourse: (members, entries) by player, and then the prices."""
    layout = problem.layout
    every = torch.arange(layout.size, device=problem.like.device)
    for block in layout.players:
        kept = [block.of(every)[:, part.span] for part in block.parts if not part.is_recourse]
        if kept:
            yield torch.cat(kept, 1)
    kept = [
        every[layout.decisions :][rows.span]
        for rows in problem.formulation.rows
        if not rows.in_each
    ]
    yield torch.cat([every[:0], *kept])


def from_sections(
    whole: Problem, x: Tensor, cut: Problem, answers: Tensor, tolerance: float
) -> Sections:
    """`answers` are (runs, sections, n), and NaN where a section has none."""
    stderr = torch.zeros_like(x)
    count = answers.shape[1]
    *players, prices = zip(_first_stage(whole), _first_stage(cut), strict=True)
    for here, there in (*players, prices):
        squares = (answers[:, :, there] - x[:, None, here]).square().sum(1)
        stderr[:, here] = (squares / (count * (count - 1))).sqrt().nan_to_num(torch.inf, torch.inf)
    error = torch.zeros_like(x[:, :1])
    for here, _ in players:
        share = (stderr[:, here].amax(-1) / x[:, here].abs().amax(-1)).nan_to_num(0.0, torch.inf)
        error = torch.maximum(error, share.amax(-1, keepdim=True))
    return Sections(stderr, error, count, tolerance)


def unknown(whole: Problem, x: Tensor, tolerance: float) -> Sections:
    return from_sections(whole, x, whole, torch.nan * x[:, None].expand(-1, 2, -1), tolerance)
