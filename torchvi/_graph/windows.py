"""Writes convolutions and moving averages as sliding windows, products and sums.

Those have rules, so the Jacobian keeps the band that a window gives it.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch.fx import Node

from .program import Builder, shape_of

aten = torch.ops.aten

# A convolution with more products than this would take too much memory as plain steps.
_MOST_PRODUCTS = 10**7


def _for_each_axis(values: Sequence[int], axes: int) -> list[int]:
    return list(values) * axes if len(values) == 1 else list(values)


def _windows(builder: Builder, x: Node, kernel: Sequence[int], *spacing: Sequence[int]) -> Node:
    """(..., *positions, *kernel), from (..., *sides). `spacing` is stride, padding and dilation."""
    stride, padding, dilation = (_for_each_axis(each, len(kernel)) for each in spacing)
    first = len(shape_of(x)) - len(kernel)
    if any(padding):
        ends = [width for width in reversed(padding) for _ in range(2)]
        x = builder.add(aten.constant_pad_nd.default, x, ends)
    for axis, size in enumerate(kernel):
        span = (size - 1) * dilation[axis] + 1
        x = builder.add(aten.unfold.default, x, first + axis, span, stride[axis])
        x = builder.add(aten.slice.Tensor, x, -1, 0, span, dilation[axis])
    return x


def convolution(builder: Builder, call: dict[str, Any], shape: Sequence[int]) -> Node | None:
    """`shape` is that of its value: (batch, outputs, *positions)."""
    outputs, inputs, *kernel = shape_of(call["weight"])
    if call["transposed"] or math.prod([*shape, inputs, *kernel]) > _MOST_PRODUCTS:
        return None
    groups = call["groups"]
    taps = math.prod(kernel)
    windows = _windows(
        builder, call["input"], kernel, call["stride"], call["padding"], call["dilation"]
    )
    # The axes are batch, group, output, input, position and tap.
    windows = builder.add(aten.reshape.default, windows, [shape[0], groups, 1, inputs, -1, taps])
    weights = builder.add(aten.reshape.default, call["weight"], [groups, -1, inputs, 1, taps])
    products = builder.add(aten.mul.Tensor, windows, weights)
    sums = builder.add(aten.sum.dim_IntList, products, [3, 5])
    value = builder.add(aten.reshape.default, sums, list(shape))
    if call["bias"] is None:
        return value
    bias = builder.add(aten.reshape.default, call["bias"], [outputs] + [1] * len(kernel))
    return builder.add(aten.add.Tensor, value, bias)


def average_pool(builder: Builder, call: dict[str, Any]) -> Node | None:
    """Over two axes, as which torch also pools one. None if the windows differ in their counts."""
    skips_padding = any(_listed(call["padding"])) and not call["count_include_pad"]
    if call["ceil_mode"] or call["divisor_override"] or skips_padding:
        return None
    kernel = _for_each_axis(call["kernel_size"], 2)
    stride = call["stride"] or kernel
    windows = _windows(builder, call["self"], kernel, stride, _listed(call["padding"]), [1])
    return builder.add(aten.mean.dim, windows, [-2, -1])


def _listed(value: int | Sequence[int]) -> Sequence[int]:
    return [value] if isinstance(value, int) else value
