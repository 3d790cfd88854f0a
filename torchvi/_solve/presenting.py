"""A result's tensors in the user's terms: variables, duals, and the axes of runs and cases."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._mcp import points
from .._mcp.formulation import Formulation
from .._noise.nested import mapped
from .._sampled.problem import Problem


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


def point(problem: Problem, x: Tensor, risk_weights: Tensor | None, axes: Axes) -> dict[str, Any]:
    """The fields x, prices and duals, from the whole points of all the runs."""
    formulation = problem.formulation
    duals = points.duals(formulation, x[:, problem.layout.decisions :], risk_weights)
    prices = points.shared_prices(formulation, duals)
    decisions = problem.game._without_holder(points.decisions(formulation, x, every_row=True))
    return {"x": axes.of(decisions), "prices": axes.of(prices), "duals": axes.of(duals)}


def bound_duals(problem: Problem, pushes: Tensor, axes: Axes) -> dict[str, Any]:
    """That field, from the part of F that the bounds hold in all the runs."""
    decided = pushes[:, : problem.layout.decisions].to(problem.like)
    found = points.bound_duals(problem.formulation, decided)
    return dict(axes.of(problem.game._without_holder(found)))


def costs(problem: Problem, by_player: dict[str, Tensor], axes: Axes) -> dict[str, Tensor]:
    """That field, from the costs in this rank's runs."""
    shown = problem.game._without_holder(by_player)
    return dict(axes.of({name: all_runs(problem, cost) for name, cost in shown.items()}))


def setting(problem: Problem, violations: dict[str, Tensor], axes: Axes) -> dict[str, Any]:
    """The fields violation, scenarios, axes and owners, from the violations of this rank's runs."""
    if problem.game._is_plain:
        return {}
    named = {
        each.name: each.owner for each in problem.formulation.constraints if not each.is_shared
    }
    tree = problem.tree
    scenarios = None
    if tree is not None:
        by_run = tree.is_drawn and axes.runs is not None
        table = (tree.given or tree).table
        scenarios = mapped(lambda leaf: (leaf if by_run else leaf[0]).clone(), table)
    return {
        "violation": axes.of(
            {name: all_runs(problem, v) for name, v in violations.items() if name in named}
        ),
        "scenarios": scenarios,
        "scenario_labels": tree.labels if tree else None,
        "axes": _inner_axes(problem.formulation),
        "owners": named,
    }


def _inner_axes(formulation: Formulation) -> dict[str, Any]:
    def names(by_scenario: bool, by_member: bool) -> list[str]:
        return ["scenario"] * by_scenario + ["member"] * by_member

    decisions: dict[str, Any] = {}
    for name, player in formulation.game._without_holder(formulation.game.players).items():
        parts = formulation.parts[name]
        each = {
            part.key: names(part.bound.observes is not None, bool(player._stack)) for part in parts
        }
        decisions[name] = each.get(None, each)
    duals = {
        each.name: names(bool(formulation.tree and each.has_duals_in_each), each.of_members)
        for each in formulation.constraints
        if not each.is_shared
    }
    return {"x": decisions, "duals": duals}
