"""Writes torch's kinked functions with the primitives, and some smooth ones in plainer steps.

To teach torchvi another function, add it to `REWRITES`. A rewrite gets the operation's arguments by
their names in torch, and returns None for a form of the call that it does not cover.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch.fx import Node

from . import windows
from .primitives import larger, length, step, switch, top
from .program import Builder, Program, name_of, named_arguments, shape_of

aten = torch.ops.aten
Arguments = dict[str, Any]

# The sign that makes `first − second` positive where the comparison holds.
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_MEAN, _SUM = 1, 2  # torch's numbers for the reductions of a loss


def with_primitives(program: Program) -> Program:
    writer = _Writer()
    return writer.finish(writer.replay(program, writer.rewrite))


def _is_real(node: Any) -> bool:
    example = node.meta.get("val") if isinstance(node, Node) else None
    return hasattr(example, "dtype") and example.dtype.is_floating_point and 0 not in example.shape  # type: ignore[union-attr]


class _Writer(Builder):
    """`source` is the step of the given program that is being rewritten."""

    source: Node

    def rewrite(self, node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        self.source = node
        name = name_of(node)
        made = None
        if name == "getitem" and isinstance(args[0], tuple):
            made = args[0][args[1]]
        elif name in REWRITES and (name in _ON_CONDITIONS or _is_real(args[0])):
            made = REWRITES[name](self, named_arguments(node, args, kwargs))
        if made is None:
            return self.copy(node, args, kwargs)
        if isinstance(made, Node):
            made.meta["val"] = node.meta["val"]
        return made

    def kink(self, primitive: Any, *args: Any) -> Node:
        made = self.add(primitive, *args)
        made.meta.setdefault("function", name_of(self.source))
        return made

    def tensor(self, value: Any, like: Node) -> Node:
        return (
            value if isinstance(value, Node) else self.add(aten.new_full.default, like, [], value)
        )

    def times(self, x: Node, factor: Any) -> Node:
        return x if factor == 1 else self.add(aten.mul.Tensor, x, factor)

    def plus(self, a: Node, b: Any) -> Node:
        return self.add(aten.add.Tensor, a, b)

    def minus(self, a: Node, b: Any) -> Node:
        return self.add(aten.sub.Tensor, a, b)

    def total(self, x: Node, axis: int, keepdim: bool = False) -> Node:
        return self.add(aten.sum.dim_IntList, x, [axis], keepdim)

    def extreme(self, sign: int, a: Node, b: Any) -> Node:
        """max(a, b), or with a sign of −1, min(a, b) = −max(−a, −b)."""
        pieces = self.times(a, sign), self.times(self.tensor(b, a), sign)
        return self.times(self.kink(larger, *pieces), sign)

    def size(self, x: Node) -> Node:
        return self.kink(larger, x, self.times(x, -1))

    def reduced(
        self,
        reduction: Callable[[Node], Node],
        x: Node,
        shape: Sequence[int],
        dim: Any,
        keepdim: bool,
    ) -> Node:
        """Apply a reduction of the last axis to the axes `dim`, or to all if there are none."""
        chosen = [dim] if isinstance(dim, int) else dim or range(len(shape))
        axes = [axis % len(shape) for axis in chosen] if shape else []
        rest = [axis for axis in range(len(shape)) if axis not in axes]
        moved = self.add(aten.permute.default, x, rest + axes)
        flat = self.add(aten.reshape.default, moved, [*(shape[axis] for axis in rest), -1])
        if not keepdim:
            return reduction(flat)
        kept = [1 if axis in axes else side for axis, side in enumerate(shape)]
        return self.add(aten.reshape.default, reduction(flat), kept)

    def largest(self, sign: int, x: Node, count: int, dim: Any, keepdim: bool) -> Node:
        """The sum of the `count` largest entries, or with a sign of −1, of the smallest."""

        def of_last_axis(pieces: Node) -> Node:
            return self.kink(top, pieces, count)

        found = self.reduced(of_last_axis, self.times(x, sign), shape_of(x), dim, keepdim)
        return self.times(found, sign)

    def norm(
        self, x: Node, shape: Sequence[int], order: Any, dim: Any = None, keepdim: bool = False
    ) -> Node | None:
        def of_last_axis(vector: Node) -> Node:
            if order == 1:
                return self.total(self.size(vector), -1)
            if order == math.inf:
                both_signs = self.add(aten.cat.default, [vector, self.times(vector, -1)], -1)
                return self.kink(top, both_signs, 1)
            return self.kink(length, vector)

        known = order in (1, 2, math.inf, None)
        return self.reduced(of_last_axis, x, shape, dim, keepdim) if known else None

    def gap(self, condition: Any) -> Node | None:
        """What is positive where `condition` holds, if that is one comparison of real numbers."""
        if not isinstance(condition, Node) or name_of(condition) not in _COMPARISONS:
            return None
        first, second = condition.args
        if not isinstance(first, Node) or not (_is_real(first) or _is_real(second)):
            return None
        return self.times(self.minus(first, second), _COMPARISONS[name_of(condition)])

    def part(self, call: Arguments, index: int) -> Node:
        """One of the outputs of the operation itself."""
        whole = self.add(self.source.target, *call.values())
        return self.add(operator.getitem, whole, index)

    def with_kinked_sum(self, values: Node, total: Node, count: int, axis: int, user: Node) -> Node:
        """`values`, moved alike so that their sum is `total`. Kinks between them cancel in that.

        `user` is their node in the given program.
        """
        mean = self.times(total, 1 / count)
        if all(_sums_over(axis, len(shape_of(user)), each) for each in user.users):
            return self.add(aten.expand.default, mean, shape_of(user))
        return self.plus(
            self.minus(values, self.times(self.total(values, axis, True), 1 / count)), mean
        )


def _sums_over(axis: int, rank: int, node: Node) -> bool:
    if name_of(node) not in ("sum", "mean"):
        return False
    axes: Any = node.args[1] if len(node.args) > 1 else None
    return not axes or axis % rank in [each % rank for each in axes]


def _leaky_relu(writer: _Writer, call: Arguments) -> Node:
    x = call["self"]
    positive = writer.extreme(1, x, 0)
    return writer.plus(positive, writer.times(writer.minus(x, positive), call["negative_slope"]))


def _clamp(writer: _Writer, call: Arguments) -> Node:
    x = call["self"]
    for sign, names in ((1, ("min", "min_val")), (-1, ("max", "max_val"))):
        bound = call.get(names[0], call.get(names[1]))
        if bound is not None and bound != -sign * math.inf:
            x = writer.extreme(sign, x, bound)
    return x


def _max(sign: int, writer: _Writer, call: Arguments) -> Any:
    if "other" in call:
        return writer.extreme(sign, call["self"], call["other"])
    values = writer.largest(sign, call["self"], 1, call.get("dim"), call.get("keepdim", False))
    has_indices = isinstance(call.get("dim"), int)
    return (values, writer.part(call, 1)) if has_indices else values


def _topk(writer: _Writer, call: Arguments) -> Any:
    x = call["self"]
    count = call["k"]
    user = next((each for each in writer.source.users if each.args[1] == 0), None)
    if user is None or not shape_of(x) or not 0 < count < shape_of(x)[call["dim"]]:
        return None
    total = writer.largest(1 if call["largest"] else -1, x, count, call["dim"], True)
    values = writer.with_kinked_sum(writer.part(call, 0), total, count, call["dim"], user)
    return values, writer.part(call, 1)


def _ranked(writer: _Writer, call: Arguments) -> Node | None:
    """An entry or a slice of sorted values. Ranks i to j sum to top(j) − top(i)."""
    ordered = call["self"]
    if name_of(ordered) != "getitem" or name_of(ordered.args[0]) != "sort" or ordered.args[1]:
        return None
    sort = named_arguments(ordered.args[0], ordered.args[0].args, ordered.args[0].kwargs)
    x = sort["self"]
    axis = sort["dim"] % len(shape_of(x))
    size = shape_of(x)[axis]
    if "index" in call:
        ranks = range(call["index"] % size, call["index"] % size + 1)
    else:
        ranks = range(size)[call["start"] : call["end"] : call["step"]]
    if call["dim"] % len(shape_of(x)) != axis or ranks.step != 1 or len(ranks) in (0, size):
        return None
    sign = 1 if sort["descending"] else -1
    if ranks.stop == size:  # the last of one order are the first of the other
        total = writer.largest(-sign, x, len(ranks), axis, True)
    else:
        total = writer.largest(sign, x, ranks.stop, axis, True)
        if ranks.start:
            total = writer.minus(total, writer.largest(sign, x, ranks.start, axis, True))
    if len(ranks) == 1:
        return writer.add(aten.reshape.default, total, shape_of(writer.source))
    values = writer.add(writer.source.target, *call.values())
    return writer.with_kinked_sum(values, total, len(ranks), axis, writer.source)


def _vector_norm(writer: _Writer, call: Arguments) -> Node | None:
    if call.get("dtype") is not None:
        return None
    x = call["self"]
    order = call.get("ord", call.get("p"))
    return writer.norm(x, shape_of(x), order, call.get("dim"), call.get("keepdim", False))


def _dist(writer: _Writer, call: Arguments) -> Node | None:
    shape = torch.broadcast_shapes(shape_of(call["self"]), shape_of(call["other"]))  # type: ignore[arg-type]
    return writer.norm(writer.minus(call["self"], call["other"]), shape, call["p"])


def _cdist(writer: _Writer, call: Arguments) -> Node | None:
    rows = writer.add(aten.unsqueeze.default, call["x1"], -2)
    columns = writer.add(aten.unsqueeze.default, call["x2"], -3)
    shape = [*shape_of(writer.source), shape_of(call["x1"])[-1]]
    return writer.norm(writer.minus(rows, columns), shape, call.get("p", 2), -1)


def _hypot(writer: _Writer, call: Arguments) -> Node:
    shape = shape_of(writer.source)
    sides = [writer.add(aten.expand.default, call[name], shape) for name in ("self", "other")]
    return writer.kink(length, writer.add(aten.stack.default, sides, -1))


def _where(writer: _Writer, call: Arguments) -> Node | None:
    gap = writer.gap(call["condition"])
    if gap is None or not _is_real(writer.source):
        return None
    return writer.kink(switch, gap, call["condition"], call["self"], call["other"])


def _masked_fill(writer: _Writer, call: Arguments) -> Node | None:
    value = writer.tensor(call["value"], call["self"])
    return _where(writer, {"condition": call["mask"], "self": value, "other": call["self"]})


def _sign(writer: _Writer, call: Arguments) -> Node:
    x = call["self"]
    # The step is 1/2 at a tie, where the sign is 0.
    plain = writer.times(writer.minus(writer.add(aten.sign.default, x), -1), 0.5)
    positive = writer.kink(step, x, plain)
    return writer.minus(writer.times(positive, 2), 1)


def _counted(writer: _Writer, call: Arguments) -> Node | None:
    """Arithmetic that turns a comparison into numbers, and so into a jump."""
    if all(writer.gap(call.get(name)) is None for name in ("self", "other")):
        return None
    dtype = writer.source.meta["val"].dtype
    is_cast = name_of(writer.source) == "_to_copy"
    if dtype == torch.bool or (is_cast and not dtype.is_floating_point):
        return None
    for name in ("self", "other"):
        gap = writer.gap(call.get(name))
        if gap is None:
            continue
        jump = writer.kink(step, gap, call[name])
        if is_cast:
            return writer.add(aten._to_copy.default, jump, dtype=dtype)
        if name_of(writer.source) == "mul":
            return writer.add(aten.mul.Tensor, jump, call["other" if name == "self" else "self"])
        operands = {**call, name: jump}
        return writer.plus(
            operands["self"], writer.times(writer.tensor(operands["other"], jump), call["alpha"])
        )
    return None


def _loss(writer: _Writer, call: Arguments) -> Node:
    """A loss as a function of the difference alone, which shows its curvature."""
    difference = writer.minus(call["self"], call["target"])
    if name_of(writer.source) == "mse_loss":
        terms = writer.add(aten.pow.Tensor_Scalar, difference, 2)
    else:
        zero = writer.add(aten.zeros_like.default, difference)
        terms = writer.add(writer.source.target, difference, zero, 0, [*call.values()][-1])
    reductions = {_MEAN: aten.mean.default, _SUM: aten.sum.default}
    reduction = reductions.get(call["reduction"])
    return terms if reduction is None else writer.add(reduction, terms)


def _log_softmax(writer: _Writer, call: Arguments) -> Node:
    total = writer.add(aten.logsumexp.default, call["self"], [call["dim"]], True)
    return writer.minus(call["self"], total)


REWRITES: dict[str, Callable[[_Writer, Arguments], Any]] = {
    "abs": lambda writer, call: writer.size(call["self"]),
    "relu": lambda writer, call: writer.extreme(1, call["self"], 0),
    "leaky_relu": _leaky_relu,
    **dict.fromkeys(("clamp", "clamp_min", "clamp_max", "hardtanh"), _clamp),
    **dict.fromkeys(("max", "amax", "maximum", "fmax"), partial(_max, 1)),
    **dict.fromkeys(("min", "amin", "minimum", "fmin"), partial(_max, -1)),
    "topk": _topk,
    **dict.fromkeys(("select", "slice"), _ranked),
    **dict.fromkeys(("linalg_vector_norm", "norm"), _vector_norm),
    "dist": _dist,
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _cdist),
    "hypot": _hypot,
    "where": _where,
    "masked_fill": _masked_fill,
    **dict.fromkeys(("sign", "sgn"), _sign),
    **dict.fromkeys(("mul", "add", "_to_copy"), _counted),
    **dict.fromkeys(("mse_loss", "huber_loss", "smooth_l1_loss"), _loss),
    "_log_softmax": _log_softmax,
    "convolution": lambda writer, call: windows.convolution(writer, call, shape_of(writer.source)),
    "avg_pool2d": windows.average_pool,
}
# The first argument of these may be a condition.
_ON_CONDITIONS = {"where", "mul", "add", "_to_copy"}

# The names in Python of the functions that can put a primitive into a graph.
KINKED_FUNCTIONS = frozenset(
    (
        *("abs", "absolute", "relu", "relu6", "leaky_relu", "hardtanh", "hypot", "topk", "sort"),
        *("max", "min", "amax", "amin", "maximum", "minimum", "fmax", "fmin"),
        *("clamp", "clip", "clamp_min", "clamp_max", "l1_loss", "margin_ranking_loss"),
        *("norm", "linalg_norm", "linalg_vector_norm", "dist", "cdist", "where", "sign", "sgn"),
    )
)
COMPARING_FUNCTIONS = frozenset((*_COMPARISONS, "greater", "greater_equal", "less", "less_equal"))
