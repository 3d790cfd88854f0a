"""One run of a method on a prepared problem: its observers, its steps, and its result."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._evidence import implicit
from .._evidence.certificate import Certificate
from .._evidence.judge import Judge
from .._mcp.points import packed_point
from .._methods import choose
from .._methods.base import Guess, Method, Start
from .._methods.repeater import Repeater
from .._noise.nested import leaves
from .._runtime.clock import Clock
from .._runtime.team import Team
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .._solve import loop, verdict, wording
from .._solve.aside import standard_errors
from .._solve.callback import Callback
from .._solve.history import History
from .._solve.loop import Observer
from .._solve.metrics import Metrics
from .._solve.presenting import Axes, all_runs
from .._solve.rare import with_caveats
from .._solve.reporting import report
from .._solve.result import Interrupted, Result, as_point
from . import modules
from .absent import Solve, with_absent_rows
from .gradients import with_gradients
from .options import Options, Point


@dataclass(frozen=True)
class TimeSettings:
    # The share of the seconds that is kept for closing a run, if its error is bounded and if not.
    to_judge: float = 0.15
    to_measure: float = 0.02


TIME = TimeSettings()


class Call(NamedTuple):
    """What one call works with. `cleanup` ends with it."""

    options: Options
    request: Request
    axes: Axes
    clock: Clock
    callback: Callback
    cleanup: ExitStack


class Outcome(NamedTuple):
    result: Result
    end: verdict.Conclusion
    signal: int = 0  # the number of one that has ended the run


def delivered(result: Result, signal: int) -> Result:
    if signal:
        raise Interrupted(result, signal)
    return result


class Observed:
    """The history of one run, and all that observes it: its folder, the callback and the bar."""

    def __init__(self, call: Call, problem: Problem) -> None:
        options = call.options
        self._call = call
        reference = _reference(problem, options.reference, call.request)
        self.history = History(options.log_every, reference, Metrics(options.metrics), call.axes)
        self.history.try_metrics(problem)
        self.settings = options.settings
        self.logdir = None
        self._record = None
        if options.logdir is not None:
            from .._monitors.record import Record

            fixed = options.fixed(problem)
            self._record = Record(
                options.logdir, options.resume, problem, fixed, options.display, call.cleanup
            )
            self.settings = self.settings.resumed(self._record.constants)
            self.logdir = str(self._record.folder)

    def begin(self, method: Method) -> list[Observer]:
        """A run that is resumed gets its state here."""
        options, request, _, clock, callback, cleanup = self._call
        observers = []
        if self._record is not None:
            observers += self._record.begin(method, self.history, options.checkpoint_every, clock)
        observers += callback.observers(method, self.history)
        if options.progress and request.team.rank == 0:
            from .._monitors.progress import Progress

            bar = Progress(method)
            observers.append(bar)
            cleanup.callback(bar.close)
        return observers

    def end(self, method: Method, result: Result, found: Certificate | None) -> None:
        if self._record is not None:
            self._record.end(method, result, found)


def run(call: Call, problem: Problem, judge: Judge, start: Start, solve: Solve) -> Outcome:
    """`solve` serves for the rows of weight 0."""
    options, request, axes, clock, _, _ = call
    team = request.team
    if options.differentiable:
        implicit.check_supported(problem, judge.traits, options.split)

    # Assemble the method and what observes it.
    observed = Observed(call, problem)
    history = observed.history
    repeater = Repeater(problem, options.compile)
    method = choose.build(options.method, observed.settings, problem, judge.budget, judge, repeater)
    method.begin_with(start)
    observers = observed.begin(method)

    # Take the steps, and have the last point judged.
    clock.reserve(TIME.to_measure if judge.traits.unjudged else TIME.to_judge)
    signal = loop.run(method, history, observers, clock)
    found = verdict.conclude(method, judge, clock, interrupted=bool(signal))
    if problem.tree and problem.tree.is_drawn:
        found = _with_standard_errors(found, problem, options.budget.tol, clock, bool(signal))
    signal = _signal_so_far(signal, team, clock)

    result = report(
        method,
        found,
        history,
        axes,
        interrupted=bool(signal) and not (loop.is_over(method) and found.complete),
        method=choose.describe(options.method),
        compiled=repeater.used,
        logdir=observed.logdir,
    )
    result = with_caveats(result, problem, problem.space.gather(found.claim.x))
    result.message += wording.after_verdict(method, history, result.status)
    result = _with_leavers(result, problem, found.claim.has_left, start.guess)
    result = with_absent_rows(result, problem, request, clock, solve)
    modules.attach(result, problem)
    observed.end(method, result, found.certificate)
    signal = _signal_so_far(signal, team, clock)
    if options.differentiable and not signal:
        result = with_gradients(result, problem, found, request)
        result = with_absent_rows(result, problem, request, clock, solve)
        signal = clock.signals.first()
    return Outcome(result, found, signal)


def _with_leavers(
    result: Result, problem: Problem, has_left: Tensor | None, guess: Guess
) -> Result:
    """A start that was only a guess had no equilibrium to lose, and so gets no warning."""
    if has_left is None:
        return result
    pairs = zip(all_runs(problem, has_left)[:, 0].tolist(), leaves(result.run_status), strict=True)
    leavers = [left and status == "converged" for left, status in pairs]
    if not any(leavers):
        return result
    words = wording.left_start(leavers)
    warnings = [f"{words} {wording.WHY_LEFT}"] * (guess is Guess.SOLUTION)
    return replace(result, message=f"{result.message} {words}", warnings=warnings + result.warnings)


def _signal_so_far(signal: int, team: Team, clock: Clock) -> int:
    """The number of a signal that any rank has had by now, or 0."""
    return int(team.agree([signal or clock.signals.first()])[0])


def _with_standard_errors(
    found: verdict.Conclusion, problem: Problem, tol: float | None, clock: Clock, interrupted: bool
) -> verdict.Conclusion:
    """For drawn scenarios. They take further solves, which only a solved run is worth."""
    has_passed = found.certificate is not None and bool(found.certificate.passed.any())
    wanted = has_passed and found.complete and not interrupted
    x = problem.space.gather(found.claim.x)
    return found._replace(sections=standard_errors(problem, x, tol, clock, wanted=wanted))


def _reference(
    problem: Problem, reference: Point | None, request: Request
) -> tuple[Tensor, Tensor] | None:
    """The reference as a flat point, and which of its coordinates were given."""
    if reference is None:
        return None
    given = as_point(reference, "reference")
    layout = problem.layout
    given = packed_point(problem.formulation, given, "reference", request.runs, request.case_count)
    point = layout.padded(problem.flatten(given, "reference"))
    known = [problem.like.new_full((b.members * b.size,), b.name in given) for b in layout.blocks]
    return problem.space.local(point), problem.space.local(torch.cat(known))
