"""What a way of seeking a leader's best response offers: a list of tasks."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._graph.forms import to_numpy
from .descent import Descended
from .mpec import MPEC, Point
from .settings import SEARCH

# From the best point so far, gives another, or None. A task keeps nothing that a later one needs,
# so a stored run can go on with any of them.
Task = Callable[[Descended], Descended | None]


class Way:
    # What its wide search tries, for the message.
    searched = ""

    def __init__(self, mpec: MPEC, tolerance: float) -> None:
        self.mpec = mpec
        self.tolerance = tolerance

    @cached_property
    def origin(self) -> Point:
        """The solve's start. Starts that were scattered about the best point would compound."""
        return self.mpec.at(to_numpy(self.mpec.program.first_unknowns()))

    def nearby(self) -> list[Task]:
        """Those that lead to a local optimum near the present point."""
        raise NotImplementedError

    def wide(self) -> list[Task]:
        """Those, and a search of the whole domain."""
        raise NotImplementedError


def is_feasible(mpec: MPEC, point: Point) -> bool:
    return point.violation <= mpec.program.rounding


def margin(mpec: MPEC, point: Point) -> float:
    """The least gain that counts."""
    share = max(SEARCH.margin, SEARCH.margin_roundings * mpec.program.eps)
    return share * point.terms + SEARCH.margin_roundings * mpec.program.eps * abs(point.cost)


def gains(mpec: MPEC, new: Point, old: Point) -> bool:
    """Whether `new` is clearly the better. Of two that are not feasible, the nearer one is."""
    if not is_feasible(mpec, old):
        return new.violation < old.violation
    return is_feasible(mpec, new) and new.cost < old.cost - margin(mpec, old)


def replaces(mpec: MPEC, new: Descended, old: Descended) -> bool:
    """Of two that are as good, a certified one is kept."""
    if np.isfinite(new.error) and not np.isfinite(old.error):
        return not gains(mpec, old.point, new.point)
    return gains(mpec, new.point, old.point)
