"""Rows that people put around their data: units, summaries and notes."""

import re
from collections.abc import Callable

import numpy as np

from .cells import is_missing, is_number

_UNIT = re.compile(
    r"[\[(].*[\])]|[^\d]*[/%$€£¥°²³].*"
    r"|(in )?(-|[kMGTmµcn]?(Wh?|VAr?|V|A|J|g|m|l|L|t|s|Hz|Pa|N)|h|min|d|K"
    r"|p\.?u\.?|[A-Z]{3}|(?i:units?|pcs|pieces|count|text|number|date|time|hours?|days?|tonnes?|tons?"
    r"|euros?|dollars?|percent|share|[ymdh:. -]{4,}))"
)
_STATISTICS: dict[str, Callable[[np.ndarray], list[float]]] = {
    "(grand |sub-?)?totals?|totale|sum|summe|gesamt|suma|somme|合计|合計": lambda v: [v.sum()],
    "average|avg|mean|mittelwert|durchschnitt|moyenne|promedio": lambda v: [v.mean()],
    "count|anzahl": lambda v: [len(v)],
    "min|minimum": lambda v: [v.min()],
    "max|maximum": lambda v: [v.max()],
    "median": lambda v: [float(np.median(v))],
    "std|stdev|std dev|standard deviation": lambda v: [v.std(), v.std(ddof=min(1, len(v) - 1))],
}


def is_units(row: list[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    known = all(len(cell) < 40 and not is_number(cell) and _UNIT.fullmatch(cell) for cell in cells)
    return known and not all(map(is_missing, cells))


def statistic(row: list[str]) -> tuple[str, Callable[[np.ndarray], list[float]]] | None:
    """The label of a row that calls itself a summary, and the values that it should then have."""
    for cell in row:
        label = cell[:40].strip(" :*.")
        for words, function in _STATISTICS.items():
            if re.fullmatch(words, label, re.IGNORECASE):
                return label, function
    return None


def agrees(wanted: list[float], found: float, written: str) -> bool:
    """As far as it was rounded."""
    places = re.search(r"[.,](\d+)\D*$", written)
    slack = 0.51 * 10.0 ** -(len(places[1]) if places else 0)
    return any(abs(value - found) <= slack + 1e-3 * abs(value) for value in wanted)
