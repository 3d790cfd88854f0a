"""Recognises a network that is written without modules, from its cost's autograd graph."""

import re
from typing import Any

from torch import Tensor

_PRODUCT = re.compile(r"(Mm|Addmm|Mv|Addmv|Bmm|Baddbmm|Dot|Convolution)Backward")
_ACTIVATION = re.compile(r"(Tanh|Sigmoid|Relu|LeakyRelu|Gelu|Silu|Elu|Softplus|Mish|Sin)Backward")
_RESHAPING = re.compile(r"(View|UnsafeView|Squeeze|Unsqueeze|T|Transpose|Permute|Expand)Backward")


def _inputs(node: Any) -> list[Any]:
    return [source for source, _ in node.next_functions if source is not None]


def _is_activation(node: Any) -> bool:
    while _RESHAPING.match(node.name()):
        node = _inputs(node)[0]
    return bool(_ACTIVATION.match(node.name()))


def has_layers(cost: Tensor) -> bool:
    """Whether a decision multiplies the activations of a decision."""
    pending = [cost.grad_fn] if cost.grad_fn else []
    seen = set()
    while pending:
        node = pending.pop()
        inputs = _inputs(node)
        if _PRODUCT.match(node.name()) and len(inputs) > 1 and any(map(_is_activation, inputs)):
            return True
        pending += [source for source in inputs if source not in seen]
        seen.update(inputs)
    return False
