"""Whether a weighted sum of a tensor depends on the leaves of its autograd graph."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node, get_gradient_edge


@dataclass(frozen=True)
class SensitivitySettings:
    # Terms have cancelled if their sum is under eps to this power, times their size.
    cancelled: float = 0.4
    # That size is the largest sum over so many random factors.
    draws: int = 3


SETTINGS = SensitivitySettings()


def users_in_graph(value: Tensor) -> dict[Node, list[tuple[Node, int]]]:
    """For each node behind `value`, the nodes that use it, and as which of their inputs."""
    users: dict[Node, list[tuple[Node, int]]] = defaultdict(list)
    pending = [get_gradient_edge(value).node] if value.requires_grad else []
    users.update({node: [] for node in pending})
    while pending:
        user = pending.pop()
        for place, (node, _) in enumerate(user.next_functions):
            if node is not None:
                pending += [node] * (node not in users)
                users[node].append((user, place))
    return dict(users)


class Sensitivity:
    """To the leaves among `nodes`. `eps` is that of the arithmetic behind `value`."""

    def __init__(self, value: Tensor, nodes: Collection[Node], eps: float) -> None:
        self._value = value
        self._eps = eps
        self._leaves = [node for node in nodes if not node.next_functions]

    def felt(self, weights: Tensor, less: Tensor | None = None) -> list[Node]:
        """The leaves in which weights·(value − less) has a gradient, beyond its rounding."""
        if not self._leaves or not weights.any():
            return []
        found = self._gradients(self._value, weights)
        if less is not None:
            found = [a - b for a, b in zip(found, self._gradients(less, weights), strict=True)]
        if not any(each.any() for each in found):
            return []
        generator = torch.Generator().manual_seed(0)
        factors = torch.randn(SETTINGS.draws, *weights.shape, generator=generator, device="cpu")
        sums = [self._gradients(self._value, weights * each.to(weights)) for each in factors]
        cancelled = self._eps**SETTINGS.cancelled
        return [
            leaf
            for leaf, gradient, *terms in zip(self._leaves, found, *sums, strict=True)
            if (gradient.abs() > cancelled * torch.stack(terms).abs().amax(0)).any()
        ]

    def _gradients(self, value: Tensor, weights: Tensor) -> list[Tensor]:
        edges = [GradientEdge(leaf, 0) for leaf in self._leaves]
        found = torch.autograd.grad(
            value, edges, weights.to(value), retain_graph=True, allow_unused=True
        )
        return [weights.new_zeros(()) if each is None else each.to_dense() for each in found]
