"""What TensorBoard shows of a solve."""

import math
import textwrap
from typing import Any

import torch
from torch import Tensor

from .._evidence.certificate import Certificate
from .._evidence.judge import Judge
from .._mcp.layout import Block
from .._methods.base import Method
from .._model.players import Population
from .._noise.nested import leaves
from .._runtime.clock import Clock, until
from .._runtime.events import Band, EventFile
from .._runtime.signals import Overdue
from .._sampled.problem import Problem
from .._sampled.violations import on_batches
from .._solve.history import RUNS, History, by_run, mean_over_runs
from .._solve.loop import Observer, is_over
from .._solve.reporting import STATUSES
from .._solve.result import Result
from . import bands
from .display import Display

# A game of up to so many variables is judged whenever its work, of at least so much, has doubled.
_JUDGED_SIZE = 300
_FIRST_JUDGED = 64
# Up to so many players have bands for their costs.
_BANDED_PLAYERS = 8
_CHARTS: dict[str, dict[str, str | Band]] = {
    "Is it getting there?": {"residual": "^residual$", "relative error": "^error(/|$)"},
    "Which player lags?": {"residual by player": "^residual/", "costs": "^cost/"},
    "Details": {"distance": "^distance", "stepsizes": "^stepsize/", "violations": "^violation/"},
}


def banded(problem: Problem, history: History) -> list[str]:
    """The tags whose median and band over the runs are shown."""
    if (history.axes.runs or 1) == 1:
        return []
    players = problem.game.players
    has_costs = problem.game._has_costs and len(players) <= _BANDED_PLAYERS
    return [*history.measured, *(f"cost/{name}" for name in players if has_costs)]


def write_header(events: EventFile, header: dict[str, Any]) -> None:
    """The run's row in HParams, and its charts."""
    options = {
        f"solve/{name}" if header["hparams"].get(name, value) != value else name: value
        for name, value in header["options"].items()
    }
    events.hyperparameters(options | header["hparams"])
    spreads = {name: bands.tags(name) for name in header["bands"]}
    events.layout({bands.TITLE: spreads, **_CHARTS} if spreads else _CHARTS)


class Board(Observer):
    """Every rank takes part in measuring, and the one that has `events` writes."""

    def __init__(
        self, events: EventFile | None, display: Display, history: History, clock: Clock
    ) -> None:
        self._events = events
        self._display = display
        self._history = history
        self._clock = clock
        self._judge: Judge | None = None

    def read(self, method: Method, reading: dict[str, float]) -> None:
        problem = method.problem
        x = problem.space.gather(method.x)
        series = _series(method, x)
        means = torch.stack([values.mean(1) for values in series.values()], 1)
        scalars = dict(zip(series, mean_over_runs(problem, means).tolist(), strict=True))
        scalars |= self._bands(problem, dict(zip(series, means.T, strict=True)))
        if self._events is None:
            return
        position = self._display.position(method)
        shown = {name: value for name, value in reading.items() if name not in ("step", "samples")}
        self._events.scalars(position, shown | scalars | method.counters() | self._error(method))
        for block in problem.layout.players:
            if _is_crowd(method, block):
                self._events.histogram(position, f"x/{block.name}", x[:, block.span].flatten())
        self._events.flush()

    def _bands(self, problem: Problem, own: dict[str, Tensor]) -> dict[str, float]:
        """`own` has this rank's runs' values of the tags that the history lacks."""
        history = self._history
        names = banded(problem, history)
        runs = by_run(problem, {name: own[name] for name in names if name in own}, history.axes)
        scalars: dict[str, float] = {}
        for name in names:
            values = runs[name].tolist() if name in runs else history.series[RUNS + name][-1]
            scalars |= bands.scalars(name, values)
        return scalars

    def _error(self, method: Method) -> dict[str, float]:
        """By a judge of its own, so that watching a run does not change it."""
        problem = method.problem
        series = self._history.series
        work = [0, *map(max, series["step"][-2:], series["samples"][-2:])]
        due = work[-1] >= _FIRST_JUDGED and work[-1].bit_length() > work[-2].bit_length()
        small = problem.all_runs == problem.team.size == 1 and problem.layout.size <= _JUDGED_SIZE
        ending = is_over(method) or self._clock.elapsed() >= self._clock.to_work
        if not (due and small) or ending or method.judge.traits.unjudged:
            return {}
        self._judge = self._judge or Judge(problem, method.budget)
        try:
            with problem.work.uncounted(), until(self._clock.for_work()):
                return _errors(problem, self._judge(method.glimpse(), final=not problem.noisy))
        except Overdue:
            return {}

    def end(self, method: Method, result: Result, found: Certificate | None) -> None:
        if self._events is None:
            return
        evidence = {"residual": result.residual, "error": result.error}
        evidence |= {
            f"stderr/{name}": max(float(v.max()) for v in leaves(value))
            for name, value in result.stderr.items()
        }
        evidence["status"] = STATUSES.index(result.status)
        known = _errors(method.problem, found) if found and math.isfinite(result.error) else {}
        position = self._display.position(method)
        self._events.scalars(position, {f"final/{k}": v for k, v in evidence.items()} | known)
        self._events.text(position, "result", str(result))
        verdict = [f"{result.status}: {result.message}", *result.warnings]
        self._events.text(position, "status", "\n\n".join(map(_wrapped, verdict)))
        self._events.flush()


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 90)


def _series(method: Method, x: Tensor) -> dict[str, Tensor]:
    """By tag, (runs, ...), to be averaged."""
    problem = method.problem
    layout = method.problem.layout
    steps = problem.space.gather(method.stepsizes())
    series = {f"stepsize/{block.name}": steps[:, block.span] for block in layout.players}
    if problem.game._has_costs:
        costs = problem.oracle.costs(method.x, method.recent_draws())
        series |= {f"cost/{name}": cost.reshape(len(x), -1) for name, cost in costs.items()}
    for index in range(min(layout.prices, 16)):
        series[f"price/{index}"] = x[:, layout.decisions + index, None]
    if problem.formulation.in_batches:
        violations = on_batches(problem, x, [method.recent_draws()])
    else:
        violations = problem.oracle.violations(x)
    for name, excess in violations.items():
        series[f"violation/{name}"] = excess[:, None]
    return series


def _errors(problem: Problem, found: Certificate) -> dict[str, float]:
    if found.shares is None:
        return {}
    errors = {f"error/{b.name}": found.shares[:, b.span].max() for b in problem.layout.players}
    pairs = {"error": found.error.max(), **errors}.items()
    return {tag: float(value) for tag, value in pairs if value.isfinite()}


def _is_crowd(method: Method, block: Block) -> bool:
    return isinstance(method.problem.game.players[block.name], Population) or block.size > 8
