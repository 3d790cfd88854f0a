"""What a `Solver` keeps of a prepared game, and the checks that it is still that game."""

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._evidence.judge import Judge
from .._mcp.tree import nodes_of
from .._model.decisions import Decisions
from .._model.fingerprint import Fingerprint
from .._model.game import Game
from .._noise.identifiers import is_blurred
from .._noise.nested import leaves, mapped, merged
from .._noise.source import parts_of_noise
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .._sets import Box
from .preparing import Prepared


def can_keep(problem: Problem, judge: Judge, request: Request) -> bool:
    """Only an exact game is, in one process, and only if its data have not shaped its scenarios."""
    tree = problem.tree
    if tree is not None and (tree.is_drawn or tree.is_evened or tree.raised_by is not None):
        return False
    is_exact = not (problem.noisy or problem.game.batched or judge.traits.trained)
    return is_exact and problem.team.size == 1 and not request.unrounded


class Kept:
    """`problem` and `systems` are those of the latest call."""

    def __init__(self, game: Game, prepared: Prepared) -> None:
        self._game = game
        self.problem = problem = prepared.problem
        self.systems = prepared.judge.systems
        self.thaws = prepared.thaws
        self._parts = _parts_of(game)
        self._form = _form_of(self._case_of(problem.cases))
        self._point = problem.named(Decisions(problem.trial), 0)
        self._sample = None
        if problem.tree is not None:
            self._sample = mapped(lambda leaf: leaf[0, 0], problem.tree.table)
            self._point = self._in_first_scenario(self._point)
        self._fingerprint = Fingerprint(*self._watched(self._case_of(problem.cases)))

    def _in_first_scenario(self, point: dict[str, Any]) -> dict[str, Any]:
        for name, key, _ in self._game._observed:
            place, slot = (point, name) if key is None else (point[name], key)
            place[slot] = place[slot][0]
        return point

    def _case_of(self, data: Any) -> Any:
        return data.get("case") if self.problem.tree else data

    def _watched(self, cases: Any) -> tuple[Callable[[], None], list[Tensor], list[Tensor]]:
        """A call of all the user's functions, its inputs, and the tensors of the noise."""
        problem = self.problem
        formulation = problem.formulation
        x = self._point
        xi = merged(self._sample, mapped(itemgetter(0), cases))
        # Any set but a box may run the user's code.
        sets = [
            (block.domain, problem.trial[block.name].reshape(block.members, -1))
            for block in problem.layout.players
            if block.domain._described and not _has_only_boxes(problem.game, block.name)
        ]
        if (joint := self._game._joint) is not None and joint._described:
            point = problem.trial_decisions[None]
            sets.append((joint._bind(1, point.shape[1:]), point))

        def call() -> None:
            for name in x:
                formulation.cost_in_scenario(name, x, x, xi, True)
            for constraint in formulation.constraints:
                constraint.value(x, x, xi)

        held = [end for domain, point in sets for end in (*domain._bounds(), *domain._rows(point))]
        tables = [] if problem.tree is None else parts_of_noise(self._game.noise)
        held += [leaf for leaf in leaves([(t.data, t.weights) for t in tables]) if leaf is not None]
        return call, [each for each in leaves([x, xi]) if each is not None], held

    def take(self, request: Request, start: Tensor) -> bool:
        """Take over the data of `request`, unless the game must be prepared anew for them."""
        problem = self.problem
        like = problem.like
        given = [] if request.cases is None else leaves(request.cases)
        if any(is_blurred(leaf, like) for leaf in given):
            return False
        cases = mapped(Tensor.detach, request.each_runs_case(like))
        if _form_of(cases) != self._form or _parts_of(self._game) != self._parts:
            return False
        try:
            is_same = self._fingerprint.matches(*self._watched(cases)) and self._has_nodes(cases)
        except Exception:
            # The checks of a new preparation name the cause.
            return False
        if not is_same:
            return False
        data = problem.tree.for_runs(request.runs, cases) if problem.tree else cases
        problem = problem.again(data, start)
        systems = self.systems.again(problem)
        if systems is None:
            return False
        self.problem = problem
        self.systems = systems
        return True

    def _has_nodes(self, cases: Any) -> bool:
        """Whether the scenarios still share their observations as they did."""
        tree = self.problem.tree
        if tree is None:
            return True
        rows = tree.given or tree
        case = mapped(itemgetter(0), cases)
        functions = {id(each): each for *_, each in self._game._observed if callable(each)}
        return all(
            nodes_of(observes, rows.table, case).of_scenario.equal(rows.nodes[key].of_scenario)
            for key, observes in functions.items()
        )


def _has_only_boxes(game: Game, name: str) -> bool:
    return all(isinstance(bound.set, Box) for bound in game.players[name]._variables.values())


def _form_of(data: Any) -> Any:
    """Its nesting, with each tensor's shape and dtype, and the places that are not finite."""
    if isinstance(data, Mapping):
        return [(name, _form_of(part)) for name, part in data.items()]
    if isinstance(data, tuple | list):
        return type(data), [*map(_form_of, data)]
    if data is None:
        return None
    odd = None
    if data.is_floating_point() and not data.sum().isfinite():
        odd = repr(torch.where(data.isfinite(), 0.0, data).tolist())
    return data.shape, data.dtype, odd


class _Identity:
    """Equal only to the wrapper of the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: Any) -> bool:
        return self._value is other._value


def _parts_of(game: Game) -> list[_Identity]:
    """The objects that a game and its players are made of."""
    owners: list[Any] = [game, *game.players.values()]
    tables = [*map(vars, owners), game.players, *(owner.constraints for owner in owners)]
    return [_Identity(part) for table in tables for part in (*table, *table.values())]
