"""A game whose players move at once, prepared once and solved for many data."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from .._evidence import implicit
from .._evidence.judge import Judge
from .._evidence.recall import Recalled
from .._methods import choose
from .._methods.base import Guess, Start
from .._model.game import Game
from .._noise.draws import Draws
from .._noise.nested import leaves
from .._runtime import signals
from .._runtime.clock import Clock, until
from .._runtime.limits import short_of_memory
from .._runtime.precision import full_precision
from .._sampled.forms import Request, formulate
from .._sampled.problem import dtype_and_device
from .._sampled.traits import Traits
from .._solve.callback import Callback
from .._solve.presenting import Axes
from .._solve.result import Result
from . import modules
from .gradients import with_gradients
from .keeping import Kept, can_keep
from .memory import Memory, given_start
from .options import Options, Point, as_begun, check_agreement
from .preparing import Prepared, checked_cases, enter_modes, prepare, with_data
from .quick import Quick, suits
from .running import Call, Outcome, delivered, run


class NashSolver:
    """It treats any leaders as players like the others. `is_used_again` has it keep its work."""

    def __init__(self, game: Game, options: Options, *, is_used_again: bool) -> None:
        self._game = game
        self._options = options
        self._is_used_again = is_used_again
        self._like: Tensor | None = None
        self._kept: Kept | None = None
        self._quick: Quick | None = None
        self._memory: Memory | None = None

    def solve(
        self, data: Any = None, start: Point | None = None, cases: Any = None, search: bool = False
    ) -> Outcome:
        """As `Solver.solve`, for `cases` that have been checked."""
        options = self._options
        given = given_start(start)
        axes = Axes(options.runs, None if cases is None else len(leaves(cases)[0]))
        # It keeps the caller's torch modes, and so is made before the solve's own are entered.
        callback = Callback(options.callback)
        like = self._like
        if like is None:
            like = dtype_and_device(self._game, options.dtype, options.device, given)

        with ExitStack() as cleanup:
            cleanup.enter_context(short_of_memory("the solve"))
            clock = Clock(options.budget.seconds, cleanup.enter_context(signals.deferred()))
            request = self._request(like, axes, given, with_data(cases, data), cleanup)
            clock.alone = request.team.size == 1
            call = Call(options, request, axes, clock, callback, cleanup)
            outcome = self._again(call, start, search) or self._anew(call, like, start)

        self._like = like
        if options.resume:
            self._options = replace(options, resume=False)
        return outcome

    def limit_steps(self, steps: int) -> None:
        """In the calls that follow."""
        self._options = replace(self._options, budget=replace(self._options.budget, steps=steps))

    def _request(
        self, like: Tensor, axes: Axes, start: dict[str, Any], cases: Any, cleanup: ExitStack
    ) -> Request:
        options = self._options
        team = options.team(like, axes.total)
        cleanup.enter_context(team.together())
        request = Request(
            runs=axes.total,
            seed=options.seed,
            smoothing=options.smoothing,
            start=start,
            team=team,
            batch=options.budget.batch,
            by_values=options.gradient == "values",
            cases=cases,
            method=choose.describe(options.method),
            samples=options.budget.samples,
        )
        if team.size > 1:
            others = {**axes._asdict(), "dtype": like.dtype, "game": self._game}
            check_agreement(request, options, others)
        if options.resume and options.logdir is not None:
            request = as_begun(request, options.logdir)
        return request

    # A game that is as it was.

    def _again(self, call: Call, start: Point | None, search: bool) -> Outcome | None:
        """With what was kept. None if the game or the form of its data has changed."""
        kept = self._kept
        memory = self._memory
        if kept is None or memory is None or memory.axes != call.axes:
            return None
        with ExitStack() as modes:
            enter_modes(self._game, kept.problem.like, modes, thaws=kept.thaws)
            modes.enter_context(full_precision)
            x = memory.moved(kept.problem, call.request)
            if not kept.take(call.request, x):
                return None
            kept.problem.remember(memory.reach)
            begun = memory.start_at(x, _guess_of(start))
            recalled = None if search else memory.recalled
            outcome: Outcome | Start = begun
            if recalled is not None:
                before = memory.problem.oracle.caller.data if start is None else ()
                outcome = self._quickly(call, kept, begun, recalled, before)
            if isinstance(outcome, Start):
                judge = Judge(kept.problem, call.options.budget, kept.systems, recalled)
                modes.callback(judge.forget)
                outcome = run(call, kept.problem, judge, outcome, solve_once)
            self._memory = Memory.of(kept.problem, kept.systems, call.axes, outcome, memory)
            return outcome

    def _quickly(
        self, call: Call, kept: Kept, start: Start, recalled: Recalled, before: Draws
    ) -> Outcome | Start:
        """Without an outcome, it gives where the whole strategy should begin."""
        options = call.options
        if not options.may_use_newton or options.is_observed or start.spare:
            return start
        system = kept.systems.get()
        outcome: Outcome | Start = start
        with suppress(signals.Overdue), until(call.clock.for_work()):
            if self._quick is None and suits(system):
                self._quick = Quick(system)
            if self._quick is not None:
                outcome = self._quick(call, system, start, recalled, before)
        if isinstance(outcome, Start):
            return outcome
        result = outcome.result
        if options.differentiable:
            implicit.check_supported(kept.problem, Traits(), options.split)
            result = with_gradients(result, kept.problem, outcome.end, call.request)
        return Outcome(result, outcome.end, call.clock.signals.first())

    # A game that is new, or has changed.

    def _anew(self, call: Call, like: Tensor, start: Point | None) -> Outcome:
        memory = self._memory
        self._kept = self._quick = None
        prepared = None
        guess = _guess_of(start)
        if memory is not None and memory.axes == call.axes:
            request = replace(call.request, start={**memory.as_start(), **call.request.start})
            # The last solution may no longer fit. Any other fault is raised again below.
            with suppress(ValueError):
                prepared = self._prepare(call._replace(request=request), like)
                guess = max(guess, memory.guess)
                start = start if isinstance(start, Result) else memory.result
        prepared = prepared or self._prepare(call, like)
        problem, judge, _ = prepared
        problem.remember(None if memory is None else memory.reach)
        modules.carry_buffers(problem, start)
        kept = None
        if self._is_used_again and can_keep(problem, judge, call.request):
            kept = Kept(self._game, prepared)
        call.cleanup.callback(judge.release if kept is None else judge.forget)
        outcome = run(call, problem, judge, Start(guess), solve_once)
        if self._is_used_again:
            self._kept = kept
            if kept is not None:
                kept.systems.widen()
            self._memory = Memory.of(problem, judge.systems, call.axes, outcome, memory)
        return outcome

    def _prepare(self, call: Call, like: Tensor) -> Prepared:
        options = call.options
        make = partial(formulate, call.request)
        return prepare(self._game, like, make, options.budget, options.may_use_newton, call.cleanup)


def _guess_of(start: Point | None) -> Guess:
    if isinstance(start, Result) and start.status == "converged":
        return Guess.SOLUTION
    return Guess.NONE if start is None else Guess.GIVEN


def solve_once(game: Game, *, start: Any = None, cases: Any = None, **given: Any) -> Result:
    """By `auto`, with the options of `solve`."""
    solver = NashSolver(game, Options.checked(game, "auto", given), is_used_again=False)
    result, _, signal = solver.solve(None, start, checked_cases(cases))
    return delivered(result, signal)
