"""Takes a feasible point to a leader's local optimum, and certifies that.

A point is B-stationary if the linear model has no descent on any of the pieces that meet there.
Unlike the KKT conditions of an MPEC, that leaves no direction unexamined. Where there is a descent,
it is a step of a trust-region method, as Leyffer and Munson (2007) propose.

Curvature and kinks make such a step fail. The slope of the Lagrangian at its end then joins the
model as a *cut*, and the next step must descend along all the cuts. If none does, the slopes within
the radius cancel: the point is stationary in Goldstein's sense, and the radius is its error.
Where the piece is smooth, Newton's step gets there sooner.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .functions import Array
from .mpec import MPEC, Point, violation
from .newton import newton_step
from .settings import DESCENT, NEWTON
from .steps import Step, best_step, restored

# Gives a feasible point that is no worse, by quicker steps than these.
Accelerate = Callable[[Point], Point]


class Descended(NamedTuple):
    point: Point
    error: float  # infinite if it is not certified
    multipliers: Array | None = None


class _Outcome(Enum):
    TAKEN = auto()
    CUT = auto()
    FAILED = auto()


def descend(
    mpec: MPEC, point: Point, tolerance: float, accelerate: Accelerate | None = None
) -> Descended:
    """If rounding spoils the finest radius, the tolerance itself will do."""
    found = _Descent(mpec, point, DESCENT.finest * tolerance, accelerate).run()
    if np.isfinite(found.error) or mpec.program.is_far(found.point.z):
        return found
    return _Descent(mpec, found.point, tolerance).run()


def roughly(mpec: MPEC, point: Point, radius: float, most: int, accelerate: Accelerate) -> Point:
    """At most so many steps, down to this radius. It certifies nothing."""
    return _Descent(mpec, point, radius, accelerate).run(most).point


def certified(mpec: MPEC, point: Point, tolerance: float) -> Descended:
    """The point as it is, with the least of three radii within which it is stationary."""
    found = Descended(point, np.inf)
    for share in (DESCENT.finest, DESCENT.finest**0.5, 1.0):
        found = _Descent(mpec, point, share * tolerance, may_move=False).run()
        if np.isfinite(found.error):
            break
    return found


def is_on_a_piece(mpec: MPEC, point: Point) -> bool:
    """A true reply is not, if a jump in a follower's cost holds it."""
    worst = violation(mpec.on(point.piece), point.linear, point.scales)
    return worst <= mpec.program.rounding


def gradient(mpec: MPEC, point: Point) -> Array:
    row = point.linear.jacobian[[mpec.leader.cost_row]]
    return (row if isinstance(row, np.ndarray) else row.toarray())[0]


class _Descent:
    """Down to the radius `finest`. Unless it `may_move`, it only certifies its first point."""

    def __init__(
        self,
        mpec: MPEC,
        point: Point,
        finest: float,
        accelerate: Accelerate | None = None,
        *,
        may_move: bool = True,
    ) -> None:
        self._mpec = mpec
        self._finest = finest
        self._radius = max(finest, DESCENT.first_radius * may_move)
        self._accelerate = accelerate
        self._may_move = may_move
        self._moves = 0
        self._newton_failures = 0
        self._move_to(point)

    def _move_to(self, point: Point) -> None:
        self._point = point
        self._cuts = [gradient(self._mpec, point)]
        # With the curvature κ, a slope under κ·finest puts the minimum within that radius.
        self._floor = 0.0
        self._has_tried_newton = False

    def run(self, most: int | None = None) -> Descended:
        """With at most so many linear programs."""
        mpec = self._mpec
        if not is_on_a_piece(mpec, self._point):
            return Descended(self._point, np.inf)
        usual = DESCENT.steps + DESCENT.steps_by_variable * len(mpec.leader.decisions)
        for _ in range(most or min(usual, DESCENT.most_steps)):
            step = best_step(mpec, self._point, self._cuts, self._radius, self._floor)
            has_gain = step is not None and step.gain > 0
            # Without cuts the model is linear, and what it shows holds for any smaller radius.
            is_final = self._radius <= self._finest or len(self._cuts) == 1
            if step is not None and not has_gain and is_final:
                if not self._point.linear.has_slopes:
                    break
                return Descended(self._point, self._finest, step.multipliers)
            if step is not None and has_gain and self._has_learnt_from(step):
                if mpec.program.is_far(self._point.z):
                    break
            elif self._radius > self._finest:
                self._radius = max(self._radius / DESCENT.shrinkage, self._finest)
                self._cuts = self._cuts[:1]
            else:
                break
        return Descended(self._point, np.inf)

    def _has_learnt_from(self, step: Step) -> bool:
        """Whether it has led to a better point, or to a better model of this one."""
        outcome, trial, cut = _tried(self._mpec, self._point, step)
        if outcome is _Outcome.CUT and not self._has_used_newton():
            self._cuts.append(cut)
        elif outcome is _Outcome.TAKEN and self._may_move:
            assert trial is not None
            self._take(step, trial)
        return outcome is _Outcome.CUT or (outcome is _Outcome.TAKEN and self._may_move)

    def _take(self, step: Step, trial: Point) -> None:
        self._moves += 1
        is_new_piece = not np.array_equal(step.piece, self._point.piece)
        if self._accelerate and (is_new_piece or not self._moves % DESCENT.crawl):
            trial = self._accelerate(trial)
        if step.reach > DESCENT.edge:
            growth = DESCENT.growth if len(self._cuts) == 1 else DESCENT.growth_with_cuts
            self._radius = min(growth * self._radius, 1.0)
        self._move_to(trial)

    def _has_used_newton(self) -> bool:
        """To move to the minimum of a smooth piece, or to show that it is near."""
        if self._has_tried_newton or self._newton_failures >= NEWTON.failures:
            return False
        self._has_tried_newton = True
        point = self._point
        step = newton_step(self._mpec, point)
        if step is not None and step.length <= self._finest and step.curvature:
            self._floor = step.curvature * self._finest
            self._radius = self._finest
            return True
        trial = None
        if step is not None and self._may_move:
            trial = restored(self._mpec, point.z + step.move, point.piece)
        if trial is None or trial.cost > point.cost + _rounding(self._mpec, point):
            self._newton_failures += 1
            return False
        self._move_to(trial)
        self._radius = self._finest
        return True


def _rounding(mpec: MPEC, point: Point) -> float:
    """Of the cost."""
    return DESCENT.roundings * mpec.program.eps * (abs(point.cost) + point.terms)


def _tried(mpec: MPEC, point: Point, step: Step) -> tuple[_Outcome, Point | None, Array]:
    """With the end of the step, and the cut there: ∇f − (J − J₀)ᵀν."""
    trial = restored(mpec, point.z + step.move[: len(point.z)], step.piece)
    if trial is None:
        return _Outcome.FAILED, None, step.move
    bending = (trial.linear.jacobian - point.linear.jacobian).T @ step.multipliers
    cut = gradient(mpec, trial) - bending
    promised = step.gain
    gain = point.cost - trial.cost
    rounding = _rounding(mpec, point)
    still_falls = cut @ step.move <= -DESCENT.sufficient * promised
    if gain >= max(DESCENT.sufficient * promised, rounding):
        return _Outcome.TAKEN, trial, cut
    if not still_falls:
        return _Outcome.CUT, trial, cut
    is_hidden = promised * DESCENT.sufficient <= rounding and gain >= -rounding
    return (_Outcome.TAKEN if is_hidden else _Outcome.FAILED), trial, cut
