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
# These jump at each whole number, plus this.
_STAIRS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "frac": 0.0, "round": 0.5}


class Thresholds:
    """Those that the first input of `program` can cross, but for kinks in convex chains.

    A comparison counts whatever is made of it, so a jump on two conditions has both.
    """

    def __init__(self, program: Program, kinks: Sequence[Kink]) -> None:
        moving = {program.inputs[0]}
        for node in program.steps:
            if moving.intersection(node.all_input_nodes):
                moving.add(node)
        jumps = (node for node in program.steps if name_of(node) in _STAIRS or _is_comparison(node))
        self._nodes = [node for node in jumps if node in moving]
        self._nodes += [kink.node for kink in kinks if _may_be_concave(kink)]
        self._sources = [source for node in self._nodes for source in node.all_input_nodes]
        self._program = Program(program.graph, self._sources)

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def __call__(self, own: Tensor, origin: Tensor, *rest: Tensor) -> Tensor:
        """All the gaps, as one vector. Of stairs, they are the three nearest to `origin`."""
        arguments = self._arguments(own, *rest)
        has_stairs = any(name_of(node) in _STAIRS for node in self._nodes)
        before = self._arguments(origin, *rest) if has_stairs else arguments
        gaps = map(_gap, self._nodes, arguments, before)
        return torch.cat([gap.reshape(-1).to(own.dtype) for gap in gaps])

    def _arguments(self, *inputs: Tensor) -> list[Any]:
        values = dict(zip(self._sources, self._program(*inputs), strict=True))
        return [torch.fx.map_arg(node.args, values.__getitem__) for node in self._nodes]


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


def _gap(node: Node, arguments: Any, before: Any) -> Tensor:
    if (shift := _STAIRS.get(name_of(node))) is not None:
        nearest = (before[0].detach() - shift).round() + shift
        return torch.stack([arguments[0] - (nearest + stair) for stair in (-1, 0, 1)])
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
