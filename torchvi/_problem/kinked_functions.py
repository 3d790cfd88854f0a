"""Torch's kinked functions, each written in terms of a few primitives.

To teach torchvi another one, add it to `REWRITES`. A rewrite returns None for a form of the call
that it does not cover.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor


class Primitives(Protocol):
    def larger(self, a: Tensor, b: Tensor) -> Tensor:
        """max(a, b)."""

    def top(self, pieces: Tensor, count: int) -> Tensor:
        """The sum of the `count` largest entries along the last axis."""

    def length(self, vector: Tensor) -> Tensor:
        """The Euclidean norm along the last axis."""

    def step(self, gap: Tensor) -> Tensor:
        """1 where `gap` is positive, and else 0."""

    def choose(self, condition: Tensor, a: Tensor, b: Tensor) -> Tensor | None:
        """where(condition, a, b), if the condition came from one comparison."""


def _beside(value: Any, x: Tensor) -> Tensor:
    return value.to(x.dtype) if isinstance(value, Tensor) else x.new_full((), value)


def _abs(kinks: Primitives, input: Tensor) -> Tensor:
    return kinks.larger(input, -input)


def _relu(kinks: Primitives, input: Tensor, inplace: bool = False) -> Tensor | None:
    return None if inplace else kinks.larger(input, input.new_zeros(()))


def _leaky_relu(
    kinks: Primitives, input: Tensor, negative_slope: float = 0.01, inplace: bool = False
) -> Tensor | None:
    positive = _relu(kinks, input, inplace)
    return None if positive is None else positive + negative_slope * (input - positive)


def _pair(sign: int, kinks: Primitives, input: Tensor, other: Any) -> Tensor:
    return sign * kinks.larger(sign * input, sign * _beside(other, input))


def _clamp(kinks: Primitives, input: Tensor, min: Any = None, max: Any = None) -> Tensor:
    raised = input if min is None else _pair(1, kinks, input, min)
    return raised if max is None else _pair(-1, kinks, raised, max)


def _reduce(
    reduction: Callable[[Tensor], Tensor], x: Tensor, dim: int | Sequence[int] | None, keepdim: bool
) -> Tensor:
    """Apply a reduction of the last axis to the axes `dim`."""
    x = torch.atleast_1d(x)
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    axes = [axis % x.ndim for axis in axes]
    reduced = reduction(x.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes)))
    kept = [1 if axis in axes else side for axis, side in enumerate(x.shape)]
    return reduced.reshape(kept) if keepdim else reduced


def _extreme(
    sign: int, kinks: Primitives, input: Tensor, dim: Any = None, keepdim: bool = False
) -> Tensor:
    return sign * _reduce(lambda pieces: kinks.top(pieces, 1), sign * input, dim, keepdim)


def _max(
    sign: int,
    kinks: Primitives,
    input: Tensor,
    dim: Any = None,
    keepdim: bool = False,
    other: Any = None,
) -> Any:
    if isinstance(dim, Tensor) or other is not None:
        return _pair(sign, kinks, input, dim if other is None else other)
    values = _extreme(sign, kinks, input, dim, keepdim)
    if dim is None:
        return values
    named = torch.return_types.max if sign > 0 else torch.return_types.min
    return named((values, (sign * input).argmax(dim, keepdim)))


def _topk(
    kinks: Primitives,
    input: Tensor,
    k: int,
    dim: int = -1,
    largest: bool = True,
    sorted: bool = True,
) -> Any:
    """Only the sum of the values is kinked here: a kink between two of them cancels in it."""
    found, sign = torch.topk(input, k, dim, largest), 1 if largest else -1
    if not 0 < k < input.shape[dim]:
        return None
    total = sign * _reduce(lambda pieces: kinks.top(pieces, k), sign * input, dim, True)
    values = found.values + (total - found.values.sum(dim, keepdim=True)) / k
    return torch.return_types.topk((values, found.indices))


def _vector_norm(
    kinks: Primitives, x: Tensor, ord: Any = 2, dim: Any = None, keepdim: bool = False, **rest: Any
) -> Tensor | None:
    if any(value is not None for value in rest.values()):
        return None
    if ord == 1:
        return _reduce(lambda sizes: sizes.sum(-1), _abs(kinks, x), dim, keepdim)
    if ord == math.inf:
        return _reduce(lambda v: kinks.top(torch.cat([v, -v], -1), 1), x, dim, keepdim)
    return _reduce(kinks.length, x, dim, keepdim) if ord in (2, "fro", None) else None


def _norm(kinks: Primitives, input: Tensor, p: Any = 2, *rest: Any, **named: Any) -> Tensor | None:
    return _vector_norm(kinks, input, p, *rest, **named)


def _linalg_norm(
    kinks: Primitives, input: Tensor, ord: Any = None, dim: Any = None, *rest: Any, **named: Any
) -> Tensor | None:
    of_vectors = ord is None or isinstance(dim, int) or input.ndim == 1
    return _vector_norm(kinks, input, ord, dim, *rest, **named) if of_vectors else None


def _loss(each: Callable[..., Tensor]) -> Callable[..., Tensor | None]:
    """One of torch's losses, from its terms. Weights and the older options are left alone."""

    def rewrite(*args: Any, reduction: str = "mean", **rest: Any) -> Tensor | None:
        margin = {"margin": rest.pop("margin")} if "margin" in rest else {}
        if any(value is not None for value in rest.values()):
            return None
        losses = each(*args, **margin)
        return losses if reduction == "none" else getattr(losses, reduction)()

    return rewrite


@_loss
def _l1_loss(kinks: Primitives, input: Tensor, target: Tensor) -> Tensor:
    return _abs(kinks, input - target)


def _where(kinks: Primitives, condition: Tensor, input: Any, other: Any) -> Tensor | None:
    if condition.dtype != torch.bool:  # the method: input.where(condition, other)
        condition, input = input, condition
    like = next((v for v in (input, other) if isinstance(v, Tensor)), None)
    if like is None or not like.is_floating_point():
        return None
    return kinks.choose(condition, _beside(input, like), _beside(other, like))


def _hardtanh(
    kinks: Primitives,
    input: Tensor,
    min_val: float = -1.0,
    max_val: float = 1.0,
    inplace: bool = False,
) -> Tensor | None:
    return None if inplace else _clamp(kinks, input, min_val, max_val)


@_loss
def _margin_ranking(
    kinks: Primitives, input1: Tensor, input2: Tensor, target: Tensor, margin: float = 0
) -> Tensor:
    return kinks.larger(margin - target * (input1 - input2), input1.new_zeros(()))


def _cdist(kinks: Primitives, x1: Tensor, x2: Tensor, p: float = 2, **rest: Any) -> Tensor | None:
    return _vector_norm(kinks, x1[..., None, :] - x2[..., None, :, :], p, -1)


def ranked(
    kinks: Primitives, entries: Tensor, descending: bool, index: int | slice
) -> Tensor | None:
    """sort(entries).values[index]. As with topk, only the sum of those is kinked."""
    size, picked = len(entries), entries.sort(descending=descending).values[index]
    ranks = range(size)[index]
    ranks = range(ranks, ranks + 1) if isinstance(ranks, int) else ranks
    if ranks.step != 1 or len(ranks) in (0, size):
        return None
    ordered = entries if descending else -entries
    if ranks.stop == size:  # the last of one order are the first of the other
        total = -kinks.top(-ordered, len(ranks))
    else:
        total = kinks.top(ordered, ranks.stop) - (
            kinks.top(ordered, ranks.start) if ranks.start else 0
        )
    return picked + ((total if descending else -total) - picked.sum()) / len(ranks)


def _sign(kinks: Primitives, input: Tensor) -> Tensor:
    return 2 * kinks.step(input) - 1


REWRITES: dict[str, Callable[..., Any]] = {
    "abs": _abs,
    "absolute": _abs,
    "relu": _relu,
    "leaky_relu": _leaky_relu,
    "maximum": partial(_pair, 1),
    "minimum": partial(_pair, -1),
    "fmax": partial(_pair, 1),
    "fmin": partial(_pair, -1),
    "clamp": _clamp,
    "clip": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda kinks, input, max: _clamp(kinks, input, max=max),
    "hardtanh": _hardtanh,
    "relu6": lambda kinks, input, inplace=False: _hardtanh(kinks, input, 0.0, 6.0, inplace),
    "amax": partial(_extreme, 1),
    "amin": partial(_extreme, -1),
    "max": partial(_max, 1),
    "min": partial(_max, -1),
    "topk": _topk,
    "norm": _norm,
    "linalg_norm": _linalg_norm,
    "linalg_vector_norm": _vector_norm,
    "dist": lambda kinks, input, other, p=2: _vector_norm(kinks, input - other, p),
    "l1_loss": _l1_loss,
    "margin_ranking_loss": _margin_ranking,
    "cdist": _cdist,
    "hypot": lambda kinks, input, other: kinks.length(
        torch.stack(torch.broadcast_tensors(input, other), -1)
    ),
    "where": _where,
    "sign": _sign,
    "sgn": _sign,
}
# A kink in a map is harmless, but a jump there is what a kink is in a cost.
JUMPS: dict[str, Callable[..., Any]] = {"where": _where, "sign": _sign, "sgn": _sign}
# These turn a comparison into numbers, and so into a jump.
COUNTS = {
    "float",
    "double",
    "to",
    "type_as",
    "mul",
    "add",
    "__mul__",
    "__rmul__",
    "__add__",
    "__radd__",
}
# The sign that makes `first − second` positive where the comparison holds.
COMPARISONS = {
    **dict.fromkeys(("gt", "ge", "greater", "greater_equal", "__gt__", "__ge__"), 1),
    **dict.fromkeys(("lt", "le", "less", "less_equal", "__lt__", "__le__"), -1),
}
