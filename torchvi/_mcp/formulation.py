"""A game's costs and constraints as functions of flat decisions, summed over its scenarios.

With a scenario tree the game is exact. A player pays its risk measure of the scenarios' costs. A
scenario's row is weighted by its probability, so that its price is the dual that the user knows.
"""

import copy
import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._model.game import Game
from .._model.risk import Mean, Worst, by_scenario
from .._noise.nested import leaves, merged, rebuild
from .constraints import Named, NamedConstraint, Rows, placed_rows
from .layout import PRICES, Layout
from .packing import as_the_user_knows, packed, unpacked
from .tree import ScenarioTree

# Each player's block of a point.
Vectors = dict[str, Tensor]


class Formulation:
    """`data` is what a run is given: its `xi`, or with a tree, what `ScenarioTree.for_runs` makes.

    `example` is a sample for the constraints that do not depend on one.
    """

    def __init__(
        self,
        game: Game,
        constraints: list[NamedConstraint],
        tree: ScenarioTree | None = None,
        example: Any = None,
    ) -> None:
        self.game = game
        self.constraints = constraints
        self.tree = tree
        self.example = example
        self.rows = placed_rows(constraints, tree)
        count = self.rows[-1].span.stop if self.rows else 0
        inequalities = next((rows.first for rows in self.rows if rows.constraint.equal), count)
        self.layout = Layout(game, tree, inequalities, count - inequalities)
        self.parts = {block.name: block.parts for block in self.layout.players}
        players = game.players.items()
        self.risks = {name: p.risk for name, p in players if tree and p.risk and p.risk.weight}
        # Whether a constraint or a risk is measured on batches of the noise.
        self.in_batches = game.batched and (
            any(each.varies for each in constraints) or any(map(game._takes_tail, game.players))
        )
        self.is_costless = False
        self._has_parts = any(player._has_parts for player in game.players.values())

    @property
    def is_plain(self) -> bool:
        """Whether a point is the game's own decisions and `shared` prices, as they are."""
        return self.tree is None and self.game._is_plain

    @property
    def scenarios(self) -> int:
        return self.tree.count if self.tree else 1

    @property
    def output_sizes(self) -> list[int]:
        """In one scenario, the entries of each player's cost, and then of each constraint."""
        costs = [block.members for block in self.layout.players]
        return costs + [math.prod(rows.shape_in_one) for rows in self.rows]

    @cached_property
    def unpinned_layout(self) -> Layout:
        """Without prices, and with domains that do not hold the frozen weights."""
        return Layout(self.game, self.tree, pinned=False)

    def without_costs(self) -> "Formulation":
        """The constraints alone, which all the players help to meet."""
        other = copy.copy(self)
        other.is_costless = True
        other.risks = {}
        return other

    def starts(self) -> Vectors:
        """The decisions at which the players start, unless the solve is given others."""
        found = {}
        for name, player in self.game.players.items():
            if player._has_parts:
                values = {part.key: part.bound.start for part in self.parts[name]}
                label = f"the start of {name!r}"
                found[name] = packed(player, self.parts[name], self.tree, values, label)[0]
            else:
                found[name] = player._start
        return found

    def _variables(
        self, vectors: Vectors, nodes: dict[int, Tensor]
    ) -> dict[str, dict[Any, Tensor]]:
        players = self.game.players
        return {
            name: unpacked(players[name], self.parts[name], v, nodes) for name, v in vectors.items()
        }

    def named(self, vectors: Vectors, nodes: dict[int, Tensor] | None = None) -> Named:
        """The decisions as the user knows them. `nodes` are those of the run's scenarios."""
        if not self._has_parts:
            return vectors
        return as_the_user_knows(self.in_given_rows(self._variables(vectors, nodes or {}), 0))

    def in_given_rows(
        self, point: dict[str, dict[Any, Tensor]], axis: int
    ) -> dict[str, dict[Any, Tensor]]:
        """Each player's variables by key, with the absent rows among the scenarios of `axis`."""
        if self.tree is None or (given := self.tree.given) is None:
            return point
        whole = {name: dict(variables) for name, variables in point.items()}
        for name, variables in whole.items():
            for part in self.parts[name]:
                if part.bound.observes is not None:
                    variables[part.key] = given.decisions(variables[part.key], axis, part.stage)
        return whole

    # The user's functions in one scenario.

    def cost_in_scenario(
        self, name: str, own: Named, x: Named, xi: Any, regularized: bool
    ) -> Tensor:
        """With η‖own‖²/2 for each member, if `regularized`."""
        player = self.game.players[name]
        cost = self.game._measured(name, player._cost(name, own[name], x, xi))
        if regularized and self.game.regularization:
            return cost + self.game.regularization / 2 * player._squares(own[name])  # type: ignore[no-any-return]
        return cost

    # And in all of them.

    def _in_each(
        self,
        function: Callable[[Named, Named, Any], list[Tensor]],
        own: Vectors,
        x: Vectors,
        data: Any,
    ) -> list[Tensor]:
        """`function(own, x, xi)` with a first axis of scenarios, or once if there is no tree."""
        if self.tree is None:
            return function(self.named(own), self.named(x), data)
        points = [self._variables(vectors, data["nodes"]) for vectors in (own, x)]
        observed = [
            (variables, part.key)
            for point in points
            for name, variables in point.items()
            for part in self.parts[name]
            if part.bound.observes is not None
        ]

        def in_one(*tensors: Tensor) -> list[Tensor]:
            given = iter(tensors)
            for variables, key in observed:
                variables[key] = next(given)
            xi = merged(rebuild(data["table"], given), data.get("case"))
            return function(*map(as_the_user_knows, points), xi)  # type: ignore[call-arg]

        stacked = [variables[key] for variables, key in observed]
        return list(torch.vmap(in_one)(*stacked, *leaves(data["table"])))

    def scenario_costs(
        self, names: Iterable[str], own: Vectors, x: Vectors, data: Any, *, regularized: bool
    ) -> list[Tensor]:
        """What these players pay at their `own` decisions, while the others are at `x`."""

        def costs(mine: Named, others: Named, xi: Any) -> list[Tensor]:
            return [self.cost_in_scenario(name, mine, others, xi, regularized) for name in names]

        return self._in_each(costs, own, x, data)

    def costs(
        self, names: list[str], own: Vectors, x: Vectors, data: Any, *, regularized: bool = False
    ) -> list[Tensor]:
        """As `scenario_costs`, with each player's measure of them over the scenarios."""
        paid = self.scenario_costs(names, own, x, data, regularized=regularized)
        if self.tree is None:
            return paid
        measured = []
        for name, costs in zip(names, paid, strict=True):
            by_member = costs.reshape(-1, *self.game.players[name]._stack)
            measured.append(self.risks.get(name, Mean())._of(by_member, self.tree.probabilities))
        return measured

    def averaged_values(self, x: Vectors, data: Any) -> list[Tensor]:
        """In each scenario, the costs and the constraints that the probabilities weigh."""
        names = [name for name in x if not isinstance(self.risks.get(name), Worst)]
        costs = self.scenario_costs(names, x, x, data, regularized=False) if names else []
        values = zip(self.rows, self._constraint_values(x, x, data, in_pieces=False), strict=True)
        return costs + [value for rows, value in values if rows.measure is not None]

    def _constraint_values(
        self, own: Vectors, x: Vectors, data: Any, *, in_pieces: bool, batch: Any = None
    ) -> list[Tensor]:
        """For each of `rows`, with a first axis of scenarios if it varies between them."""

        def values(chosen: list[Rows], mine: Named, others: Named, xi: Any) -> list[Tensor]:
            others = mine if self.is_costless else others
            functions = (
                rows.constraint.rows if in_pieces else rows.constraint.value for rows in chosen
            )
            return [function(mine, others, xi) for function in functions]

        varying = [rows for rows in self.rows if self.tree and rows.constraint.varies]
        fixed = [rows for rows in self.rows if not (self.tree and rows.constraint.varies)]
        found = self._in_each(partial(values, varying), own, x, data) if varying else []
        if fixed:
            xi = batch
            if batch is None:
                xi = merged(self.example, data.get("case") if self.tree else data)
            found += values(fixed, self._first_stage(own), self._first_stage(x), xi)
        by_name = {rows.constraint.name: v for rows, v in zip(varying + fixed, found, strict=True)}
        return [by_name[rows.constraint.name] for rows in self.rows]

    def _first_stage(self, x: Vectors) -> Named:
        """Any other variable is as in the first scenario or node."""
        if self.tree is None:
            return self.named(x)
        first = next(iter(x.values())).new_zeros(1, dtype=torch.long)
        point = self._variables(x, dict.fromkeys(self.tree.nodes, first))
        for name, variables in point.items():
            for part in self.parts[name]:
                if part.bound.observes is not None:
                    variables[part.key] = variables[part.key][0]
        return as_the_user_knows(point)

    def constraint_rows(self, own: Vectors, x: Vectors, data: Any, batch: Any = None) -> Tensor:
        """One for each price. A batched game's `xi` may be given as `batch`."""
        none = next(iter(own.values())).new_zeros(0)
        blocks = [none]
        values = self._constraint_values(own, x, data, in_pieces=True, batch=batch)
        for rows, value in zip(self.rows, values, strict=True):
            if self.tree and rows.measure is not None:
                value = rows.measure._of(value, self.tree.probabilities)
            elif self.tree and rows.in_each:
                value = by_scenario(self.tree.probabilities, value) * value
            blocks.append(value.reshape(-1).to(none.dtype))
        return torch.cat(blocks)

    def violations(self, x: Vectors, data: Any) -> dict[str, Tensor]:
        """The largest of each constraint, as the user wrote it."""
        found = {}
        values = self._constraint_values(x, x, data, in_pieces=False)
        for rows, value in zip(self.rows, values, strict=True):
            constraint = rows.constraint
            if self.tree and constraint.varies and constraint.risk is not None:
                value = constraint.risk._of(value, self.tree.probabilities)
            if value.numel():
                found[constraint.name] = constraint.violation(value)
        return {each.name: found[each.name] for each in self.constraints if each.name in found}

    def values_in_each(self, x: Vectors, data: Any) -> list[tuple[NamedConstraint, Tensor]]:
        """The constraints that hold in each scenario, with their values (scenarios, rows)."""
        pairs = zip(self.rows, self._constraint_values(x, x, data, in_pieces=False), strict=True)
        return [(rows.constraint, v.reshape(len(v), -1)) for rows, v in pairs if rows.in_each]

    # In the user's words.

    def locate(self, price: int) -> tuple[NamedConstraint, int | None, tuple[int, ...]]:
        """A price's constraint, its scenario if it has one, and its index in the constraint."""
        rows = next(rows for rows in self.rows if price < rows.span.stop)
        index = [int(each) for each in np.unravel_index(price - rows.first, rows.shape)]
        scenario = index[0] if rows.in_each else None
        return rows.constraint, scenario, tuple(index[len(index) - len(rows.constraint.shape) :])

    def in_scenario(self, scenario: int | None) -> str:
        return self.tree.describe(scenario) if self.tree else ""

    def describe(self, position: int) -> str:
        """Whose a position of a point is, for a message."""
        block = self.layout.block_at(position)
        member, entry = divmod(position - block.start, block.size)
        if block.name == PRICES and self.is_plain:
            return f"shared constraint {member}"
        if block.name == PRICES:
            constraint, scenario, index = self.locate(member)
            return (
                constraint.label + f" at {list(index)}" * bool(index) + self.in_scenario(scenario)
            )
        part = next(part for part in block.parts if entry < part.span.stop)
        words = f"player {block.name!r}" + f" (member {member})" * (block.members > 1)
        words += f", variable {part.key!r}" * (part.key is not None)
        return words + self.in_scenario(
            (entry - part.first) // part.size if part.is_recourse else None
        )
