"""The scenarios of a game that is solved as one sum over them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._noise.nested import leaves, mapped, merged


class Nodes(NamedTuple):
    """One stage of the tree. The scenarios of a node share the variables that observe it."""

    of_scenario: Tensor  # (runs or 1, scenarios)
    total: int


class GivenRows(NamedTuple):
    """All the rows of the noise, where some have the weight 0 and so are no scenarios.

    The user's side of a solve has a row for each: starts, metrics and the result.
    """

    table: Any  # with tensors (1, rows, ...)
    present: Tensor  # the row of each scenario
    weights: Tensor  # positive, to compare the absent rows with each other
    nodes: dict[int, Nodes]

    @property
    def total(self) -> int:
        return len(self.weights)

    def scenario_of(self, stage: int | None) -> Tensor:
        """For each row, a scenario in the same node of `stage`, or that is the row; else −1."""
        every = torch.arange(self.total, device="cpu")
        node = every if stage is None else self.nodes[stage].of_scenario[0].cpu()
        found = torch.full_like(every, -1)
        return found.scatter_reduce(0, node[self.present], every[: len(self.present)], "amax")[node]

    def decisions(self, values: Tensor, axis: int, stage: int | None) -> Tensor:
        """From scenarios to rows. The first scenario stands in where a row has none."""
        return values.index_select(axis, self.scenario_of(stage).clamp(min=0).to(values.device))

    def duals(self, values: Tensor) -> Tensor:
        """From (runs, scenarios, ...) to rows, with zeros in the absent ones."""
        zeros = values.new_zeros(len(values), self.total, *values.shape[2:])
        return zeros.index_copy(1, self.present.to(values.device), values)


@dataclass(frozen=True)
class ScenarioTree:
    """Each run has scenarios of its own, or all have the same. Every probability is positive."""

    table: Any  # nested as a sample is, with tensors (runs or 1, scenarios, ...)
    probabilities: Tensor
    is_drawn: bool  # whether they are a sample, and not the noise itself
    nodes: dict[int, Nodes]  # by the id of the function that observes them
    wants_gradient: bool = False  # whether the noise was made from a tensor that does
    labels: list[str] | None = None  # of all the rows that were given
    given: GivenRows | None = None
    raised_by: Tensor | None = None  # what was added to probabilities too small for the dtype
    is_evened: bool = False  # whether they were evened out, as nothing reads their sizes

    @property
    def count(self) -> int:
        return len(self.probabilities)

    def probabilities_of(self, stage: int | None) -> Tensor:
        """(runs or 1, scenarios): that of each one's node in `stage`, or with None, its own."""
        if stage is None:
            return self.probabilities[None]
        index, total = self.nodes[stage]
        each = self.probabilities.expand(len(index), -1)
        return each.new_zeros(len(index), total).scatter_add(1, index, each).gather(1, index)

    def sections(self, parts: int) -> "ScenarioTree":
        """Each run's sample, cut into so many runs."""
        each = self.count // parts

        def cut(leaf: Tensor) -> Tensor:
            return leaf[:, : each * parts].unflatten(1, (parts, each)).flatten(0, 1)

        nodes = {key: Nodes(cut(index), total) for key, (index, total) in self.nodes.items()}
        even = self.probabilities.new_full((each,), 1 / each)
        return ScenarioTree(mapped(cut, self.table), even, True, nodes)

    def for_runs(self, runs: int, cases: Any) -> dict[str, Any]:
        """What the runs get as their data. Those of one sample of scenarios are neighbours."""

        def spread(leaf: Tensor) -> Tensor:
            if 1 < len(leaf) < runs:
                return leaf.repeat_interleave(runs // len(leaf), 0)
            return leaf.expand(runs, *leaf.shape[1:])

        nodes = {key: spread(stage.of_scenario) for key, stage in self.nodes.items()}
        data = {"table": mapped(spread, self.table), "nodes": nodes}
        return data if cases is None else {**data, "case": cases}

    def with_nodes(self, nodes: dict[int, Nodes]) -> "ScenarioTree":
        """`nodes` are those of all the rows. One that only absent rows reach is left out."""
        if self.given is None:
            return replace(self, nodes=nodes)
        reached = {}
        for key, stage in nodes.items():
            kept, index = stage.of_scenario.cpu()[:, self.given.present].unique(return_inverse=True)
            reached[key] = Nodes(index.to(stage.of_scenario.device), len(kept))
        return replace(self, nodes=reached, given=self.given._replace(nodes=nodes))

    def with_every_row(self) -> "ScenarioTree":
        """As if the absent rows were scenarios too, for the shapes that this would give."""
        if (given := self.given) is None:
            return self
        return ScenarioTree(given.table, given.weights, False, given.nodes, labels=self.labels)

    def row_of(self, scenario: int) -> int:
        """Its number among the rows that were given."""
        return scenario if self.given is None else int(self.given.present[scenario])

    def describe(self, scenario: int | None) -> str:
        return "" if scenario is None else f" in scenario {self.name_of(self.row_of(scenario))}"

    def name_of(self, row: int) -> str:
        return f"{row} ({self.labels[row]!r})" if self.labels else str(row)


def nodes_of(observes: Callable[[Any], Any], table: Any, case: Any) -> Nodes:
    """Scenarios with equal observations get one number."""
    rows = mapped(lambda leaf: leaf.flatten(0, 1), table)
    first = leaves(table)[0]

    def seen(sample: Any) -> list[Tensor]:
        return [part.reshape(-1).cpu() for part in leaves(observes(merged(sample, case)))]

    try:
        # Each part is numbered in its own dtype, as no other holds every large integer.
        parts = [_numbered(part) for part in torch.vmap(seen)(rows)]
        index = _numbered(torch.stack(parts, 1))
    except Exception:
        # It may return plain numbers or words. A real fault is raised again here.
        known: dict[str, int] = {}
        samples = (mapped(itemgetter(row), rows) for row in range(first.shape[:2].numel()))
        keys = (_plain(observes(merged(sample, case))) for sample in samples)
        index = torch.tensor([known.setdefault(key, len(known)) for key in keys], device="cpu")
    return Nodes(index.reshape(first.shape[:2]).to(first.device), int(index.max()) + 1)


def _numbered(rows: Tensor) -> Tensor:
    return rows.unique(dim=0, return_inverse=True)[1]  # type: ignore[no-any-return]


def _plain(value: Any) -> str:
    return repr([part.tolist() if hasattr(part, "tolist") else part for part in leaves(value)])
