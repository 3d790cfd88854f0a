"""Several equilibria of one game, from many starts."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._leaders.games import whole_game
from .._mcp.points import decisions
from .._methods.base import Budget
from .._model.game import Game
from .._nash.memory import given_start
from .._nash.options import Options
from .._nash.preparing import prepare, with_data
from .._nash.scattering import scattered_points
from .._noise.nested import leaves, mapped
from .._runtime.checks import count
from .._runtime.clock import Clock
from .._sampled.forms import Request, formulate
from .._sampled.problem import dtype_and_device
from .._solve.result import Result
from .solver import Solver
from .solving import solve


@dataclass(frozen=True)
class EquilibriaSettings:
    # Two answers are one if they differ by no more than so many standard errors, plus so many times
    # their bound on the error, plus eps to this power.
    standard_errors: float = 6.0
    errors: float = 10.0
    rounding: float = 0.3
    # The batch has this share of the seconds.
    time_of_batch: float = 0.7


SETTINGS = EquilibriaSettings()

# They watch the batch alone.
_OBSERVERS = ("logdir", "resume", "callback", "progress", "hparams")


def equilibria(game: Game, *, starts: int = 64, **options: Any) -> list[Result]:
    """Distinct equilibria, each as a result that has converged. There may be others.

    The `starts` are scattered over the domains and their faces, and are solved in one batch. The
    equilibria that most of them reach come first. The options are those of `solve`.

    >>> from torchvi import Box, Game, Player
    >>> def follower(own, other):
    ...     return Player(lambda x, xi: x[own] * (1 - 2 * x[other]), Box(0, 1))
    >>> found = equilibria(Game({"a": follower("a", "b"), "b": follower("b", "a")}))
    >>> sorted(round(result.x["a"].item(), 3) for result in found)
    [0.0, 0.5, 1.0]
    """
    starts = count("starts", starts)
    for name in options.keys() & {"runs", "cases", "split"}:
        if options[name] is not None:
            raise ValueError(f"equilibria makes its own batch of one game, and takes no {name}=")
    first = options.pop("start", None)
    points, like = _starts(game, starts, first, options)
    options |= {"dtype": like.dtype, "device": like.device}
    seconds = options.pop("seconds", None)
    clock = Clock(seconds)
    alone = Solver(game, **{k: v for k, v in options.items() if k not in _OBSERVERS})
    with clock.around_solves():
        if game.leaders:
            # A leader's search has starts of its own, and takes no batch.
            candidates = [mapped(itemgetter(run), points) for run in range(starts)]
        else:
            limit = seconds and SETTINGS.time_of_batch * seconds
            candidates = _distinct_runs(
                solve(game, runs=starts, start=points, seconds=limit, **options)
            )
        found: list[Result] = []
        for start in candidates:
            if clock.elapsed() >= clock.seconds:
                break
            result = alone.solve(start=start, search=True)
            if result.status == "converged" and not any(_is_same(result, old) for old in found):
                found.append(result)
    return found


def _starts(game: Game, starts: int, first: Any, options: Mapping[str, Any]) -> tuple[Any, Tensor]:
    """By player, with a first axis. The first is the one that was given, or the game's own."""
    known = {k: v for k, v in options.items() if k not in ("method", "data", "cases")}
    checked = Options.checked(game, options.get("method", "auto"), known)
    given = given_start(first)
    like = dtype_and_device(game, checked.dtype, checked.device, given)
    cases = with_data(None, options.get("data"))
    request = Request(seed=checked.seed, start=given, cases=cases, samples=checked.budget.samples)
    with ExitStack() as cleanup:
        whole = whole_game(game) if game.leaders else game
        problem = prepare(
            whole, like, partial(formulate, request), Budget(), False, cleanup
        ).problem
        points = decisions(problem.formulation, scattered_points(problem, starts), every_row=True)
    return problem.game._without_holder(points), like


def _distinct_runs(batch: Result) -> list[dict[str, Any]]:
    """The decisions of the runs that have converged, once each, and the most frequent first."""
    groups: list[list[int]] = []

    def of_run(run: int) -> tuple[Any, Any]:
        return mapped(itemgetter(run), batch.x), mapped(itemgetter(run), batch.stderr)

    for run in (run for run, status in enumerate(batch.run_status) if status == "converged"):
        alike = (each for each in groups if _are_close(of_run(run), of_run(each[0]), 0.0))
        if (group := next(alike, None)) is None:
            groups.append([run])
        else:
            group.append(run)
    return [of_run(group[0])[0] for group in sorted(groups, key=len, reverse=True)]


def _is_same(first: Result, second: Result) -> bool:
    error = 0.0 if first.degrees_of_freedom else first.error + second.error
    return _are_close((first.x, first.stderr), (second.x, second.stderr), error)


def _are_close(first: tuple[Any, Any], second: tuple[Any, Any], error: float) -> bool:
    """Two pairs of decisions and standard errors. `error` is relative to each player's size."""
    for name in first[0]:
        a, a_spread, b, b_spread = (
            torch.cat([leaf.detach().flatten() for leaf in leaves(part[name])])
            for part in (*first, *second)
        )
        eps = torch.finfo(a.dtype).eps
        overall = max(float(leaf.abs().max()) for leaf in leaves([first[0], second[0]]))
        size = torch.maximum(a.abs().max(), b.abs().max())
        allowed = (SETTINGS.errors * error + eps**SETTINGS.rounding) * size + eps**0.75 * max(
            overall, 1
        )
        if (
            (a - b).abs() > allowed + SETTINGS.standard_errors * torch.hypot(a_spread, b_spread)
        ).any():
            return False
    return True
