"""What TensorBoard shows of a solve."""

from typing import Any

import torch

from .._methods.base import Method
from .._model.players import Population
from .._problem.layout import Block
from .._solve.history import mean_over_runs
from .._solve.loop import Observer
from .._solve.result import Result
from .events import EventFile

_HISTOGRAM_VALUES = 10_000


class Board(Observer):
    """Every rank takes part in measuring, and the one that has `events` writes."""

    def __init__(self, events: EventFile | None) -> None:
        self._events = events

    def begin(self, hyperparameters: dict[str, Any]) -> None:
        if self._events is not None:
            self._events.hyperparameters(hyperparameters)
            self._events.flush()

    def read(self, method: Method, reading: dict[str, float]) -> None:
        problem, blocks = method.problem, method.problem.layout.players
        x, steps = (problem.space.gather(v) for v in (method.x, method.stepsizes()))
        series = {f"stepsize/{block.name}": steps[:, block.span] for block in blocks}
        if problem.game._has_costs:
            costs = problem.field.costs(method.x, method.recent_draws())
            series |= {f"cost/{name}": cost.reshape(len(x), -1) for name, cost in costs.items()}
        for index in range(min(problem.layout.prices, 16)):
            series[f"price/{index}"] = x[:, problem.layout.decisions + index, None]
        means = torch.stack([values.mean(1) for values in series.values()], 1)
        scalars = dict(zip(series, mean_over_runs(problem, means).tolist(), strict=True))
        if self._events is None:
            return
        shown = {name: reading[name] for name in ("residual", "distance") if name in reading}
        self._events.scalars(method.steps, shown | scalars)
        for block in blocks:
            if _is_crowd(method, block):
                values = x[:, block.span].flatten()
                # An odd stride does not lock on to one coordinate of an even-sized row.
                some = values[:: len(values) // _HISTOGRAM_VALUES | 1].cpu().numpy()
                self._events.histogram(method.steps, f"x/{block.name}", some)
        self._events.flush()

    def end(self, result: Result) -> None:
        if self._events is None:
            return
        evidence = {"residual": result.residual, "error": result.error}
        evidence |= {f"stderr/{name}": float(value.max()) for name, value in result.stderr.items()}
        self._events.scalars(result.steps, {f"final/{k}": v for k, v in evidence.items()})
        self._events.text(result.steps, "result", str(result))
        self._events.flush()


def _is_crowd(method: Method, block: Block) -> bool:
    return isinstance(method.problem.game.players[block.name], Population) or block.size > 8
