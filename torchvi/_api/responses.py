"""Best responses to a fixed point. They are the solution of a game of their own.

In that game everyone answers the fixed point, so nobody affects another. Each run of it searches
from another start. Decisions that observe the noise join the scenarios as data.
"""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._evidence.judge import Judge
from .._mcp.constraints import Named, NamedConstraint
from .._mcp.points import decisions
from .._methods.base import Budget
from .._methods.choose import Settings, build
from .._methods.repeater import Repeater
from .._model.audit import Decisions, Variables
from .._model.constraints import Constraint
from .._model.game import Game
from .._model.players import Participant
from .._model.risk import by_scenario
from .._noise.nested import leaves, mapped, merged, rebuild
from .._noise.scenarios import Scenarios
from .._runtime.vectors import positive_or
from .._sampled.forms import Request, formulate
from .._sampled.problem import Problem
from .._solve import loop
from .._solve.history import History
from .modules import carry_buffers
from .preparing import prepare


@dataclass(frozen=True)
class ResponseSettings:
    # A player with constraints, risk or recourse is given five starts up to so many unknowns, and
    # beyond that two, or if it is proved convex, one.
    scattered_up_to: int = 300
    # A response may break a constraint by this share of its scale under noise, and else by eps to
    # this power.
    slack_under_noise: float = 1e-3
    slack_power: float = 0.4


SETTINGS = ResponseSettings()


class BestResponses:
    """To the point `x` of run `index` of `original`. `given` is what the user passed for it."""

    def __init__(
        self, original: Problem, x: Named, given: Any, index: int, request: Request, budget: Budget
    ) -> None:
        self._original = original
        self._game = original.game
        self._x = x
        self._given = given
        self._budget = budget
        self._request = Request(
            seed=request.seed, by_values=request.by_values, samples=budget.samples
        )
        self._case = mapped(itemgetter(index), original.cases)
        self._noise = self._game.noise
        self._observed = [(name, key) for name, key, _ in self._game._observed]
        if original.tree:
            self._table = self._case["table"]
            self._case = self._case.get("case")
            moving = (x[name] if key is None else x[name][key] for name, key in self._observed)
            columns = dict(enumerate([*moving, *leaves(self._table)]))
            self._noise = Scenarios(columns, original.tree.probabilities)
            self._request = replace(self._request, samples=None)

    def savings(self, names: list[str]) -> dict[str, Tensor]:
        """For each member of these players, the most that a response saves."""
        game = Game(
            {name: self._responder(name) for name in names},
            noise=self._noise,
            batched=self._game.batched,
        )
        with ExitStack() as cleanup:
            single, judge = self._prepared(
                game, {name: self._x[name] for name in names}, 1, cleanup
            )
            starts = _starts(single, judge)
            problem = single
            if len(starts) > 1:
                problem, judge = self._prepared(
                    game, decisions(single.formulation, starts), len(starts), cleanup
                )
            method = build(
                "auto", Settings(), problem, judge.budget, judge, Repeater(problem, False)
            )
            loop.run(method, History(None, None))
            if len(names) > 1 and (method.failed.any() or not (problem.noisy or method.finished)):
                # One player without a best response must not spoil the others'.
                return {name: self.savings([name])[name] for name in names}
            return _saved(single, method.x, self._budget.samples or 1)

    def _prepared(
        self, game: Game, start: Named, runs: int, cleanup: ExitStack
    ) -> tuple[Problem, Judge]:
        make = partial(formulate, replace(self._request, start=start, runs=runs))
        problem, judge = prepare(game, self._original.like, make, self._budget, True, cleanup)
        carry_buffers(problem, self._given)
        if judge.traits.trained:
            judge = Judge(problem, replace(judge.budget, samples=None))
        return problem, judge

    def _setting(self, row: Any) -> tuple[Named, Any]:
        """The fixed point and the user's `xi`, in one scenario."""
        x = Decisions({name: _as_variables(decision) for name, decision in self._x.items()})
        if self._original.tree is None:
            return x, merged(row, self._case)
        values = iter(row.values())
        for name, key in self._observed:
            place, slot = (x, name) if key is None else (x[name], key)
            place[slot] = next(values)
        return x, merged(rebuild(self._table, values), self._case)

    def _responder(self, name: str) -> Any:
        """The player as it is, but for what it pays and what binds it."""
        player = self._game.players[name]

        def cost(own: Any, row: Any) -> Tensor:
            x, xi = self._setting(row)
            return self._original.formulation.cost_in_scenario(name, {name: own}, x, xi, True)

        responder = copy.copy(player)
        responder.cost = _as_function_of(player, name, cost)
        responder.constraints = {
            str(number): Constraint(
                _as_function_of(player, name, partial(self._excess, name, each)),
                equal=each.equal,
                risk=each.risk,
            )
            for number, each in enumerate(self._constraints())
            if each.owner in (None, name)
        }
        responder._variables = {
            key: bound._replace(observes=self._observing(bound.observes))
            for key, bound in player._variables.items()
        }
        return responder

    def _observing(self, observes: Any) -> Any:
        return (lambda row: observes(self._setting(row)[1])) if callable(observes) else observes

    def _constraints(self) -> list[NamedConstraint]:
        constraints = self._original.formulation.constraints
        joint = self._game._joint
        if joint is None:
            return constraints
        if any(player._has_parts for player in self._game.players.values()):
            raise ValueError("regret cannot take joint= beside variables; write it as a constraint")

        def within_joint(x: Named) -> Tensor:
            return joint._inequalities(torch.cat([part.reshape(-1) for part in x.values()]))

        return [*constraints, NamedConstraint("joint", None, within_joint, is_shared=True)]

    def _excess(self, name: str, constraint: NamedConstraint, own: Any, row: Any) -> Tensor:
        """How far each member, moving alone, breaks a constraint more than the fixed point does."""
        x, xi = self._setting(row)
        player = self._game.players[name]

        def at(decision: Any) -> Tensor:
            return constraint.value(Decisions(x, **{name: _as_variables(decision)}), x, xi)

        def with_one_member(deviates: Tensor) -> Tensor:
            pairs = zip(leaves(own), leaves(x[name]), strict=True)
            return at(rebuild(own, (torch.where(by_scenario(deviates, a), a, b) for a, b in pairs)))

        if player._stack and constraint.owner is None:
            one_each = torch.eye(
                player._members, dtype=torch.bool, device=self._original.like.device
            )
            value = torch.vmap(with_one_member)(one_each)
        else:
            value = at(own)
        if constraint.owner is None:
            # A constraint of the game need not depend on this player, but one of its own must.
            value = value + 0 * by_scenario(
                leaves(own)[0].reshape(*player._stack, -1).sum(-1), value
            )
        if constraint.risk:
            return value
        here = at(x[name])
        return value - (here if constraint.equal else here.clamp(min=0))


def _as_variables(decision: Any) -> Any:
    return Variables(decision) if isinstance(decision, Mapping) else decision


def _as_function_of(player: Participant, name: str, function: Callable[[Any, Any], Tensor]) -> Any:
    """`function(own, xi)` with the arguments that this kind of player's functions take."""
    if player._stack:
        return lambda own, x, row: function(own, row)
    return lambda x, row: function(x[name], row)


def _starts(problem: Problem, judge: Judge) -> Tensor:
    """The problem's start, and up to four others around it."""
    here = problem.start[0]
    if problem.networks:
        return here[None]
    if not problem.noisy and len(judge.systems.traced.convex_players) == len(problem.game.players):
        return here[None]
    diameters = problem.space.diameters
    reach = torch.where(
        diameters.isfinite(), diameters / 2, positive_or(problem.space.members.inf_norm(here), 1.0)
    )
    moves = problem.probe(2, "responses")[:, 0] * reach
    moves[1] = moves[1].sign() * reach
    starts = problem.space.project(torch.cat([here[None], here + moves, here - moves]))
    is_dear = problem.tree is not None and problem.layout.size > SETTINGS.scattered_up_to
    return starts[:2] if is_dear else starts


def _saved(problem: Problem, responses: Tensor, samples: int) -> dict[str, Tensor]:
    """Against the start, on fresh draws. A response that breaks a constraint saves nothing."""
    batch = problem.oracle.caller.batch or 1
    draws = problem.draw(max(1, samples // batch) * batch, "regret")
    costs = problem.oracle.costs(torch.cat([problem.start, responses])[:, None], draws)
    is_allowed = _is_allowed(problem, responses)
    saved = {}
    for name, cost in costs.items():
        gain = (cost[0, 0] - cost[1:, 0]).nan_to_num(0.0, torch.inf, 0.0)
        saved[name] = (
            torch.where(is_allowed[name].reshape(gain.shape), gain, 0.0).amax(0).clamp(min=0)
        )
    return saved


def _is_allowed(problem: Problem, responses: Tensor) -> dict[str, Tensor]:
    """By player, (responses, members): whether each keeps to its constraints as rounding allows."""
    players = problem.game.players
    allowed = {
        name: responses.new_ones(len(responses), p._members, dtype=torch.bool)
        for name, p in players.items()
    }
    if not problem.layout.prices:
        return allowed
    # A constraint's scale is its room at the start, and what a different decision would change.
    points = torch.cat([problem.start, 1.5 * problem.start, responses])[:, None]
    values = problem.oracle.constraints(points)[:, 0]
    here, larger, there = values.split([1, 1, len(responses)])
    share = SETTINGS.slack_under_noise if problem.noisy else problem.eps**SETTINGS.slack_power
    slack = share * (here.abs() + (larger - here).abs() + there.abs().amax(0)) + 100 * problem.eps
    for rows in problem.formulation.rows:
        constraint = rows.constraint
        excess = there[:, rows.span].abs() if constraint.equal else there[:, rows.span]
        is_met = (excess <= slack[:, rows.span]).unflatten(1, (-1, math.prod(constraint.shape)))
        name = constraint.owner or ""
        allowed[name] &= is_met.all(1).unflatten(1, (players[name]._members, -1)).all(-1)
    return allowed
