"""Recourse in the rows of weight 0, which the solve has left out.

It is the equilibrium of a further game. There the first stage, and every node that a scenario
reaches, is fixed at the result, and the players pay their mean cost over the absent rows. So
nothing in those rows can change the result's first stage, its costs or its status.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._mcp.constraints import Named, NamedConstraint
from .._mcp.packing import Part, as_the_user_knows
from .._model.constraints import Constraint
from .._model.game import Game
from .._model.players import Player, Population
from .._model.risk import CVaR
from .._model.variables import Variable
from .._noise.nested import leaves, mapped, merged
from .._noise.scenarios import Scenarios
from .._runtime.clock import Clock
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .._solve.presenting import Axes
from .._solve.result import Interrupted, Result
from .recourse import Key
from .tabled import at_row


@dataclass(frozen=True)
class AbsentSettings:
    # One bad row can spoil a solve for the others, so they are then halved, in so many solves.
    most_solves: int = 24
    # The steps of each. A row without a solution would take the others through every fallback.
    steps: int = 100
    # The rows that a warning names.
    named: int = 5


SETTINGS = AbsentSettings()

Solve = Callable[..., Result]


def with_absent_rows(
    result: Result, problem: Problem, request: Request, clock: Clock, solve: Solve
) -> Result:
    """`result`, with the recourse and the duals of its absent rows wherever those exist."""
    tree = problem.tree
    if tree is None or tree.given is None or not problem.game._observed:
        return result
    if not problem.game._fills_absent_rows:
        return result
    statuses = enumerate(leaves(result.run_status))
    runs = [run for run, status in statuses if status in ("converged", "stalled")]
    if not runs:
        return result
    with torch.set_grad_enabled(any(leaf.requires_grad for leaf in leaves(result.x))):
        rows = _AbsentRows(result, problem, request, torch.tensor(runs, device="cpu"))
        with clock.around_solves(), suppress(Interrupted):
            rows.complete(partial(solve, seed=request.seed), clock)
        return rows.result()


class _AbsentRows:
    """`_x` and `_duals` have one first axis for the runs and the cases, and are filled in."""

    def __init__(self, result: Result, problem: Problem, request: Request, runs: Tensor) -> None:
        assert problem.tree is not None and problem.tree.given is not None
        self._result = result
        self._formulation = problem.formulation
        self._game = problem.game
        self._like = problem.like
        self._tree = problem.tree
        self._given = problem.tree.given
        self._runs = runs
        self._axes = Axes(result.runs, result.cases)
        self._cases = request.each_runs_case(problem.like)
        self._parts = {
            (name, part.key): part
            for name, parts in self._formulation.parts.items()
            for part in parts
        }
        x = self._game._with_holder(result.x, result.duals)
        self._x = {key: self._by_run(_variable(x, key)) for key in self._parts}
        self._duals = {name: self._by_run(dual) for name, dual in result.duals.items()}
        self._duals |= self._shared_duals()
        self._with_gradients = torch.is_grad_enabled()
        # The rows in which a variable is still to be chosen.
        self._is_open = {
            key: self._given.scenario_of(part.stage) < 0
            for key, part in self._parts.items()
            if part.bound.observes is not None
        }
        self._is_unsolved = torch.stack(list(self._is_open.values())).any(0)

    def _by_run(self, values: Tensor) -> Tensor:
        outer = sum(length is not None for length in self._axes)
        return values.reshape(self._axes.total, *values.shape[outer:])

    def _shared_duals(self) -> dict[str, Tensor]:
        """`prices`, cut into those of shared= and of shared_equal=."""
        if self._result.prices is None:
            return {}
        shapes = {
            each.name: torch.Size((self._given.total,) * each.varies + each.shape)
            for each in self._formulation.constraints
            if each.is_shared
        }
        parts = self._by_run(self._result.prices).split([s.numel() for s in shapes.values()], 1)
        pairs = zip(shapes.items(), parts, strict=True)
        return {name: part.reshape(len(part), *shape) for (name, shape), part in pairs}

    def result(self) -> Result:
        x: dict[str, Any] = {}
        for (name, key), values in self._x.items():
            x[name] = values if key is None else {**x.get(name, {}), key: values}
        duals = {name: self._duals[name] for name in self._result.duals}
        shared = [dual.flatten(1) for name, dual in self._duals.items() if name not in duals]
        return replace(
            self._result,
            x=self._axes.of(self._game._without_holder(x)),
            duals=self._axes.of(duals),
            prices=self._axes.of(torch.cat(shared, 1)) if shared else None,
            warnings=list(dict.fromkeys([*self._result.warnings, *self._warnings()])),
        )

    def _warnings(self) -> list[str]:
        rows = self._is_unsolved.nonzero()[:, 0].tolist()
        if not rows:
            return []
        names = ", ".join(map(self._tree.name_of, rows[: SETTINGS.named]))
        more = f" and {len(rows) - SETTINGS.named} more" * (len(rows) > SETTINGS.named)
        kind = "differentiable " * self._with_gradients
        return [
            f"No {kind}recourse was found in scenario {names}{more}, of weight 0. It counts for "
            "nothing, and its rows of x only repeat another scenario's."
        ]

    # Which rows are solved together.

    def complete(self, solve: Solve, clock: Clock) -> None:
        groups = self._groups()
        lone = [rows for rows in groups if not self._has_open_node(rows)]
        linked = [rows for rows in groups if self._has_open_node(rows)]
        pending = [each for each in (lone, linked) if each]
        for _ in range(SETTINGS.most_solves):
            if not pending or clock.elapsed() >= clock.seconds or clock.signals.first():
                return
            groups = pending.pop(0)
            is_settled = self._settle(torch.cat(groups), solve)
            left = [rows for rows in groups if not is_settled[rows].all()]
            if len(left) == len(groups):
                half = len(left) // 2
                pending += [left[:half], left[half:]] if half else []
            elif left:
                pending.append(left)

    def _has_open_node(self, rows: Tensor) -> bool:
        stages = (key for key in self._is_open if not self._parts[key].is_recourse)
        return any(bool(self._is_open[key][rows].any()) for key in stages)

    def _groups(self) -> list[Tensor]:
        """The open rows. Those that share an open node, even through others, are one group."""
        total = self._given.total
        links = coo_array((total, total))
        for key, stage in self._given.nodes.items():
            rows = (self._given.scenario_of(key) < 0).nonzero()[:, 0].numpy()
            nodes = stage.of_scenario[0].cpu().numpy()[rows]
            _, first, index = np.unique(nodes, return_index=True, return_inverse=True)
            links = links + coo_array((np.ones(len(rows)), (rows, rows[first][index])), links.shape)
        labels = torch.from_numpy(connected_components(links, directed=False)[1])
        labels, order = labels[self._is_unsolved].sort(stable=True)
        counts = labels.unique_consecutive(return_counts=True)[1]
        return list(self._is_unsolved.nonzero()[order, 0].split(counts.tolist()))

    def _settle(self, rows: Tensor, solve: Solve) -> Tensor:
        """Solve these, and mark the rows that need no other try.

        Lone rows are cases, each with its own status. Linked ones are the scenarios of one game.
        """
        is_settled = torch.zeros_like(self._is_unsolved)
        is_linked = self._has_open_node(rows)
        run, row = (v.flatten() for v in torch.meshgrid(self._runs, rows, indexing="ij"))
        noise = Scenarios({"row": rows}, self._given.weights[rows]) if is_linked else None
        try:
            game, names = self._game_in(rows, noise)
            found = solve(
                game,
                cases={"run": self._runs} if is_linked else {"run": run, "row": row},
                steps=SETTINGS.steps,
                dtype=self._like.dtype,
                device=self._like.device,
                differentiable=self._with_gradients,
            )
        except (ValueError, RuntimeError, IndexError, MemoryError):
            # The user's functions need not be defined in a row that cannot happen.
            return is_settled
        passed = torch.tensor([each == "converged" for each in found.run_status], device="cpu")
        passed = passed.repeat_interleave(len(rows) if is_linked else 1)

        def fill(whole: Tensor, values: Tensor, chosen: Tensor) -> Tensor:
            values = values.reshape(len(run), *whole.shape[2:])[chosen.to(values.device)]
            places = run[chosen].to(whole.device), row[chosen].to(whole.device)
            return whole.index_put(places, values)

        for key in self._open_in(rows):
            values = found.x[key[0]][repr(key[1])]
            self._x[key] = fill(self._x[key], values, passed & self._is_open[key][row])
        for name, there in names.items():
            self._duals[name] = fill(self._duals[name], found.duals[there], passed)
        self._is_unsolved[rows] = ~passed.view(-1, len(rows)).all(0)
        is_settled[rows] = ~self._is_unsolved[rows]
        if not is_linked:
            # An undefined row can keep the game from being traced, so the rest then try again.
            has_failed = torch.tensor([s == "diverged" for s in found.run_status], device="cpu")
            is_final = passed | has_failed | ~has_failed.any()
            is_settled[rows] = is_final.view(-1, len(rows)).all(0)
        return is_settled

    def _open_in(self, rows: Tensor) -> list[Key]:
        return [key for key, is_open in self._is_open.items() if is_open[rows].any()]

    # The further game. Its `xi` is the number of a run and of a row, by which all else is found.

    def _setting(self, chosen: Named, at: dict[str, Tensor]) -> tuple[Named, Any]:
        """The user's `x` and `xi`, where the open variables are as `chosen`."""
        point: dict[str, dict[Any, Tensor]] = {name: {} for name in self._game.players}
        for (name, key), values in self._x.items():
            value = at_row(values, at["run"])
            if (name, key) in self._is_open:
                value = at_row(value, at["row"])
            if name in chosen and repr(key) in chosen[name]:
                is_open = at_row(self._is_open[name, key], at["row"])
                value = torch.where(is_open, chosen[name][repr(key)], value)
            point[name][key] = value
        sample = mapped(lambda leaf: at_row(leaf[0], at["row"]), self._given.table)
        case = mapped(lambda leaf: at_row(leaf, at["run"]), self._cases)
        return as_the_user_knows(point), merged(sample, case)

    def _game_in(self, rows: Tensor, noise: Scenarios | None) -> tuple[Game, dict[str, str]]:
        """And the name there of each constraint that has a dual in each scenario."""
        keys = self._open_in(rows)
        variables: dict[str, dict[str, Variable]] = {name: {} for name, _ in keys}
        for name, key in keys:
            variables[name][repr(key)] = self._open_variable(name, self._parts[name, key], noise)
        binding = [each for each in self._formulation.constraints if self._binds(each, keys, rows)]
        limits: dict[str | None, dict[str, Constraint]] = {n: {} for n in (None, *variables)}
        charged: dict[str, list[NamedConstraint]] = {name: [] for name in variables}
        players: dict[str, Player | Population] = {}
        names = {}
        for index, each in enumerate(binding):
            label = str(index)
            if each.holds_in_each:
                function = partial(self._on_members if each.of_members else self._value, each)
                limits[each.owner][label] = limit = Constraint(function, equal=each.equal)
                limit._exempt = each.exempt
                if each.copy is not None and each.has_duals_in_each:
                    limit._copy = each.copy[0], repr(each.copy[1])
                if each.risk is None:
                    names[each.name] = label if each.owner is None else f"{each.owner}/{label}"
            elif each.owner is None:
                name = f"{max(self._game.players, key=len)} {index}"
                players[name], limits[None][label] = self._buyer(name, each, noise and "all")
            else:
                charged[each.owner].append(each)
        for name, own in variables.items():
            players[name] = self._player(name, own, limits[name], charged[name])
        game = Game(players, noise=noise, constraints=limits[None])
        game._names_contradictions = False
        return game, names

    def _open_variable(self, name: str, part: Part, noise: Scenarios | None) -> Variable:
        domain: Any = self._game.players[name].domain
        variable: Variable = copy.copy(domain if part.key is None else domain[part.key])
        variable.shape = part.bound.shape
        variable.start = self._x[name, part.key][self._runs[0], self._given.present[0]].detach()
        if noise is None:
            variable.observes = None
        elif part.stage is not None:
            nodes = self._given.nodes[part.stage].of_scenario[0]
            variable.observes = lambda at: at_row(nodes, at["row"])
        return variable

    def _binds(self, constraint: NamedConstraint, keys: list[Key], rows: Tensor) -> bool:
        """Whether it reads an open variable that it could hold back."""
        mine = [key for key in keys if constraint.owner in (None, key[0])]
        if not (mine and constraint.varies):
            return False
        chosen: Named = {name: {} for name, _ in mine}
        with torch.enable_grad():
            for name, key in mine:
                chosen[name][repr(key)] = self._x[name, key][0, 0].detach().requires_grad_()
            at = {"run": self._runs[0].to(self._like.device), "row": rows[0].to(self._like.device)}
            point, xi = self._setting(chosen, at)
            value = constraint.value(point, self._setting({}, at)[0], xi)
            if not value.requires_grad:
                return False
            slopes = torch.autograd.grad(value.sum(), leaves(chosen), allow_unused=True)
        return any(slope is not None for slope in slopes)

    def _value(self, constraint: NamedConstraint, x: Named, at: Any) -> Tensor:
        point, xi = self._setting(x, at)
        return constraint.value(point, point, xi)

    def _on_members(self, constraint: NamedConstraint, own: Any, x: Named, at: Any) -> Tensor:
        mine, xi = self._setting({**x, str(constraint.owner): own}, at)
        return constraint.value(mine, self._setting(x, at)[0], xi)

    def _charge(self, constraint: NamedConstraint) -> Callable[[Tensor, Tensor], Tensor]:
        """What a row adds to a limited measure of g, times its dual. CVaR has its cut t:

        dual·((1 − weight)·g + weight·max(g − t, 0)/(1 − level)).
        """
        risk = constraint.risk
        duals = self._duals[constraint.name]
        cuts = self._cuts(constraint, risk) if isinstance(risk, CVaR) else duals

        def charge(value: Tensor, run: Tensor) -> Tensor:
            if isinstance(risk, CVaR):
                tail = (value - at_row(cuts, run)).relu() / (1 - risk.level)
                value = (1 - risk.weight) * value + risk.weight * tail
            return at_row(duals, run) * value

        return charge

    def _cuts(self, constraint: NamedConstraint, risk: CVaR) -> Tensor:
        def value(run: Tensor, row: Tensor) -> Tensor:
            return self._value(constraint, {}, {"run": run, "row": row})

        runs = torch.arange(self._axes.total, device=self._like.device)
        rows = self._given.present.to(runs.device)
        values = torch.vmap(torch.vmap(value, (0, None)), (None, 0))(runs, rows)
        return risk._tail(values, self._tree.probabilities)[1]

    def _buyer(
        self, name: str, constraint: NamedConstraint, observes: Any
    ) -> tuple[Player, Constraint]:
        """A player who pays the charge on a game's constraint, and so passes its price to all."""
        charge = self._charge(constraint)
        amount = Variable(shape=constraint.shape, observes=observes)
        player = Player(lambda x, at: charge(x[name], at["run"]).sum(), amount)
        bought = Constraint(lambda x, at: self._value(constraint, x, at) - x[name], equal=True)
        bought._exempt = constraint.exempt
        return player, bought

    def _player(
        self,
        name: str,
        variables: dict[str, Variable],
        limits: dict[str, Constraint],
        charged: list[NamedConstraint],
    ) -> Player | Population:
        player = self._game.players[name]
        charges = [(each, self._charge(each)) for each in charged]

        def cost(own: Any, x: Named, at: Any) -> Tensor:
            mine, xi = self._setting({**x, name: own}, at)
            others = self._setting(x, at)[0]
            total = self._formulation.cost_in_scenario(name, mine, others, xi, True)
            terms = [charge(each.value(mine, others, xi), at["run"]) for each, charge in charges]
            # A cost must read its decision, even if only the constraints care about that.
            terms += [0 * part for part in own.values()]
            return total + sum(term.reshape(*player._stack, -1).sum(-1) for term in terms)

        if isinstance(player, Population):
            return Population(
                cost,
                variables,
                count=player.count,
                price_taking=player.price_taking,
                constraints=limits,
            )
        return Player(lambda x, at: cost(x[name], x, at), variables, constraints=limits)


def _variable(x: Named, key: Key) -> Tensor:
    name, part = key
    return x[name] if part is None else x[name][part]  # type: ignore[no-any-return]
