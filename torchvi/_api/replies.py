"""Regret in a game with variables, constraints or risk: each player's reply is a game of its own.

Rivals' decisions that observe the noise join the scenarios as data.
"""

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._evidence.judge import Judge
from .._methods.auto import Auto
from .._methods.base import Budget
from .._methods.choose import Settings, build
from .._methods.repeater import Repeater
from .._model.audit import Decisions, Variables
from .._model.constraints import Constraint
from .._model.game import Game
from .._model.players import Participant, Player, Population
from .._model.variables import Variable
from .._noise.nested import leaves, mapped, merged, rebuild
from .._noise.scenarios import Scenarios
from .._problem.forms import Request, formulate
from .._problem.kinks import uncaught
from .._problem.lowered import Lowered
from .._problem.points import decisions
from .._problem.problem import Problem
from .._problem.rules import Rule
from .._solve.history import History
from .._solve.loop import run
from .preparing import prepare

Point = dict[str, Any]
# Up to so many unknowns, a reply is sought from five starts.
_SCATTERED = 300


class Replies:
    """To the point `x` of one run of `original`, as the user writes it."""

    def __init__(
        self, original: Problem, x: Point, index: int, request: Request, budget: Budget
    ) -> None:
        assert isinstance(original.game, Lowered)
        self._lowered, self._game = original.game, original.game.original
        self._like, self._x, self._budget = original.like, x, budget
        self._request = Request(seed=request.seed, by_values=request.by_values)
        self._case, self._noise = mapped(lambda leaf: leaf[index], original.cases), self._game.noise
        self._observed = [(name, key) for name, key, _ in self._game._observed]
        if stages := original.stages:
            self._table, self._case = self._case["table"], self._case.get("case")
            moving = (x[name] if key is None else x[name][key] for name, key in self._observed)
            columns = dict(enumerate([*moving, *leaves(self._table)]))
            self._noise = Scenarios(columns, stages.chances)
        else:
            self._request = replace(self._request, samples=budget.samples)

    def _setting(self, row: Any) -> tuple[Point, Any]:
        """The fixed point and the user's `xi`, in one scenario."""
        x = Decisions(
            {n: Variables(v) if isinstance(v, Mapping) else v for n, v in self._x.items()}
        )
        if self._lowered.stages is None:
            return x, merged(row, self._case)
        values = iter(row.values())
        for name, key in self._observed:
            place, slot = (x, name) if key is None else (x[name], key)
            place[slot] = next(values)
        return x, merged(rebuild(self._table, values), self._case)

    def saving(self, name: str) -> Tensor:
        """The most that a reply saves. A large one is sought from `x` and from one other start."""
        game, saved = self._reply_game(name), []
        with ExitStack() as cleanup:

            def made(start: Point) -> tuple[Problem, Judge]:
                make = partial(formulate, replace(self._request, start=start))
                return prepare(game, self._like, make, self._budget, True, cleanup)

            tries = [made({name: self._x[name]})]
            first, starts = tries[0][0], [Point()]
            if first.layout.size <= _SCATTERED:
                others = decisions(first.game, first.layout, first.space.project(scattered(first)))
                starts = [mapped(itemgetter(index), others) for index in range(1, 5)]
            for problem, judge in chain(tries, map(made, [] if first.networks else starts)):
                method = build(
                    "auto", Settings(), problem, judge.budget, judge, Repeater(problem, False)
                )
                run(method, History(None, None))
                saved.append(
                    _saved(problem, name, first.start, method.x, self._budget.samples or 1)
                )
                # A certified reply to an affine map is as good as other starts would give.
                if (
                    isinstance(method, Auto)
                    and method.ladder.solved.all()
                    and judge.systems.lifted().is_affine
                ):
                    break
        return torch.stack(saved).amax(0).clamp(min=0)

    def _reply_game(self, name: str) -> Game:
        player, eta = self._game.players[name], self._game.regularization

        def cost(own: Any, row: Any) -> Tensor:
            paid = player._cost(name, own, *self._setting(row))
            return paid + eta / 2 * player._squares(own)

        limits = {
            f"{rule.name} ({number})": Constraint(
                _of(player, name, partial(self._excess, name, rule)),
                equal=rule.equal,
                risk=rule.risk,
            )
            for number, rule in enumerate(self._lowered.rules)
            if rule.owner in (None, name)
        }
        options: Any = {"start": player.start, "constraints": limits, "risk": player.risk}
        options |= {} if player._has_parts else {"shape": player.shape}
        options |= {"count": player.count} if isinstance(player, Population) else {}
        kind = Population if player._stack else Player
        reply = kind(_of(player, name, cost), self._domain(player), **options)
        joint = self._game._joint
        if joint is not None:
            raise ValueError(
                "regret cannot take joint= beside variables or constraints; write it as one"
            )
        return Game({name: reply}, noise=self._noise, batched=self._game.batched)

    def _domain(self, player: Participant) -> Any:
        def twin(variable: Variable) -> Variable:
            other, observes = copy.copy(variable), variable.observes
            if callable(observes):
                other.observes = lambda row: observes(self._setting(row)[1])
            return other

        return mapped(twin, player.domain) if player._has_parts else player.domain

    def _excess(self, name: str, rule: Rule, own: Any, row: Any) -> Tensor:
        """How far each member, moving alone, breaks a constraint more than `x` does."""
        (x, xi), player = self._setting(row), self._game.players[name]

        def at(decision: Any) -> Tensor:
            decision = Variables(decision) if isinstance(decision, Mapping) else decision
            return rule.value(Decisions(x, **{name: decision}), x, xi)

        def alone(mask: Tensor) -> Tensor:
            pairs = zip(leaves(own), leaves(x[name]), strict=True)
            mixed = (torch.where(mask.reshape(-1, *(1,) * (a.ndim - 1)), a, b) for a, b in pairs)
            return at(rebuild(own, mixed))

        if player._stack and rule.owner is None:
            value = torch.vmap(alone)(
                torch.eye(player._members, dtype=torch.bool, device=self._like.device)
            )
        else:
            value = at(own)
        if rule.owner is None:
            # It need not depend on this player.
            value = value + 0 * leaves(own)[0].reshape(*player._stack, -1).sum(-1).reshape(
                player._stack + (1,) * (value.ndim - len(player._stack))
            )
        with uncaught():
            here = at(x[name])
            allowed = here if rule.equal else here.clamp(min=0)
        return value if rule.risk else value - allowed


def _of(player: Participant, name: str, function: Callable[[Any, Any], Tensor]) -> Any:
    if player._stack:
        return lambda own, y, row: function(own, row)
    return lambda y, row: function(y[name], row)


def _saved(problem: Problem, name: str, here: Tensor, reply: Tensor, samples: int) -> Tensor:
    """Nothing, unless the reply keeps to the constraints as well as rounding allows."""
    batch = problem.field.caller.batch or 1
    draws = problem.draw(max(1, samples // batch) * batch, "regret")
    before, after = problem.field.costs(torch.stack([here, reply]), draws)[name][:, 0]
    saved = (before - after).nan_to_num(0.0, torch.inf, 0.0)
    if not problem.layout.prices:
        return saved
    rows, start, larger = (problem.field.constraints(x)[0] for x in (reply, here, 1.5 * here))
    equal = torch.arange(len(rows), device=rows.device) >= problem.layout.inequalities
    share = 1e-3 if problem.noisy else problem.eps**0.4
    slack = share * (start.abs() + (larger - start).abs() + rows.abs()) + 100 * problem.eps
    return torch.where((torch.where(equal, rows.abs(), rows) <= slack).all(), saved, 0.0)


def scattered(problem: Problem) -> Tensor:
    """The start, and four others around it."""
    here, diameters = problem.start[0], problem.space.diameters
    size = problem.space.members.peak(here)
    reach = torch.where(diameters.isfinite(), diameters / 2, torch.where(size > 0, size, 1.0))
    moves = problem.probe(2, "responses")[:, 0] * reach
    moves[1] = moves[1].sign() * reach
    return torch.cat([here[None], here + moves, here - moves])
