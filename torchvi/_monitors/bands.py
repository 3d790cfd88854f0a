"""The median of a curve over the runs, and the band between its quartiles."""

import math
from collections.abc import Sequence

import numpy as np

from .._runtime.events import Band
from .._solve.history import RUNS

TITLE = "Over the runs: the median, between the quartiles"
_LEVELS = {"median": 0.5, "q25": 0.25, "q75": 0.75}


def tags(name: str) -> Band:
    return Band(*(f"{RUNS}{name}/{level}" for level in _LEVELS))


def scalars(name: str, values: Sequence[float]) -> dict[str, float]:
    """A run whose value is NaN counts as the largest, so that it is not dropped unseen."""
    ordered = np.sort(values).tolist()
    quantiles = (_quantile(ordered, level) for level in _LEVELS.values())
    return dict(zip(tags(name), quantiles, strict=True))


def _quantile(ordered: list[float], level: float) -> float:
    """As NumPy's, which gives NaN as soon as any value is NaN, or a neighbour is infinite."""
    place = level * (len(ordered) - 1)
    below = math.floor(place)
    share = place - below
    if not share:
        return ordered[below]
    return (1 - share) * ordered[below] + share * ordered[below + 1]
