"""A game with variables, constraints, risk or scenarios, as one that has only vectors and rows.

With `stages` it is exact: its costs are sums over the scenarios, which it gets as its case. The row
of a scenario is weighted by its probability, so its price is the dual that the user knows.

A risk-averse player's first stage sees the scenarios through its risk-adjusted probabilities, and
its recourse through the true ones. So recourse is optimal even where the measure gives no weight.
"""

import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._model.audit import Decisions, Variables
from .._model.game import Announce, Game, _quiet
from .._model.players import Participant, Player, Population
from .._model.recorder import Recorder
from .._model.risk import Risk, by_scenario
from .._noise.nested import leaves, merged, rebuild
from .across import across
from .kinks import present_catcher, uncaught
from .measures import HELPER, Measure, without_measure
from .packing import domain_of, packed, parts_of, unpacked
from .rules import Point, Rule
from .stages import Stages


class Rows(NamedTuple):
    """A rule's place among the prices. It has a first axis of scenarios if it holds `in_each`."""

    rule: Rule
    first: int
    shape: tuple[int, ...]
    in_each: bool

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))


class Lowered(Game):
    """`example` is a sample for the rules that do not depend on one."""

    def __init__(
        self, game: Game, rules: list[Rule], stages: Stages | None, example: Any, recorder: Recorder
    ) -> None:
        vars(self).update(vars(game))
        self.original, self.rules, self.stages, self.recorder = game, rules, stages, recorder
        self.constraints, self.example, self.is_costless = {}, example, False
        # The regularization of recourse is weighted as its cost is, so it joins that.
        self.ridge, self.runs = game.regularization if stages else 0.0, 1
        if stages:
            self.noise, self.regularization = None, 0.0
        self.sources: dict[str, Participant] = dict(game.players)
        written = [
            each
            for rule in rules
            for each in without_measure(rule, self.sources, staged=bool(stages))
        ]
        self.parts = {name: parts_of(player, stages) for name, player in self.sources.items()}
        self.players = {name: self._player(name) for name in self.sources}
        self.risks = {
            name: player.risk
            for name, player in game.players.items()
            if stages and player.risk and player.risk.weight
        }
        self.rows: list[Rows] = []
        self.row_counts = [0, 0]
        for rule in sorted(written, key=lambda rule: rule.equal):
            in_each = stages is not None and rule.moves and rule.risk is None
            shape = (stages.count if stages else 0,) * in_each + (2,) * rule.forks + rule.shape
            self.rows.append(Rows(rule, sum(self.row_counts), shape, in_each))
            self.row_counts[rule.equal] += math.prod(shape)

    def _player(self, name: str) -> Participant:
        source, parts = self.sources[name], self.parts[name]

        @wraps(source.cost)
        def cost(*arguments: Any) -> Any:
            *own, x, xi = arguments
            return self._costs([name], {name: own[0] if own else x[name]}, x, xi)[0]

        if not source._has_parts:
            player = copy.copy(source)
            player._cost = lambda name, own, x, xi: cost(own, x, xi)  # type: ignore[method-assign]
            return player
        starts = {part.key: part.bound.start for part in parts}
        start = packed(source, parts, self.stages, starts, f"the start of {name!r}")[0]
        options: Any = {"shape": parts[-1].span.stop, "start": start}
        if isinstance(source, Population):
            options |= {"count": source.count, "price_taking": source.price_taking}
        player = (Population if source._stack else Player)(cost, domain_of(parts), **options)
        player.start = start if any(given is not None for given in source._starts) else None
        return player

    def unpacked(self, name: str, vector: Tensor, nodes: dict[int, Tensor]) -> dict[Any, Tensor]:
        return unpacked(self.sources[name], self.parts[name], vector, nodes)

    def _shown(self, x: dict[str, Tensor], run: int) -> Point:
        known = self.stages.nodes.items() if self.stages else ()
        nodes = {key: index[run * len(index) // self.runs] for key, (index, _) in known}
        names = self.original.players
        return _point({name: self.unpacked(name, x[name], nodes) for name in names})

    def data(self, cases: Any, runs: int) -> Any:
        """What the runs get as their cases. Those of one sample of scenarios are neighbours."""
        self.runs = runs
        if self.stages is None:
            return cases

        def spread(leaf: Tensor) -> Tensor:
            return (
                leaf.repeat_interleave(runs // len(leaf), 0)
                if 1 < len(leaf) < runs
                else leaf.expand(runs, *leaf.shape[1:])
            )

        table = rebuild(self.stages.table, map(spread, leaves(self.stages.table)))
        nodes = {key: spread(index) for key, (index, _) in self.stages.nodes.items()}
        return {"table": table, "nodes": nodes, **({} if cases is None else {"case": cases})}

    # The user's functions, in every scenario.

    def _in_each(
        self, function: Any, points: list[dict[str, Tensor]], xi: Any, tilts: list[Any]
    ) -> list[Tensor]:
        """`function(points, xi)` for each scenario, or just once if there are no stages.

        A tilt scales the gradient in each variable of some players, and leaves its value.
        """
        nodes = xi["nodes"] if self.stages else {}
        values = [{name: self.unpacked(name, v, nodes) for name, v in p.items()} for p in points]
        if self.stages is None:
            return function([_point(point) for point in values], xi)
        places = []
        for point, tilt in zip(values, tilts, strict=True):
            for name, variables in point.items():
                for part in self.parts[name]:
                    factor = tilt.get(name, (None, None))[part.is_recourse]
                    if factor is not None:
                        base = values[0][name][part.key]
                        move = variables[part.key] - base
                        move = move[None] if part.bound.observes is None else move
                        variables[part.key] = base + by_scenario(factor, move) * move
                    if factor is not None or part.bound.observes is not None:
                        places.append((variables, part.key))

        def of_one(*tensors: Tensor) -> list[Tensor]:
            given = iter(tensors)
            for variables, key in places:
                variables[key] = next(given)
            sample = merged(rebuild(xi["table"], given), xi.get("case"))
            return function([_point(point) for point in values], sample)

        return across(
            of_one, [*(variables[key] for variables, key in places), *leaves(xi["table"])]
        )

    def _costs(
        self,
        names: Iterable[str],
        own: dict[str, Tensor],
        x: dict[str, Tensor],
        xi: Any,
        say: Announce = _quiet,
    ) -> list[Tensor]:
        names = list(names)
        if self.is_costless:
            return [0 * own[name].reshape(*self.sources[name]._stack, -1).sum(-1) for name in names]
        cuts = {name: self._measure(name).cut(own[name]) for name in names if name in self.risks}
        catcher = present_catcher()
        tilts = {name: (tilt, None) for name, tilt in (catcher.tilts if catcher else {}).items()}

        paid = self._paid(names, own, x, xi, say, tilts)
        if self.stages is None:
            return paid
        with uncaught():
            return [
                self._measure(name).of(each, cuts.get(name))
                for name, each in zip(names, paid, strict=True)
            ]

    def _measure(self, name: str) -> Measure:
        assert self.stages is not None
        return Measure(
            name, self.risks.get(name, Risk()), self.stages.chances, self.sources[name]._stack
        )

    def _paid(
        self, names: list[str], own: Point, x: Point, xi: Any, say: Announce, tilts: dict[str, Any]
    ) -> list[Tensor]:
        def costs(points: list[Point], sample: Any) -> list[Tensor]:
            (others, mine), paid = points, []
            visible = Decisions({name: others[name] for name in self.original.players})
            for name in names:
                say(f"player {name!r}")
                seen = others if name == HELPER else visible
                paid.append(self.sources[name]._cost(name, mine[name], seen, sample))
                if self.ridge and name != HELPER:
                    paid[-1] = paid[-1] + self.ridge / 2 * self.sources[name]._squares(mine[name])
            return paid

        return self._in_each(costs, [x, {name: own[name] for name in names}], xi, [{}, tilts])

    def weighted_costs(self, names: list[str], own: Point, x: Point, xi: Any) -> Tensor:
        """Times their probabilities, as one vector over the players, scenarios and members."""
        assert self.stages is not None
        paid = self._paid(names, own, x, xi, _quiet, {})
        return torch.cat([(by_scenario(self.stages.chances, v) * v).flatten() for v in paid])

    def _values(
        self,
        rules: list[Rule],
        own: dict[str, Tensor],
        x: dict[str, Tensor],
        xi: Any,
        say: Announce,
    ) -> Iterator[Tensor]:
        """Each rule's, with a first axis of scenarios if it moves."""
        catcher = present_catcher()
        known = catcher.tilts.items() if catcher else ()
        # What recourse can meet has its dual in the risk-adjusted probability, and the rest not.
        tilts = [{}, {n: (t, None) for n, t in known}, {n: (None, 1 / t) for n, t in known}]
        binds_first = any(r.moves and not (r.on_recourse and r.risk is None) for r in rules)
        count = 3 if known and binds_first else 2

        def value(rule: Rule, mine: Point, others: Point, sample: Any) -> Tensor:
            say(rule.label)
            helper = mine.get(HELPER)
            mine, others = (
                Decisions({n: p[n] for n in self.original.players}) for p in (mine, others)
            )
            others = mine if self.is_costless else others
            found = (
                rule.pieces(mine, others, sample)[0]
                if rule.forks
                else rule.value(mine, others, sample)
            )
            return found if rule.around is None else rule.around(found, helper)

        def moving(points: list[Point], sample: Any) -> list[Tensor]:
            chosen = (1 if r.on_recourse and r.risk is None else -1 for r in rules if r.moves)
            pairs = zip((r for r in rules if r.moves), chosen, strict=True)
            return [value(rule, points[index], points[0], sample) for rule, index in pairs]

        moved: list[Tensor] = []
        if any(rule.moves for rule in rules):
            moved = self._in_each(moving, [x, own, own][:count], xi, tilts[:count])
        each = iter(moved)
        if not all(rule.moves for rule in rules):
            case = xi.get("case") if self.stages else xi
            mine, others = (self._first_stage(point) for point in (own, x))
        for rule in rules:
            yield (
                next(each) if rule.moves else value(rule, mine, others, merged(self.example, case))
            )

    def _first_stage(self, x: dict[str, Tensor]) -> Point:
        """Any other variable is as in the first scenario or node."""
        zero = next(iter(x.values())).new_zeros(1, dtype=torch.long)
        nodes = dict.fromkeys(self.stages.nodes if self.stages else (), zero)
        point = {name: self.unpacked(name, vector, nodes) for name, vector in x.items()}
        for name, variables in point.items():
            for part in self.parts[name]:
                if part.bound.observes is not None:
                    variables[part.key] = variables[part.key][0]
        return _point(point)

    def _constraints(
        self,
        own: dict[str, Tensor],
        x: dict[str, Tensor] | None = None,
        xi: Any = None,
        say: Announce = _quiet,
    ) -> list[Tensor]:
        none = next(iter(own.values())).new_zeros(0)
        blocks = [none]
        values = self._values([rows.rule for rows in self.rows], own, x or own, xi, say)
        for rows, value in zip(self.rows, values, strict=True):
            if self.stages and rows.rule.moves:
                value = by_scenario(self.stages.chances, value) * value
                value = value if rows.in_each else value.sum(0)
            blocks.append(value.reshape(-1).to(none.dtype))
        return list(torch.cat(blocks).split_with_sizes(self.row_counts))

    def _violations(self, x: dict[str, Tensor], xi: Any) -> dict[str, Tensor]:
        """Of the constraints as the user wrote them."""
        rules, found = [replace(rule, forks=False) for rule in self.rules], {}
        for rule, value in zip(rules, self._values(rules, x, x, xi, _quiet), strict=True):
            if self.stages and rule.moves and rule.risk is not None:
                value = rule.risk._of(value, self.stages.chances)
            found[rule.name] = (value.abs() if rule.equal else value.clamp(min=0)).max()
        return found

    # In the user's words.

    def locate(self, row: int) -> tuple[Rule, int | None, tuple[int, ...]]:
        """A row's rule, its scenario if it has one, and its index in the rule's value."""
        rows = next(rows for rows in self.rows if row < rows.span.stop)
        index = [int(i) for i in np.unravel_index(row - rows.first, rows.shape)]
        scenario = index[0] if rows.in_each else None
        return rows.rule, scenario, tuple(index[rows.in_each + rows.rule.forks :])

    def in_scenario(self, scenario: int | None) -> str:
        if scenario is None or self.stages is None:
            return ""
        labels = self.stages.labels
        return f" in scenario {scenario}" + (f" ({labels[scenario]!r})" if labels else "")

    def _name_row(self, row: int) -> str:
        rule, scenario, index = self.locate(row)
        return rule.label + f" at {list(index)}" * bool(index) + self.in_scenario(scenario)

    def _name_entry(self, name: str, entry: int) -> str:
        part = next(part for part in self.parts[name] if entry < part.span.stop)
        scenario = (entry - part.first) // part.bound.shape.numel() if part.is_recourse else None
        return f", variable {part.key!r}" * (part.key is not None) + self.in_scenario(scenario)


def _point(values: dict[str, dict[Any, Tensor]]) -> Point:
    return Decisions({n: v[None] if None in v else Variables(v) for n, v in values.items()})


@contextmanager
def _with(game: Game, name: str, value: Any) -> Iterator[None]:
    if not isinstance(game, Lowered):
        yield
        return
    before = getattr(game, name)
    setattr(game, name, value)
    try:
        yield
    finally:
        setattr(game, name, before)


def without_risk(game: Game) -> AbstractContextManager[None]:
    return _with(game, "risks", {})


def without_ridge(game: Game) -> AbstractContextManager[None]:
    return _with(game, "ridge", 0.0)
