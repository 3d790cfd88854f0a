"""The gaps of a program: the numbers that change their sign where a kink or a jump is crossed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from .primitives import larger, step, top
from .program import Program, name_of
from .structure import Kink, Treatment

_COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne")


class Thresholds:
    """Those that the first input of `program` can cross, but for kinks in convex chains.

    A comparison counts whatever is made of it, so a jump on two conditions has both.
    """

    def __init__(self, program: Program, kinks: Sequence[Kink]) -> None:
        moving = {program.inputs[0]}
        for node in program.steps:
            if moving.intersection(node.all_input_nodes):
                moving.add(node)
        self._nodes = [node for node in program.steps if node in moving and _is_comparison(node)]
        self._nodes += [kink.node for kink in kinks if _may_be_concave(kink)]
        self._sources = [source for node in self._nodes for source in node.all_input_nodes]
        self._program = Program(program.graph, self._sources)

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def __call__(self, *inputs: Tensor) -> Tensor:
        """All the gaps, as one vector."""
        values = dict(zip(self._sources, self._program(*inputs), strict=True))
        gaps = (_gap(node, torch.fx.map_arg(node.args, values.__getitem__)) for node in self._nodes)
        return torch.cat([gap.reshape(-1).to(inputs[0].dtype) for gap in gaps])


def _is_comparison(node: Node) -> bool:
    if name_of(node) not in _COMPARISONS:
        return False
    dtypes = [getattr(each.meta.get("val"), "dtype", torch.bool) for each in node.all_input_nodes]
    return torch.bool not in dtypes and any(dtype.is_floating_point for dtype in dtypes)


def _may_be_concave(kink: Kink) -> bool:
    """A switch has its comparison, and so has a step unless it is a sign."""
    is_crossed = kink.treatment is not Treatment.PIECE and not kink.in_convex_chain
    if kink.node.target is step:
        return is_crossed and not any(map(_is_comparison, kink.node.all_input_nodes))
    return is_crossed and kink.node.target in (larger, top)


def _gap(node: Node, arguments: Any) -> Tensor:
    if node.target is step:
        return arguments[0]  # type: ignore[no-any-return]
    if node.target is not top:
        return arguments[0] - arguments[1]  # type: ignore[no-any-return]
    # Each piece has its own: how far it is from entering those that count, or from leaving them.
    pieces, count = arguments
    ordered = pieces.topk(min(count + 1, pieces.shape[-1])).values
    last_in = ordered[..., count - 1 : count]
    first_out = ordered[..., -1:]
    return pieces - torch.where(pieces >= last_in, first_out, last_in)  # type: ignore[no-any-return]
