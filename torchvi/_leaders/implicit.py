"""The way for a large game: the leader's cost as a function of its own decision alone,

    φ(u) = f(u, y(u)),

where a prepared `Solver` gives the reply y(u), and the implicit function theorem its slope.

The reply has a kink wherever a bound starts to hold, and φ may have a shallow minimum or a level
stretch at each. So a scan is followed by steps on the smoothed function E[φ(u + r·w)], for w
uniform in the unit ball, as in the paper's MSR. Quasi-Newton steps and `descent` go on from the
best point.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from .._graph.forms import to_numpy
from .._noise.smoothing import MSR
from .._responses.players import unproved_players
from .descent import Descended, descend
from .followers import Replies, Reply
from .mpec import MPEC, Point
from .program import Array
from .settings import IMPLICIT
from .starts import scattered
from .steps import restored
from .ways import Task, Way, gains, is_feasible


class _Merit(NamedTuple):
    """The augmented Lagrangian (f − f₀)/terms + Σ (shifted² − λ²)/(2ρ), in the scales of `start`.

    For the scaled constraints c, shifted is λ + ρ·c, and for an inequality at least 0.
    """

    mpec: MPEC
    start: Point
    multipliers: Array
    penalty: float

    def shifted(self, rows: Tensor) -> Tensor:
        """From those of `Program.upper_rows`."""
        program = self.mpec.program
        mine = self.mpec.leader.rows
        excess = -rows[mine - program.size] / rows.new_tensor(self.start.scales.terms[mine])
        shifted = rows.new_tensor(self.multipliers) + self.penalty * excess
        is_equality = rows.new_tensor(program.is_equality[mine - program.size], dtype=torch.bool)
        return torch.where(is_equality, shifted, shifted.clamp(min=0))

    def __call__(self, rows: Tensor) -> Tensor:
        cost = rows[self.mpec.leader.cost_row - self.mpec.program.size] - self.start.cost
        squares = self.shifted(rows).square().sum() - np.square(self.multipliers).sum()
        return cost / (self.start.terms or 1.0) + squares / (2 * self.penalty)


class _Reading(NamedTuple):
    reply: Reply
    rows: Tensor
    merit: float
    slope: Array | None  # in the leader's decision


class _NoSlope(Exception):
    pass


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

    def _with(self, point: Point, u: Array) -> Array:
        z = point.z.copy()
        z[self._own] = u.clip(self._lower, self._upper)
        return z

    def _answered(self, z: Array) -> Descended | None:
        if self._replies.failures >= IMPLICIT.hopeless + self._replies.successes:
            return None
        reply = self._replies(z)
        return None if reply is None else Descended(self._point(reply), np.inf)

    def _point(self, reply: Reply) -> Point:
        """A certified reply may still leave more than rounding in a row."""
        point = self.mpec.at(reply.z)
        is_near = point.violation <= self.mpec.program.eps**0.5
        return (restored(self.mpec, point.z, point.piece) if is_near else None) or point

    def _here(self, best: Descended) -> Descended | None:
        return None if is_feasible(self.mpec, best.point) else self._answered(best.point.z)

    def _scan(self, index: int, best: Descended) -> Descended | None:
        return self._answered(scattered(self.mpec, best.point, self._own, index))

    def _spans(self, point: Point) -> Array:
        """The lengths over which the scan has left the best decision open."""
        width = self._upper - self._lower
        return np.where(np.isfinite(width), width, np.maximum(point.scales.sizes[self._own], 1))

    def _direction(self, *key: object) -> Array:
        """Uniform in the unit ball."""
        whole = self.mpec.program.whole
        with whole.sampler.seeded("leader", *key):
            draw = MSR(1.0)._draw(1, 1, len(self._own), 1, whole.like.device)
        return to_numpy(draw.flatten())

    def _merit(self, point: Point) -> _Merit:
        return _Merit(self.mpec, point, np.zeros(len(self.mpec.leader.rows)), IMPLICIT.penalty)

    def _read(self, merit: _Merit, u: Array) -> _Reading | None:
        reply = self._replies(self._with(merit.start, u), with_gradient=True)
        if reply is None:
            return None
        slope = None
        with torch.enable_grad():
            rows = self.mpec.program.upper_rows(reply.x).double()
            value = merit(rows)
            # A quantity that a tie among the followers leaves open has no gradient.
            with suppress(ValueError):
                if reply.has_gradient:
                    (of_block,) = torch.autograd.grad(value, reply.decided[self.mpec.leader.name])
                    block = self.mpec.program.whole.layout.block_at(int(self._own[0]))
                    slope = to_numpy(of_block.flatten())[self._own - block.start].astype(float)
        if not value.isfinite():
            return None
        return _Reading(reply, rows.detach(), float(value.detach()), slope)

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
        merit = self._merit(best.point)
        pair = [self._read(merit, u + sign * radii * way) for sign in (1, -1)]
        readings = [each for each in pair if each is not None]
        slopes = [radii * each.slope for each in readings if each.slope is not None]
        if not slopes and len(readings) == 2:
            slopes = [(readings[0].merit - readings[1].merit) * way]
        found: list[Descended | None] = [Descended(self._point(e.reply), np.inf) for e in readings]
        slope = np.sum(slopes, 0)
        if length := np.linalg.norm(slope):
            found.append(self._answered(self._with(best.point, u - radii * slope / length)))
        return self._best_of(best, found)

    def _quasi_newton(self, point: Point) -> Point:
        """L-BFGS-B on the augmented Lagrangian. It gives the best reply that it has met."""
        units = IMPLICIT.first_step * self._spans(point)
        is_free = units > 0
        units = np.where(is_free, units, 1.0)
        replies = IMPLICIT.replies + IMPLICIT.replies_by_variable * int(is_free.sum())
        merit = self._merit(point)
        u = point.z[self._own]
        last = None
        for _ in range(IMPLICIT.rounds):
            readings: list[_Reading] = []

            def value(
                v: Array, merit: _Merit = merit, met: list[_Reading] = readings
            ) -> tuple[float, Array]:
                reading = self._read(merit, v * units)
                if reading is None:
                    # Any value above those that were met sends the line search back.
                    return 1 + max((each.merit for each in met), default=0.0), np.zeros_like(v)
                met.append(reading)
                if reading.slope is None or len(met) >= min(replies, IMPLICIT.most_replies):
                    raise _NoSlope
                return reading.merit, reading.slope * units

            with suppress(_NoSlope):
                bounds = np.stack([self._lower, self._upper], 1) / units[:, None]
                options = {"ftol": self.mpec.program.eps, "gtol": 0.0}
                minimize(
                    value, u / units, method="L-BFGS-B", jac=True, bounds=bounds, options=options
                )
            if not readings:
                break
            last = min(readings, key=lambda each: each.merit)
            u = last.reply.z[self._own]
            multipliers = to_numpy(merit.shifted(last.rows))
            if np.array_equal(multipliers, merit.multipliers):
                break
            merit = _Merit(self.mpec, point, multipliers, IMPLICIT.penalty_growth * merit.penalty)
        if last is None:
            return point
        found = self.mpec.at(last.reply.z)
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
        beside = [self._answered(self._with(best.point, u + sign * move)) for sign in (1, -1)]
        found = self._best_of(best, beside)
        return None if found is best else self._finished(found)
