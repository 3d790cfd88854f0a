"""The game in which everyone answers a fixed point. Its solution is the best responses.

Nobody affects another in it. The search that the certificate uses finds each response's basin, and
`auto` then solves it to rounding, and certifies it. Decisions that observe the noise join the
scenarios as data.
"""

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._evidence.judge import Judge
from .._mcp.constraints import Named, NamedConstraint
from .._mcp.points import decisions
from .._methods.base import Budget, Dynamics, Method
from .._methods.choose import build
from .._methods.newton.alone import exact_responses
from .._methods.newton.auto import NO_SOLUTION_FOUND
from .._methods.repeater import Repeater
from .._methods.settings import Settings
from .._model.constraints import Constraint
from .._model.decisions import Decisions, Variables
from .._model.game import Game
from .._model.players import Participant
from .._model.risk import by_scenario
from .._noise.nested import leaves, mapped, merged, rebuild
from .._noise.scenarios import Scenarios
from .._responses.candidates import tried
from .._responses.deviations import Deviations
from .._responses.exploring import Stationary
from .._responses.feasible import FeasibleSets
from .._responses.search import Responses, best_responses
from .._runtime.vectors import finite
from .._sampled.forms import Request, formulate
from .._sampled.problem import Problem
from .._solve import loop
from .._solve.history import History
from .modules import carry_buffers
from .preparing import prepare


@dataclass(frozen=True)
class ResponseSettings:
    # The search goes on from its own best response at most so often.
    most_searches: int = 8
    # Under noise it has so many draws.
    draws: int = 4096
    # A price taker's pull towards the fixed point is this share of its cost's terms.
    pull: float = 1e-6


SETTINGS = ResponseSettings()


class Savings(NamedTuple):
    """By player, for each member."""

    amounts: dict[str, Tensor]
    failures: dict[str, str]  # why a best response was not found


class Responders:
    """To the point `x` of run `index` of `original`. `given` is what the user passed for it."""

    def __init__(
        self, original: Problem, x: Named, given: Any, index: int, request: Request, budget: Budget
    ) -> None:
        self._original = original
        self._game = original.game
        self._x = x
        self._given = given
        self._index = index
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

    def savings(self, names: list[str]) -> Savings:
        """The most that a response saves. It is NaN if the search has failed without a gain."""
        game = self._game_of(names, {})
        with ExitStack() as cleanup:
            given = {name: self._x[name] for name in names}
            at_x, judge_at_x = self._prepared(game, given, cleanup)
            searched = _searched(at_x, judge_at_x)
            problem, judge = at_x, judge_at_x
            pulls = self._pulls(at_x)
            if pulls or not torch.equal(searched, at_x.start):
                start = mapped(itemgetter(0), decisions(at_x.formulation, searched))
                problem, judge = self._prepared(self._game_of(names, pulls), start, cleanup)
            repeater = Repeater(problem, False)
            method = build("auto", Settings(), problem, judge.budget, judge, repeater)
            loop.run(method, History(None, None))
            is_solved = _is_solved(method, judge)
            if is_solved or len(names) == 1:
                if not is_solved and not judge.traits.trained:
                    # What was left to `auto` has failed, so the search must show a gain.
                    responses = _search_for(at_x, judge_at_x, names)(searched)
                    searched = responses.taken(at_x, searched)
                saved = _saved(at_x, searched, method.x, is_solved, self._budget.samples or 1)
                return Savings(saved, {} if is_solved else {names[0]: _why_unsolved(method)})
        # One player without a best response must not spoil the others'.
        each = [self.savings([name]) for name in names]
        amounts = {name: one.amounts[name] for name, one in zip(names, each, strict=True)}
        return Savings(amounts, {name: why for one in each for name, why in one.failures.items()})

    def _game_of(self, names: list[str], pulls: dict[str, Tensor]) -> Game:
        responders = {name: self._responder(name, pulls.get(name)) for name in names}
        return Game(responders, noise=self._noise, batched=self._game.batched)

    def _pulls(self, at_x: Problem) -> dict[str, Tensor]:
        """For those who read a price, the ρ of a faint term ρ·‖own − x‖²/2, for each member.

        With constant returns to scale their best responses form a ray, which the rounding of the
        price tilts, so that none could be found. What a response saves is valued without the term.
        """
        readers = {name for each in self._original.formulation.constraints for name in each.exempt}
        blocks = [block for block in at_x.layout.players if block.name in readers]
        x = at_x.start
        terms = finite(at_x.oracle(x, at_x.example_draws()) * x).abs()[0] if blocks else x
        pulls = {}
        for block in blocks:
            stiffness = finite(block.of(terms).sum(-1) / block.of(x[0]).abs().amax(-1).square())
            pulls[block.name] = SETTINGS.pull * stiffness.view(
                self._game.players[block.name]._stack
            )
        return pulls

    def _prepared(self, game: Game, start: Named, cleanup: ExitStack) -> tuple[Problem, Judge]:
        make = partial(formulate, replace(self._request, start=start))
        problem, judge, _ = prepare(game, self._original.like, make, self._budget, True, cleanup)
        cleanup.callback(judge.release)
        carry_buffers(problem, self._given, self._index)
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

    def _responder(self, name: str, pull: Tensor | None) -> Any:
        """The player as it is, but for what it pays and what binds it."""
        player = self._game.players[name]

        def cost(own: Any, row: Any) -> Tensor:
            x, xi = self._setting(row)
            paid = self._original.formulation.cost_in_scenario(name, {name: own}, x, xi, True)
            if pull is None:
                return paid
            moves = [a - b for a, b in zip(leaves(own), leaves(x[name]), strict=True)]
            return paid + pull / 2 * player._squares(moves)  # type: ignore[no-any-return]

        responder = copy.copy(player)
        responder.cost = _as_function_of(player, name, cost)
        # The original has already taken any measure over the batch.
        is_measured = self._original.formulation.in_batches
        responder.risk = None if is_measured else player.risk
        responder.constraints = {
            str(number): Constraint(
                _as_function_of(player, name, partial(self._excess, name, each)),
                equal=each.equal,
                risk=None if is_measured else each.risk,
            )
            for number, each in enumerate(self._constraints())
            if each.binds(name)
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


def _searched(problem: Problem, judge: Judge) -> Tensor:
    """The start, with each player that is not proved convex at its best response by the search."""
    known = judge.systems.traced.convex_players | problem.networks
    names = [name for name in problem.game.players if name not in known]
    y = problem.start
    if not names:
        return y
    search = _search_for(problem, judge, names)
    # Where the costs look convex, `auto` is the quicker way down.
    stationary = None if judge.traits.trained else Stationary(torch.zeros_like(y))
    for _ in range(SETTINGS.most_searches):
        responses = search(y, stationary=stationary)
        if not responses.gains.any():
            break
        y = responses.taken(problem, y)
    return y


def _search_for(problem: Problem, judge: Judge, names: list[str]) -> Callable[..., Responses]:
    """A function of a point, and of `stationary=`. Under noise all its calls share their draws."""
    if not (problem.noisy or judge.traits.trained):
        return partial(exact_responses, judge.systems.get(), names)
    draws = problem.draw(SETTINGS.draws, "responses")
    return partial(best_responses, problem, judge.systems.traced, names, draws=draws)


def _is_solved(method: Method, judge: Judge) -> bool:
    """Training has no end to reach, so only a cost that is undefined makes it fail."""
    if method.failed.any() or judge.traits.trained:
        return not method.failed.any()
    claim = method.glimpse()
    if method.problem.noisy:
        return method.finished and not (claim.stuck.any() and claim.advice == NO_SOLUTION_FOUND)
    if claim.dynamics is not None and (claim.dynamics == Dynamics.AT_REST).all():
        return True
    return method.finished and bool(judge(claim, final=True).error.isfinite().all())


def _why_unsolved(method: Method) -> str:
    if method.failed.any():
        return "its cost falls without bound, or is undefined on the way. Narrow its domain"
    if not method.finished:
        return f"it was cut short. Raise steps= from {method.budget.steps}"
    return "no point could be confirmed as one, as on a kink that torchvi does not know"


def _saved(
    problem: Problem, searched: Tensor, solved: Tensor, is_solved: bool, samples: int
) -> dict[str, Tensor]:
    """By the better of the two responses, against the start and on fresh draws."""
    batch = problem.oracle.caller.batch or 1
    draws = problem.draw(max(1, samples // batch) * batch, "regret")
    players = problem.game.players
    deviations = Deviations(problem, list(players), problem.start, draws)
    responses = torch.stack([searched, solved])[..., : problem.layout.decisions]
    # A certificate vouches for the constraints. Any other response is first pulled onto them.
    is_certified = is_solved and not problem.noisy
    with torch.no_grad():
        here = deviations.costs(deviations.x[None])[0, 0]
        feasible = None if is_certified else FeasibleSets(deviations)
        there = tried(deviations, feasible, responses).costs[:, 0].amin(0)
    saved = (here - there).clamp(min=0)
    if not is_solved:
        saved = saved.masked_fill(saved <= problem.eps**0.5 * here.abs(), torch.nan)
    parts = saved.split([player._members for player in players.values()])
    return {
        name: part.view(players[name]._stack) for name, part in zip(players, parts, strict=True)
    }
