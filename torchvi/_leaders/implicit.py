"""The way for a large game: the leader's cost as a function of its own decision alone,

    φ(u) = f(u, y(u)),

where a prepared `Solver` gives the reply y(u), and the implicit function theorem its slope.

The reply has a kink wherever a bound starts to hold, and φ may have a shallow minimum or a level
stretch at each. So a scan is followed by steps on the smoothed function E[φ(u + r·w)], for w
uniform in the unit ball, as in the paper's MSR. Quasi-Newton steps and `descent` go on from the
best point.
"""

from functools import partial

import numpy as np

from .._graph.forms import to_numpy
from .._noise.smoothing import MSR
from .._responses.players import unproved_players
from .descent import Descended, descend
from .followers import Replies, Reply
from .functions import Array
from .mpec import MPEC, Point, violation
from .reduced import Reduced
from .settings import IMPLICIT
from .starts import extents, scattered
from .steps import restored
from .ways import Task, Way, gains, is_feasible


class Implicit(Way):
    def __init__(self, mpec: MPEC, tolerance: float, replies: Replies) -> None:
        super().__init__(mpec, tolerance)
        self._replies = replies
        self._own = own = mpec.leader.decisions
        self._lower = mpec.limits.lower[own]
        self._upper = mpec.limits.upper[own]
        is_cheap = len(mpec.pairs) <= IMPLICIT.cheap and not unproved_players(mpec.program.system)
        self._more = IMPLICIT.more_if_cheap if is_cheap else 1
        self._scanned = self._more * IMPLICIT.scanned
        self._has_kinks = bool(np.isfinite(np.stack(mpec.limits[:2])[:, mpec.pairs]).any())
        smoothed = ", by smoothed steps" * self._has_kinks
        self.searched = f"a scan of {self._scanned} decisions{smoothed}, or beside the answer"

    def nearby(self) -> list[Task]:
        return [self._here, self._finished]

    def wide(self) -> list[Task]:
        halvings = IMPLICIT.halvings * self._has_kinks
        starts = IMPLICIT.starts * self._more * (len(self._own) > 1)
        return [
            self._here,
            *(partial(self._scan, index) for index in range(self._scanned)),
            *(partial(self._smoothed_step, index) for index in range(halvings)),
            *(partial(self._from_start, index) for index in range(starts)),
            self._finished,
            *(partial(self._poll, index) for index in range(min(IMPLICIT.polls, len(self._own)))),
        ]

    def _answered(self, z: Array) -> Descended | None:
        if self._replies.failures >= IMPLICIT.hopeless + self._replies.successes:
            return None
        reply = self._replies(z)
        return None if reply is None else Descended(self._point(reply), np.inf)

    def _point(self, reply: Reply) -> Point:
        """A certified reply may still leave more than rounding in a row.

        One that rests on a jump meets no KKT conditions, and only the leader's rows count there.
        """
        point = self.mpec.at(reply.z)
        if reply.is_on_a_jump and np.isfinite(point.cost):
            return point._replace(violation=violation(self.mpec.limits, point.linear, point.scales))
        is_near = point.violation <= self.mpec.program.eps**0.5
        return (restored(self.mpec, point.z, point.piece) if is_near else None) or point

    def _here(self, best: Descended) -> Descended | None:
        return None if is_feasible(self.mpec, best.point) else self._answered(best.point.z)

    def _scan(self, index: int, best: Descended) -> Descended | None:
        return self._answered(scattered(self.mpec, self.origin, self._own, index))

    def _spans(self, point: Point) -> Array:
        """The lengths over which the scan has left the best decision open."""
        width = self._upper - self._lower
        return np.where(np.isfinite(width), width, extents(self.mpec, point, self._own))

    def _direction(self, *key: object) -> Array:
        """Uniform in the unit ball."""
        whole = self.mpec.program.whole
        with whole.sampler.seeded("leader", *key):
            draw = MSR(1.0)._draw(1, 1, len(self._own), 1, whole.like.device)
        return to_numpy(draw.flatten())

    def _best_of(self, best: Descended, found: list[Descended | None]) -> Descended:
        for each in filter(None, found):
            best = each if gains(self.mpec, each.point, best.point) else best
        return best

    def _smoothed_step(self, index: int, best: Descended) -> Descended | None:
        """Against the mean slope at u ± r·w. Where there is none, the values there give one."""
        if not self._replies.successes and not is_feasible(self.mpec, best.point):
            return None
        u = best.point.z[self._own]
        radii = self._spans(best.point) / self._scanned ** (1 / len(u)) / 2**index
        way = self._direction("smoothing", index)
        reduced = Reduced(self.mpec, self._replies, best.point)
        pair = [reduced.read(u + sign * radii * way) for sign in (1, -1)]
        readings = [each for each in pair if each is not None]
        slopes = [radii * each.slope for each in readings if each.slope is not None]
        if not slopes and len(readings) == 2:
            slopes = [(readings[0].merit - readings[1].merit) * way]
        found: list[Descended | None] = [Descended(self._point(e.reply), np.inf) for e in readings]
        slope = np.sum(slopes, 0)
        if length := np.linalg.norm(slope):
            found.append(self._answered(self.mpec.moved(best.point.z, u - radii * slope / length)))
        return self._best_of(best, found)

    def _quasi_newton(self, point: Point) -> Point:
        """It is `point`, unless a reply that is no worse has been met."""
        reduced = Reduced(self.mpec, self._replies, point)
        reply = reduced.minimised(IMPLICIT.first_step * self._spans(point))
        if reply is None:
            return point
        found = self._point(reply)
        if not is_feasible(self.mpec, found):
            found = restored(self.mpec, found.z, found.piece) or found
        return point if gains(self.mpec, point, found) else found

    def _from_start(self, index: int, best: Descended) -> Descended | None:
        start = self._scan(self._scanned + index, best)
        return None if start is None else Descended(self._quasi_newton(start.point), np.inf)

    def _finished(self, best: Descended) -> Descended | None:
        if not self._replies.successes and not is_feasible(self.mpec, best.point):
            return None
        point = self._quasi_newton(best.point)
        if not is_feasible(self.mpec, point):
            return Descended(point, np.inf)
        return descend(self.mpec, point, self.tolerance)

    def _poll(self, index: int, best: Descended) -> Descended | None:
        """The values on both sides would show a saddle, or a kink of which the slopes show one."""
        way = self._direction("poll", index)
        move = IMPLICIT.poll_radius * best.point.scales.sizes[self._own] * way / np.abs(way).max()
        u = best.point.z[self._own]
        beside = [
            self._answered(self.mpec.moved(best.point.z, u + sign * move)) for sign in (1, -1)
        ]
        found = self._best_of(best, beside)
        return None if found is best else self._finished(found)
