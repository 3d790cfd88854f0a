"""Runs the user's functions in every scenario, or in this rank's share of them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._runtime.team import Team
from .kinks import Treatment, present_catcher, scenario, uncaught

_team: ContextVar[Team | None] = ContextVar("team", default=None)


@contextmanager
def dividing(team: Team) -> Iterator[None]:
    """Within this, only the mean over the ranks is right, and only of what is linear in values."""
    token = _team.set(team)
    try:
        yield
    finally:
        _team.reset(token)


def across(function: Callable[..., list[Tensor]], tensors: Sequence[Tensor]) -> list[Tensor]:
    """Map `function` over the scenarios. The kinks that it meets gain their axis too."""
    catcher, count, team = present_catcher(), len(tensors[0]), _team.get() or Team()
    known = len(catcher.sites) if catcher else 0
    mine = team.share(count, "samples") if count >= team.size else slice(0, count)

    def sites() -> list[Treatment]:
        return [site for _, site in catcher.sites.values()][known:] if catcher else []

    def of_one(index: Tensor, *row: Tensor) -> tuple[list[Tensor], list[Any]]:
        token = scenario.set((index, count))
        try:
            values = function(*row)
        finally:
            scenario.reset(token)
        return values, [(s.gaps, s.rows, [u[:2] for u in s.unknowns]) for s in sites()]

    def whole(part: Tensor) -> Tensor:
        if len(part) == count:
            return part
        with uncaught():
            margins = (0, 0) * (part.ndim - 1) + (mine.start, count - mine.stop)
            return torch.nn.functional.pad(team.size * part, margins)

    given = [torch.arange(count, device=tensors[0].device)[:, None], *tensors]
    values, notes = torch.vmap(of_one)(
        *(given if mine == slice(0, count) else (v[mine] for v in given))
    )
    for site, (gaps, rows, pairs) in zip(sites(), notes, strict=True):
        site.gaps, site.rows = gaps, list(map(whole, rows))
        both = zip(site.unknowns, pairs, strict=True)
        site.unknowns = [old._replace(natural=new[0], central=new[1]) for old, new in both]
        site.by_scenario = [True] * len(pairs)
    return list(map(whole, values))
