"""A result's tensors in the user's terms: variables, duals, and the axes of runs and cases."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._noise.nested import mapped
from .._problem import points
from .._problem.lowered import Lowered
from .._problem.problem import Problem


class Axes(NamedTuple):
    """The lengths of those that were asked for."""

    runs: int | None = None
    cases: int | None = None

    @property
    def total(self) -> int:
        return (self.runs or 1) * (self.cases or 1)

    def of(self, values: Any) -> Any:
        """From tensors with one first axis for both."""
        lengths = tuple(length for length in self if length is not None)
        return mapped(lambda leaf: leaf.reshape(lengths + leaf.shape[1:]).clone(), values)

    def nested(self, values: list[Any]) -> list[Any]:
        if self.runs is None or self.cases is None:
            return values
        return [values[at : at + self.cases] for at in range(0, len(values), self.cases)]

    def listed(self, values: list[Any]) -> Any:
        return values[0] if self == (None, None) else self.nested(values)


def all_runs(problem: Problem, values: Tensor) -> Tensor:
    if problem.team.split != "runs":
        return values
    return torch.cat(problem.team.collect(values.cpu())).to(values.device)


def point(problem: Problem, x: Tensor, tilts: Tensor | None, axes: Axes) -> dict[str, Any]:
    """The fields x, prices and duals, from the whole points of all the runs."""
    game, prices, duals = problem.game, x[:, problem.layout.decisions :], {}
    shared = prices if problem.layout.prices else None
    if isinstance(game, Lowered):
        duals = points.duals(game, prices, tilts)
        shared = points.shared_prices(duals, game)
    decisions = points.decisions(game, problem.layout, x)
    return {"x": axes.of(decisions), "prices": axes.of(shared), "duals": axes.of(duals)}


def setting(problem: Problem, x: Tensor, axes: Axes) -> dict[str, Any]:
    """The fields violation, scenarios and axes, from this rank's whole points."""
    game = problem.game
    if not isinstance(game, Lowered) or game.original._is_plain:
        return {}
    named = {rule.name for rule in game.rules if not rule.is_priced}
    found = {n: all_runs(problem, v) for n, v in problem.field.violations(x).items() if n in named}
    stages, scenarios = game.stages, None
    if stages is not None:
        by_run = stages.sampled and axes.runs is not None
        scenarios = mapped(lambda leaf: (leaf if by_run else leaf[0]).clone(), stages.table)
    labels = stages.labels if stages else None
    return {
        "violation": axes.of(found),
        "scenarios": scenarios,
        "scenario_labels": labels,
        "axes": _inner_axes(game, named),
    }


def _inner_axes(game: Lowered, constraints: set[str]) -> dict[str, Any]:
    def names(by_scenario: bool, by_member: bool) -> list[str]:
        return ["scenario"] * by_scenario + ["member"] * by_member

    decisions: dict[str, Any] = {}
    for name, player in game.original.players.items():
        each = {
            p.key: names(p.bound.observes is not None, bool(player._stack))
            for p in game.parts[name]
        }
        decisions[name] = each.get(None, each)
    duals = {
        rule.name: names(bool(game.stages and rule.moves and rule.risk is None), rule.of_members)
        for rule in game.rules
        if rule.name in constraints
    }
    return {"x": decisions, "duals": duals}
