"""The scenarios of a game that is solved as one sum over them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._noise.nested import leaves, mapped, merged


@dataclass(frozen=True)
class Stages:
    """Each run has scenarios of its own, or all have the same."""

    table: Any  # nested as a sample is, with tensors (runs or 1, scenarios, ...)
    chances: Tensor
    sampled: bool  # whether they are a sample, and not the noise itself
    # By observing function: the node of each scenario, (runs or 1, scenarios), and their number.
    nodes: dict[int, tuple[Tensor, int]]
    wants_gradient: bool = False  # whether the noise was made from a tensor that does
    labels: list[str] | None = None

    @property
    def count(self) -> int:
        return len(self.chances)

    def sections(self, parts: int) -> "Stages":
        """Each run's sample, cut into so many runs."""
        each = self.count // parts

        def cut(leaf: Tensor) -> Tensor:
            return leaf[:, : each * parts].unflatten(1, (parts, each)).flatten(0, 1)

        nodes = {key: (cut(index), count) for key, (index, count) in self.nodes.items()}
        return Stages(
            mapped(cut, self.table), self.chances.new_full((each,), 1 / each), True, nodes
        )


def nodes_of(observes: Callable[[Any], Any], table: Any, case: Any) -> tuple[Tensor, int]:
    """Scenarios with equal observations get one number."""
    rows, first = mapped(lambda leaf: leaf.flatten(0, 1), table), leaves(table)[0]

    def seen(sample: Any) -> Tensor:
        parts = leaves(observes(merged(sample, case)))
        return torch.cat([part.reshape(-1).cpu().double() for part in parts])

    try:
        index = torch.vmap(seen)(rows).unique(dim=0, return_inverse=True)[1]
    except Exception:
        # It may return plain numbers or words. A real fault is raised again here.
        known: dict[str, int] = {}
        samples = (mapped(lambda leaf, s=s: leaf[s], rows) for s in range(first.shape[:2].numel()))  # type: ignore[misc]
        keys = (_plain(observes(merged(sample, case))) for sample in samples)
        index = torch.tensor([known.setdefault(key, len(known)) for key in keys], device="cpu")
    return index.reshape(first.shape[:2]).to(first.device), int(index.max()) + 1


def _plain(value: Any) -> str:
    return repr([part.tolist() if hasattr(part, "tolist") else part for part in leaves(value)])
