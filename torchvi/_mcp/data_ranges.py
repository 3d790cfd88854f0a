"""The values of the data for which a game's structure is known to hold.

A proof of convexity, or that a kink is never crossed, rests on the ranges of the data. When new
data leave them, the structure is read again, for the widest box around them that gives the same.
So data that drift seldom cost an analysis.
"""

from collections.abc import Callable

import numpy as np

from .._graph.intervals import Interval

# The factors by which a box is widened, in turn. The first keeps little but the signs.
_WIDTHS = (1e30, 2.0, 1.1)


class DataRanges:
    def __init__(self) -> None:
        self._known: list[Interval] | None = None
        self._widths = list(_WIDTHS)

    def admit(self, ranges: list[Interval], holds: Callable[[list[Interval]], bool]) -> bool:
        """Whether the structure `holds` for data in these ranges."""
        known = self._known
        if known is not None and all(map(_contains, known, ranges)):
            return True
        while self._widths:
            box = [_widened(each, self._widths[0]) for each in ranges]
            if holds(box):
                hulls = (
                    [] if known is None else [[*map(each, known, box)] for each in (_any, _hull)]
                )
                self._known = next(filter(holds, hulls), box)
                return True
            # A width that has failed once is not tried again.
            del self._widths[0]
        if not holds(ranges):
            return False
        self._known = ranges
        return True


def _contains(outer: Interval, inner: Interval) -> bool:
    return bool(((outer.low <= inner.low) & (inner.high <= outer.high)).all())


def _widened(known: Interval, factor: float) -> Interval:
    low, high = known
    with np.errstate(over="ignore"):
        return Interval(
            np.minimum(low * factor, low / factor), np.maximum(high * factor, high / factor)
        )


def _hull(known: Interval, box: Interval) -> Interval:
    return Interval(np.minimum(known.low, box.low), np.maximum(known.high, box.high))


def _any(known: Interval, box: Interval) -> Interval:
    """A tensor in which one entry has changed its sign may well do so in any other."""
    has_turned = (np.sign(known.low) != np.sign(box.low)).any()
    return Interval.filled(len(known.low)) if has_turned else _hull(known, box)
