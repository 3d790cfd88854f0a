"""The scenarios of a game that is solved as one sum over them."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._noise.nested import leaves, mapped, merged


class Nodes(NamedTuple):
    """One stage of the tree. The scenarios of a node share the variables that observe it."""

    of_scenario: Tensor  # (runs or 1, scenarios)
    total: int


@dataclass(frozen=True)
class ScenarioTree:
    """Each run has scenarios of its own, or all have the same."""

    table: Any  # nested as a sample is, with tensors (runs or 1, scenarios, ...)
    probabilities: Tensor
    is_drawn: bool  # whether they are a sample, and not the noise itself
    nodes: dict[int, Nodes]  # by the id of the function that observes them
    wants_gradient: bool = False  # whether the noise was made from a tensor that does
    labels: list[str] | None = None

    @property
    def count(self) -> int:
        return len(self.probabilities)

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

    def describe(self, scenario: int | None) -> str:
        if scenario is None:
            return ""
        label = f" ({self.labels[scenario]!r})" if self.labels else ""
        return f" in scenario {scenario}{label}"


def nodes_of(observes: Callable[[Any], Any], table: Any, case: Any) -> Nodes:
    """Scenarios with equal observations get one number."""
    rows = mapped(lambda leaf: leaf.flatten(0, 1), table)
    first = leaves(table)[0]

    def seen(sample: Any) -> Tensor:
        parts = leaves(observes(merged(sample, case)))
        return torch.cat([part.reshape(-1).cpu().double() for part in parts])

    try:
        index = torch.vmap(seen)(rows).unique(dim=0, return_inverse=True)[1]
    except Exception:
        # It may return plain numbers or words. A real fault is raised again here.
        known: dict[str, int] = {}
        samples = (mapped(itemgetter(row), rows) for row in range(first.shape[:2].numel()))
        keys = (_plain(observes(merged(sample, case))) for sample in samples)
        index = torch.tensor([known.setdefault(key, len(known)) for key in keys], device="cpu")
    return Nodes(index.reshape(first.shape[:2]).to(first.device), int(index.max()) + 1)


def _plain(value: Any) -> str:
    return repr([part.tolist() if hasattr(part, "tolist") else part for part in leaves(value)])
