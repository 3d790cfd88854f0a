"""`solve`: checks its arguments, and assembles the problem, the method and the observers."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from .._evidence import implicit
from .._mcp.layout import PRICES
from .._mcp.points import packed_point
from .._methods import choose
from .._methods.base import Budget
from .._methods.repeater import Repeater
from .._methods.settings import Settings
from .._model.game import Game
from .._monitors.display import Display
from .._noise.nested import leaves
from .._noise.smoothing import Smoothing
from .._runtime import signals
from .._runtime.checks import count, number, unknown
from .._runtime.clock import Clock
from .._runtime.constant import exact
from .._runtime.limits import short_of_memory
from .._runtime.team import SPLITS, Team
from .._sampled.forms import Request, formulate
from .._sampled.problem import Problem, dtype_and_device
from .._solve import loop, verdict, wording
from .._solve.aside import standard_errors
from .._solve.callback import Callback, Reading
from .._solve.history import History
from .._solve.metrics import Metric, Metrics
from .._solve.presenting import Axes
from .._solve.rare import with_caveats
from .._solve.reporting import report
from .._solve.result import Interrupted, Result, as_point
from . import modules
from .absent import with_absent_rows
from .gradients import with_gradients
from .preparing import checked_cases, is_by_values, prepare

Point = Mapping[str, Any] | Result | str | PathLike[str]


@dataclass(frozen=True)
class TimeSettings:
    # Under a shorter limit in seconds, compiling would take too much of it.
    least_to_compile: float = 120
    # The share of the seconds that is kept for closing a run, if its error is bounded and if not.
    to_judge: float = 0.15
    to_measure: float = 0.02


TIME = TimeSettings()


def solve(
    game: Game,
    method: choose.Choice = "auto",
    *,
    steps: int | None = None,
    samples: int | None = None,
    batch: int | None = None,
    lr: float | Mapping[str, float] | None = None,
    tol: float | None = None,
    seconds: float | None = None,
    runs: int | None = None,
    cases: Any = None,
    seed: int = 0,
    smoothing: Smoothing | None = None,
    gradient: Literal["autograd", "values"] = "autograd",
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    compile: bool | Literal["auto"] = "auto",
    start: Point | None = None,
    differentiable: bool = False,
    logdir: str | PathLike[str] | None = None,
    resume: bool = False,
    checkpoint_every: float = 10.0,
    log_every: int | None = None,
    log_by: Literal["steps", "samples"] = "steps",
    hparams: Mapping[str, Any] | None = None,
    reference: Point | None = None,
    metrics: Mapping[str, Metric] | None = None,
    callback: Callable[[Reading], Any] | None = None,
    progress: bool = False,
    split: str | None = None,
    theta: float | None = None,
    eta: float | None = None,
    lipschitz: float | None = None,
    nu: float | None = None,
    diameter: float | None = None,
    c: float | None = None,
    r: float | Mapping[str, Any] | None = None,
    bounds: Any = None,
    relaxed: bool | None = None,
) -> Result:
    """Find an equilibrium of `game`. Only the game is needed.

    method: "auto", "extragradient", "dasa", "asa", "hsa", or a function from parameter groups to
        a torch optimizer, such as `partial(torch.optim.Adam, lr=0.01)`, or to an optimizer and
        its scheduler. A dict gives each player its own.
    lr: the learning rate of trained players: a number, or a dict by player.
    steps, samples: limits on the steps, and on the draws of the noise, for each run. With
        recourse or risk, `samples` is the number of scenarios to draw, and 1,000 by default.
    batch: the samples for each step; for "auto", the number to begin with.
    tol: the relative error to stop at.
    seconds: a limit on the time of the whole call.
    gradient: "values" estimates the gradients of the smoothed costs from their values, and so sees
        jumps. Without `smoothing`, it picks a radius that shrinks.
    metrics: functions of `x` by name, whose values are kept in the history and logged. Each
        gives a number or a dict of them, and sees the players' modules in evaluation mode.
    callback: called at each reading with an object that has `step`, `samples`, `residual`, `x`,
        `modules` and `metrics`. A true answer ends the run, with a result.
    runs: the number of independent runs, solved as one batch.
    cases: a tensor or a dict of them. Each row is the `xi` of a game of its own, in one batch.
    start, reference: decisions by name, a `Result` or a saved one. The distance to `reference`
        is logged.
    differentiable: let `x` and `prices` carry gradients to the tensors that the game uses.
    logdir: a folder for TensorBoard events, checkpoints and result.json. `resume` goes on from
        its checkpoint; `checkpoint_every` is in seconds and `log_every` in steps.
    log_by, hparams: TensorBoard's horizontal axis, and further columns for its HParams page.
    split: "players", "samples" or "runs": what the processes of torchrun divide.
    theta: HSA's constant. eta, lipschitz, nu, diameter, c, r, bounds, relaxed: those of DASA
        and ASA, estimated when left out.

    >>> from torchvi import Game, Player
    >>> result = solve(Game({"a": Player(lambda x, xi: (x["a"] - 3) ** 2)}))
    >>> result.status, round(result.x["a"].item(), 3)
    ('converged', 3.0)
    """
    check_kinds(game, smoothing, compile)
    by_values = is_by_values(game, gradient)
    measures = Metrics(metrics)
    watcher = Callback(callback)
    display = Display.checked(log_by, hparams)
    if resume and logdir is None:
        raise ValueError("resume needs the logdir of the run to go on with")
    settings = Settings(theta, eta, lipschitz, nu, diameter, c, r, bounds, relaxed, lr)
    method, settings = choose.normalize(method, settings)
    budget = Budget.checked(steps, samples, batch, tol, seconds)
    runs = None if runs is None else count("runs", runs)
    seed = count("seed", seed, least=0)
    log_every = None if log_every is None else count("log_every", log_every)
    checkpoint_every = number("checkpoint_every", checkpoint_every, zero=True)
    if compile == "auto" and (budget.seconds or math.inf) < TIME.least_to_compile:
        compile = False
    start = Result.load(start) if isinstance(start, str | PathLike) else start
    first = _start(start)
    cases = checked_cases(cases)
    axes = Axes(runs, None if cases is None else len(leaves(cases)[0]))
    like = dtype_and_device(game, dtype, device, first)

    with ExitStack() as cleanup:
        cleanup.enter_context(short_of_memory("the solve"))
        clock = Clock(budget.seconds, cleanup.enter_context(signals.deferred()))
        team = _team(split, like, axes.total)
        cleanup.enter_context(team.together())
        clock.alone = team.size == 1
        request = Request(
            runs=axes.total,
            seed=seed,
            smoothing=smoothing,
            start=first,
            team=team,
            batch=budget.batch,
            by_values=by_values,
            cases=cases,
            method=choose.describe(method),
            samples=budget.samples,
        )
        if team.size > 1:
            others = {
                **axes._asdict(),
                "dtype": like.dtype,
                "gradient": gradient,
                "resume": resume,
                "log_every": log_every,
                "logdir": logdir is not None,
                "game": game,
            }
            _check_agreement(request, budget, settings, others)
        if resume and logdir is not None:
            request = _as_begun(request, logdir)

        # Check the game and lay it out on the device, which `prepare` does by `formulate`.
        make = partial(formulate, request)
        may_use_newton = method == "auto" and lr is None
        problem, judge = prepare(game, like, make, budget, may_use_newton, cleanup)
        modules.carry_buffers(problem, start)
        if differentiable:
            implicit.check_supported(problem, judge.traits, split)

        # Assemble the method and what observes it.
        history = History(log_every, _reference(problem, reference, request), measures, axes)
        history.try_metrics(problem)
        record = None
        if logdir is not None:
            from .._monitors.record import Record

            options = _options(problem, method, settings, seed, budget.batch)
            record = Record(logdir, resume, problem, options, display, cleanup)
            settings = settings.resumed(record.constants)
        repeater = Repeater(problem, compile)
        solver = choose.build(method, settings, problem, judge.budget, judge, repeater)
        observers = [] if record is None else record.begin(solver, history, checkpoint_every, clock)
        observers += watcher.observers(solver, history)
        if progress and team.rank == 0:
            from .._monitors.progress import Progress

            bar = Progress(solver)
            observers.append(bar)
            cleanup.callback(bar.close)

        # Take the steps, and have the last point judged. `signal` is the number of one, or 0.
        clock.reserve(TIME.to_measure if judge.traits.unjudged else TIME.to_judge)
        signal = loop.run(solver, history, observers, clock)
        found = verdict.conclude(solver, judge, clock, interrupted=bool(signal))
        if problem.tree and problem.tree.is_drawn:
            found = _with_standard_errors(found, problem, budget.tol, clock, bool(signal))
        signal = _signal_so_far(signal, team, clock)

        result = report(
            solver,
            found,
            history,
            axes,
            interrupted=bool(signal) and not (loop.is_over(solver) and found.complete),
            method=choose.describe(method),
            compiled=repeater.used,
            logdir=None if record is None else str(record.folder),
        )
        result = with_caveats(result, problem, problem.space.gather(found.claim.x))
        result.message += wording.after_verdict(solver, history, result.status)
        result = with_absent_rows(result, problem, request, clock, solve)
        modules.attach(result, problem)
        if record is not None:
            record.end(solver, result, found.certificate)
        signal = _signal_so_far(signal, team, clock)
        if differentiable and not signal:
            result = with_gradients(result, problem, found, request)
            result = with_absent_rows(result, problem, request, clock, solve)
            signal = clock.signals.first()
    if signal:
        raise Interrupted(result, signal)
    return result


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


def check_kinds(game: Any, smoothing: Any, compile: Any) -> None:
    if not isinstance(game, Game):
        hint = "; call the function to get one" if callable(game) else ""
        raise TypeError(f"a Game is needed, got {game!r}{hint}")
    if smoothing is not None and not isinstance(smoothing, Smoothing):
        raise TypeError(f"smoothing must be MSR(radius) or MCR(radius), got {smoothing!r}")
    if not isinstance(compile, bool) and compile != "auto":
        raise ValueError(f"compile must be True, False or 'auto', got {compile!r}")


def _as_begun(request: Request, logdir: str | PathLike[str]) -> Request:
    """A run goes on summing its scenarios, or sampling them, as it began."""
    from .._monitors.checkpoint import options_in
    from .._monitors.folder import CHECKPOINT

    team = request.team
    options = team.collect(options_in(Path(logdir, CHECKPOINT)) if team.rank == 0 else None)[0]
    if options is None:
        return request
    if (scenarios := options.get("scenarios")) is None:
        return replace(request, may_sum=False)
    return replace(request, samples=None if scenarios == "all" else request.samples or scenarios)


def _check_agreement(
    request: Request, budget: Budget, settings: Settings, others: dict[str, Any]
) -> None:
    """Ranks that differ would meet at different places, and hang."""
    smoothing = request.smoothing
    asked = {
        "method": request.method,
        **budget.stored(),
        **vars(settings),
        "seed": request.seed,
        "split": request.team.split,
        "seconds": budget.seconds is not None,
        "smoothing": smoothing and (type(smoothing).__name__, smoothing.radius),
        **others,
    }
    first, *rest = request.team.collect({name: repr(value) for name, value in asked.items()})
    for rank, other in enumerate(rest, 1):
        for name in (name for name in first if first[name] != other[name]):
            raise ValueError(
                f"all ranks must call solve alike, but {name} is {first[name]} on rank 0 and "
                f"{other[name]} on rank {rank}"
            )


def _team(split: str | None, like: Tensor, runs: int) -> Team:
    if split is None:
        return Team()
    if split not in SPLITS:
        raise ValueError(unknown("split", split, SPLITS))
    from .._runtime.distributed import join

    return join(split, like.device, runs)


def _start(start: Point | None) -> dict[str, Any]:
    if start is None:
        return {}
    decisions, prices = as_point(start, "start")
    return dict(decisions) if prices is None else {**decisions, PRICES: prices}


def _reference(
    problem: Problem, reference: Point | None, request: Request
) -> tuple[Tensor, Tensor] | None:
    """The reference as a flat point, and which of its coordinates were given."""
    if reference is None:
        return None
    given = as_point(reference, "reference")[0]
    layout = problem.layout
    given = packed_point(problem.formulation, given, "reference", request.runs, request.case_count)
    point = layout.padded(problem.flatten(given, "reference"))
    known = [problem.like.new_full((b.members * b.size,), b.name in given) for b in layout.blocks]
    return problem.space.local(point), problem.space.local(torch.cat(known))


def _options(
    problem: Problem, method: choose.Choice, settings: Settings, seed: int, batch: int | None
) -> dict[str, Any]:
    """What a resumed run may not change."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: plain(part) for name, part in value.items()}
        return value if value is None or isinstance(value, bool) else exact(value).tolist()

    smoothing = None if problem.chooses_radius else problem.sampler.smoothing
    return {
        "method": choose.describe(method),
        "seed": seed,
        "runs": problem.all_runs,
        "batch": batch,
        "dtype": str(problem.like.dtype).removeprefix("torch."),
        "device": problem.like.device.type,
        "smoothing": smoothing and f"{type(smoothing).__name__}({plain(smoothing.radius)})",
        "gradient": "values" if problem.by_values else None,
        "scenarios": problem.tree and (problem.scenarios if problem.tree.is_drawn else "all"),
        "split": problem.team.split,
        "processes": problem.team.size,
        **{name: plain(value) for name, value in vars(settings).items()},
    }
