"""What each player could save by a best response."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from os import PathLike
from typing import Any, Literal

import torch
from torch import Tensor

from .._evidence.judge import Judge
from .._methods.base import Budget
from .._methods.choose import Settings, build
from .._methods.repeater import Repeater
from .._model.game import Game
from .._model.players import Player, Population
from .._noise.nested import leaves, mapped
from .._problem.forms import Request, formulate
from .._problem.nature import nature
from .._problem.points import decisions, lowered_point
from .._problem.problem import Problem, placement
from .._runtime.checks import count, unknown
from .._runtime.constant import exact
from .._solve.history import History
from .._solve.loop import run
from .._solve.presenting import Axes
from .._solve.result import Result, as_point
from .modules import carry_buffers
from .preparing import checked_cases, is_by_values, prepare
from .replies import Replies, scattered
from .solving import Point


def regret(
    game: Game,
    x: Point,
    *,
    samples: int = 16_384,
    steps: int | None = None,
    seed: int = 0,
    cases: Any = None,
    gradient: Literal["autograd", "values"] = "autograd",
) -> dict[str, Tensor]:
    """For each player, and each member of a population, what a best response to `x` would save.

    A response keeps to the shared constraints, and pays the game's regularization. It is sought
    from `x` and from several other starts, so for a cost that is not convex the regret is a lower
    bound. Under noise it is found on `samples` draws and valued on as many fresh ones.
    The search takes at most `steps`: by default 2,000, or 320 under noise. A network's response is
    trained from `x` alone, with a new batch at each step. `gradient` and `cases` are as in
    `solve`. With recourse or risk, a response is found and valued on the scenarios of `x`.

    >>> from torchvi import Box, Game, Player
    >>> game = Game({"a": Player(lambda x, xi: -x["a"] ** 2, Box(-1, 1))})
    >>> round(regret(game, {"a": 0.0})["a"].item(), 4)
    1.0
    """
    if not isinstance(game, Game):
        raise TypeError(f"regret needs a Game, got {game!r}")
    if not game._has_costs:
        raise ValueError("a game made from a map has no costs to regret; see the result's residual")
    steps = (2000 if game.noise is None else 320) if steps is None else count("steps", steps)
    x = Result.load(x) if isinstance(x, str | PathLike) else x
    samples, given = count("samples", samples, least=64), as_point(x, "x")[0]
    for name in given.keys() - game.players.keys():
        raise ValueError(f"in x, {unknown('player', name, game.players)}")
    for name in game.players.keys() - given.keys():
        raise ValueError(f"x has no decision for player {name!r}")
    cases = checked_cases(cases)
    axes = _axes(game, given, cases)
    request = Request(
        axes.total, seed, start=given, by_values=is_by_values(game, gradient), cases=cases
    )
    request = _with_scenarios_of(x, request)
    with ExitStack() as cleanup:
        like = placement(game, None, None, given)
        problem, _ = prepare(game, like, partial(formulate, request), Budget(), True, cleanup)
        start = lowered_point(problem.game, given, "x", request.runs, request.case_count)
        flat = problem.layout.padded(problem.flatten(start, "x"))
        if problem.stages and problem.stages.sampled and request.table is None:
            _refuse_recourse(game)
        _check_point(game, given, problem, flat)
        points, each = decisions(problem.game, problem.layout, flat), []
        for index in range(len(flat)):
            point = mapped(itemgetter(index), points)
            if game._is_plain and not problem.stages:
                case = mapped(itemgetter(slice(index, index + 1)), problem.cases)
                each.append(
                    _Responses(problem, point, x, samples, steps, seed, case).savings(
                        list(game.players)
                    )
                )
            else:
                replies = Replies(problem, point, index, request, Budget(steps, samples))
                each.append({name: replies.saving(name) for name in game.players})
    return dict(axes.of({name: torch.stack([one[name] for one in each]) for name in game.players}))


def _with_scenarios_of(result: Point, request: Request) -> Request:
    if not isinstance(result, Result) or result.scenarios is None or not result.samples:
        return request
    table = mapped(lambda leaf: leaf if result.runs else leaf[None], result.scenarios)
    return replace(request, samples=result.samples, table=table)


def _check_point(game: Game, given: Mapping[str, Any], problem: Problem, flat: Tensor) -> None:
    for name, player in game.players.items():
        for key in (key for key in player._variables if key is not None and key not in given[name]):
            raise ValueError(f"x has no value for the variable {key!r} of player {name!r}")
    slack = problem.eps**0.4 * (1 + float(flat.abs().max()))
    for name, excess in () if game._is_plain else problem.field.violations(flat).items():
        if excess.max() > slack:
            warnings.warn(
                f"x breaks the constraint {name!r} by {float(excess.max()):.3g}, so it is no "
                "equilibrium, whatever its regret",
                stacklevel=3,
            )


def _axes(game: Game, given: Mapping[str, Any], cases: Any) -> Axes:
    """An axis that the first decision has beyond its own and the cases' is that of the runs."""
    name, player = next(iter(game.players.items()))
    key, bound = next(iter(player._variables.items()))
    value = given[name].get(key, 0.0) if isinstance(given[name], Mapping) else given[name]
    first, count = exact(value, f"x[{name!r}]"), None if cases is None else len(leaves(cases)[0])
    own = len(player._stack + bound.shape) + (bound.observes is not None) + (cases is not None)
    return Axes(len(first) if first.ndim > own else None, count)


def _refuse_recourse(game: Game) -> None:
    for name, _, _ in game._observed:
        raise ValueError(
            f"the decision of player {name!r} refers to drawn scenarios; pass the Result as x, "
            "which has them"
        )


@dataclass
class _Responses:
    """The game in which everyone answers the fixed point `x`, and so nobody affects another."""

    original: Problem
    x: dict[str, Tensor]
    given: Point
    samples: int
    steps: int
    seed: int
    case: Any

    @property
    def game(self) -> Game:
        return self.original.game

    def _problem(self, game: Game, **options: Any) -> Problem:
        cases = mapped(lambda leaf: torch.cat([leaf] * options.get("runs", 1)), self.case)
        problem = Problem(
            game, self.original.like, by_values=self.original.by_values, cases=cases, **options
        )
        carry_buffers(problem, self.given)
        return problem

    def savings(self, names: list[str]) -> dict[str, Tensor]:
        answering = self._game(names)
        single = self._problem(answering, seed=self.seed + 1)
        starts = scattered(single)[: 1 if single.networks else None]
        problem = self._problem(
            answering, runs=len(starts), seed=self.seed, start=single.layout.split(starts)
        )
        budget = Budget(self.steps, None if nature(single).trained else self.samples)
        judge = Judge(problem, budget, frugal=False)
        method = build("auto", Settings(), problem, budget, judge, Repeater(problem, False))
        run(method, History(None, None))
        if len(names) > 1 and (method.failed.any() or not (problem.noisy or method.finished)):
            # One player without a best response must not spoil the others'.
            return {name: self.savings([name])[name] for name in names}
        here = single.layout.padded(single.flatten({name: self.x[name] for name in names}, "x"))
        batch = single.field.caller.batch or 1
        draws = single.draw(max(1, self.samples // batch) * batch, "regret")
        responses = problem.layout.split(method.x)
        costs = single.field.costs(torch.cat([here, method.x])[:, None], draws)
        return {name: self._best(name, costs[name][:, 0], responses[name]) for name in names}

    def _best(self, name: str, costs: Tensor, responses: Tensor) -> Tensor:
        saved = (costs[0] - costs[1:]).nan_to_num(0.0, torch.inf, 0.0)
        if self._is_constrained:
            eps = torch.finfo(costs.dtype).eps
            excess = torch.stack([self._excess(name, response) for response in responses])
            # A constraint's scale is its room at x, and what a different decision would change.
            here, larger = (self._excess(name, self.x[name] * factor) for factor in (1, 1.5))
            share = eps**0.4 if self.game.noise is None else 1e-3
            slack = share * (here.abs() + (larger - here).abs() + excess.abs().amax(0)) + 100 * eps
            saved = torch.where((excess <= slack).all(-1).reshape(saved.shape), saved, 0.0)
        return saved.amax(0).clamp(min=0)

    def _game(self, names: list[str]) -> Game:
        def shared(y: Mapping[str, Tensor]) -> list[Tensor]:
            return [self._excess(name, y[name]) for name in names]

        players = {name: self._player(name) for name in names}
        for name, player in players.items():
            original = self.game.players[name]
            player._module, player._set = original._module, original._set
        limits = shared if self._is_constrained else None
        return Game(players, noise=self.game.noise, shared=limits, batched=self.game.batched)

    def _player(self, name: str) -> Player | Population:
        player, start = self.game.players[name], self.x[name]

        def cost(own: Tensor, y: Any, xi: Any) -> Tensor:
            paid = player._cost(name, own, self.x, xi)
            return paid + self.game.regularization / 2 * player._squares(own)

        if isinstance(player, Population):
            return Population(
                cost, player.domain, count=player.count, shape=player.shape, start=start
            )
        return Player(lambda y, xi: cost(y[name], y, xi), player.domain, start=start)

    @property
    def _is_constrained(self) -> bool:
        return any(
            c is not None for c in (self.game.shared, self.game.shared_equal, self.game.joint)
        )

    def _limits(self, name: str, decision: Tensor) -> Tensor:
        point = {**self.x, name: decision}
        inequalities, equalities = self.game._constraints(point)
        parts = [inequalities, equalities, -equalities]
        if self.game._joint is not None:
            flat = torch.cat([part.reshape(-1) for part in point.values()])
            parts.append(self.game._joint._inequalities(flat))
        return torch.cat(parts)

    def _excess(self, name: str, response: Tensor) -> Tensor:
        """How far each member, moving alone, breaks each constraint more than `x` does."""
        limits, player = partial(self._limits, name), self.game.players[name]
        allowed = limits(self.x[name]).clamp(min=0)
        if not isinstance(player, Population):
            return limits(response) - allowed
        alone = torch.eye(player.count, dtype=torch.bool, device=response.device)
        alone = alone.reshape(*alone.shape, *(1,) * len(player.shape))
        return torch.vmap(limits)(torch.where(alone, response, self.x[name])) - allowed
