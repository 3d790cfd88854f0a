"""The closing work on a search: both certificates at its last point, and the words for them."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._evidence.certificate import Certificate
from .._responses.players import unproved_players
from .._runtime.clock import Clock, until
from .._runtime.signals import Overdue
from .._solve import wording
from .._solve.optimality import local_caveat, who_gains
from . import followers
from .descent import Descended, certified, gradient, is_on_a_piece
from .functions import Array
from .mpec import MPEC
from .search import Search
from .ways import is_feasible

_NOT_CONVEX = (
    "A follower's problem is not convex, so its KKT conditions do not describe its reply: at the "
    "best point that meets them, {}. The leader's optimum may lie where the reply jumps, and there "
    "none can be certified."
)
_ON_A_JUMP = (
    "A follower's problem is not convex, and its reply to the best decision that was found rests "
    "on a jump in its cost. The followers are at their best in x, but the leader's optimum cannot "
    "be certified there."
)


class Verdict(NamedTuple):
    status: str
    message: str
    error: float = np.inf
    # Those of the leaders' rows, among all the rows, and the part of each decision's row, or of its
    # leader's Lagrangian, that no multiplier balances.
    multipliers: Array | None = None
    slopes: Array | None = None


def conclude(search: Search, clock: Clock, *, is_ended: bool, is_interrupted: bool) -> Verdict:
    """`is_ended` is whether the callback has ended it."""
    if is_interrupted and not search.finished:
        return Verdict("budget", wording.INTERRUPTED)
    if search.finished:
        with suppress(Overdue), until(clock.for_closing()), np.errstate(all="ignore"):
            return _judged(search)
    spent, remedy = "The time ran out", " Raise seconds=."
    if not search.finished and search.steps_left() <= 0:
        spent, remedy = "The budget ran out", " Raise steps=."
    elif not search.finished and is_ended:
        spent, remedy = f"The callback ended the run at step {search.steps:,}", ""
    words = f"{spent} before the leaders' search was over; x is the best point so far.{remedy}"
    return Verdict("budget", words)


def _judged(search: Search) -> Verdict:
    program = search.program
    mover = search.movers[search.turn].words
    if search.has_run_away:
        words = f"The cost of {mover} keeps falling as the decisions grow without bound."
        return Verdict("diverged", f"{words} Bound its domain, or the followers'.")
    if search.has_better_refuted:
        is_met = is_feasible(search.way.mpec, search.best.point)
        shown = " x is the best point found at which the followers are at their best." * is_met
        return Verdict("stalled", _NOT_CONVEX.format(search.refutation) + shown)
    if not is_feasible(search.way.mpec, search.best.point):
        return _without_a_point(search)
    if not is_on_a_piece(search.way.mpec, search.best.point):
        return Verdict("stalled", _ON_A_JUMP)
    if not search.is_settled and not search.has_failed:
        return Verdict(
            "stalled",
            f"The leaders' best responses to each other did not settle in {search.round} rounds, "
            "so they may have no equilibrium. If you know of one, pass a start= near it.",
        )

    # A lone leader's certificate stands if it was made now, and by the user's own functions.
    is_known = len(search.movers) == 1 and search.best.multipliers is not None
    is_known = is_known and not program.functions.is_recorded
    program.functions.keep_to_the_users()
    found = followers.certificate(program, search.unknowns, search.tolerance)
    if not found.passed.all():
        return Verdict("stalled", _why_no_reply(search, found))
    error = float(found.error.max())
    multipliers = np.zeros(len(search.best.point.linear.rows))
    slopes = program.functions.rows(search.unknowns)[: program.size]
    for leader in search.movers:
        mpec = MPEC(program, leader, search.unknowns)
        point, own_error, own = search.best if is_known else _certified(search, mpec)
        if own is None:
            return Verdict("stalled", _why_no_optimum(search, leader.words))
        error = max(error, own_error)
        multipliers[leader.rows] = own[leader.rows]
        of_lagrangian = gradient(mpec, point) - point.linear.jacobian.T @ own
        slopes[leader.decisions] = of_lagrangian[leader.decisions]
    if len(search.movers) > 1:
        error = (error + search.longest_move) / (1 - search.rate)
    if error > search.tolerance:
        words = "The leaders' best responses to each other settle too slowly to bound the error"
        return Verdict("stalled", f"{words} by less than {error:.1e}.", error, multipliers, slopes)
    return Verdict("converged", _converged(search, found), error, multipliers, slopes)


def _certified(search: Search, mpec: MPEC) -> Descended:
    with search.problem.work.uncounted():
        return certified(mpec, mpec.at(search.unknowns), search.tolerance)


def _converged(search: Search, found: Certificate) -> str:
    whose = "the leader's" if len(search.movers) == 1 else "each leader's"
    words = (
        f"{wording.converged(search.tolerance)} The followers are at an equilibrium, and {whose} "
        f"optimum is local: no move that they would follow lowers its cost to first order, and "
        f"nothing better was found by {search.way.searched}."
    )
    if unproved := unproved_players(search.program.system):
        words += local_caveat(unproved, [], found.searched)
    return words


def _without_a_point(search: Search) -> Verdict:
    replies = search.replies
    if reason := search.judge.contradiction():
        words = "The followers have no feasible reply to any decision that the leaders may take."
        return Verdict("diverged", f"{words} {reason}")
    if not replies.successes and (failure := replies.why_none(search.unknowns)):
        words = "The followers have no reply to any decision of the leaders that was tried."
        return Verdict("diverged", f"{words} At x: {failure}")
    return Verdict(
        "stalled",
        f"No decision of {search.movers[search.turn].words} was found whose reply keeps to its "
        "constraints, and gives it a finite cost. If you know of one, pass it as start=.",
    )


def _why_no_reply(search: Search, found: Certificate) -> str:
    if found.flaw.any():
        return _NOT_CONVEX.format(who_gains(search.program.system.problem, found.gains, 0))
    words = "The followers' equilibrium at the best point could not be confirmed"
    if found.error.isfinite().all():
        return f"{words} to better than a relative error of {float(found.error.max()):.1e}."
    return (
        f"{words}. Their constraints may leave them a single point, where multipliers need not "
        f"exist. Farthest from balance is {found.worst_row(0)}."
    )


def _why_no_optimum(search: Search, leader: str) -> str:
    words = (
        f"The followers are at an equilibrium, but the point could not be confirmed as a local "
        f"optimum of {leader}."
    )
    if not search.best.point.linear.has_slopes:
        return f"{words} A slope of a leader's cost or constraints is not finite there."
    if len(search.movers) > 1:
        words += " The leaders may prefer different equilibria of the followers."
    if not search.problem.is_float64:
        return f"{words} Pass dtype=torch.float64 for more digits."
    return f"{words} Its cost may jump there, or be flat to within rounding."
