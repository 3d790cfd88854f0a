"""Turns a program into `Expressions`, in one pass over its steps.

An operation without a rule becomes an atom that is dense in its own arguments. It does not spoil
what is known of the rest.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_aggregate

from .._runtime.clock import heed
from . import linear
from .columns import Columns, Rows, Symbolic, check_entries
from .forms import ONE, Expressions, Kind, Operand, broadcast_index, widened
from .linear import Call, numbered, shape_of
from .primitives import larger, length, step, switch, top
from .program import Program, Unreadable, call, is_pointwise, name_of

_PRODUCTS = ("mm", "bmm", "mv", "dot")
_ADDED_PRODUCTS = ("addmm", "addmv", "baddbmm")
# Pointwise, though torch does not tag them so. A loss is so only if it is not reduced.
_POINTWISE = frozenset(
    (
        *("_to_copy", "masked_fill", "softplus", "softplus_backward", "gelu", "gelu_backward"),
        *("elu", "elu_backward", "silu_backward", "mish", "mish_backward", "floor_divide"),
        *("hardtanh", "hardtanh_backward", "leaky_relu", "leaky_relu_backward", "bucketize"),
        *("log_sigmoid_forward", "log_sigmoid_backward", "huber_loss", "huber_loss_backward"),
        *("smooth_l1_loss", "smooth_l1_loss_backward", "mse_loss", "mse_loss_backward"),
    )
)
# These have further tensors among their arguments, which are tables or buffers.
_POINTWISE_ARGUMENTS = {"bucketize": 1, "log_sigmoid_backward": 2}
# Each line along their `dim` is computed on its own.
ALONG_AXES = frozenset(
    (
        *("_softmax", "_softmax_backward_data", "_log_softmax", "_log_softmax_backward_data"),
        *("logsumexp", "logcumsumexp", "linalg_vector_norm", "var", "std", "prod", "cumprod"),
        *("max", "min", "amax", "amin", "argmax", "argmin", "topk", "sort", "any", "all"),
    )
)


def read(program: Program, examples: Sequence[Tensor]) -> Expressions:
    """`examples` are inputs at which the program runs. What is read holds at all others too."""
    columns = Columns()

    def apply(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        heed()
        return _step(columns, node, args, kwargs)

    with torch.no_grad(), np.errstate(all="ignore"):
        outputs = program.interpret([columns.new_input(each) for each in examples], apply)
    expressions = columns.expressions
    expressions.outputs = [columns.current(columns.rows_of(each)) for each in outputs]
    for atom in expressions.atoms:
        for operand in atom.operands:
            widened(operand.form, expressions.width)
    return expressions


def _example(value: Any) -> Any:
    return value.example if isinstance(value, Symbolic) else value


def _step(columns: Columns, node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = name_of(node)
    if name == "getitem":
        return args[0][args[1]]
    value = call(node, map_aggregate(args, _example), map_aggregate(kwargs, _example))  # type: ignore[arg-type]
    this = Call(columns, node, args, kwargs, value)
    if name in linear.FACTORIES or not this.symbolic:
        return value
    tensors = [value] if isinstance(value, Tensor) else value
    if not isinstance(tensors, list | tuple) or not all(map(_is_plain, tensors)):
        raise Unreadable(f"{name} gives something other than real, dense tensors")
    if name in linear.RESHAPES and (value.is_floating_point() or name != "_to_copy"):
        return Symbolic(value, args[0].rows)
    forms = _forms(this, tensors)
    made = [_symbolic(*pair) for pair in zip(tensors, forms, strict=True)]
    return made[0] if isinstance(value, Tensor) else made


def _is_plain(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided and not value.is_complex()


def _symbolic(example: Tensor, form: csr_array) -> Symbolic | Tensor:
    """Where all the symbols have cancelled, as in x − x, the constant that is left."""
    if form.indices.any() or not example.is_floating_point():
        return Symbolic(example, Rows(form))
    constant = torch.from_numpy(form[:, [ONE]].toarray())
    return constant.view(example.shape).to(example.dtype).to(example.device)


def _forms(this: Call, tensors: Sequence[Tensor]) -> list[csr_array]:
    name = name_of(this.node)
    if not any(tensor.numel() for tensor in tensors):
        return [csr_array((0, 1)) for _ in tensors]
    is_exact = tensors[0].dtype != torch.bool  # True + True is not 2
    found = linear.RULES[name](this) if name in linear.RULES and is_exact else None
    if found is not None:
        return found if isinstance(found, list) else [found]
    if name in _PRODUCTS:
        return [_matrix_product(this, 0)]
    if name in _ADDED_PRODUCTS:
        terms = _matrix_product(this, 1), this.columns.broadcast(this.args[0], this.value.shape)
        weights = (np.array(this.named[key], float) for key in ("alpha", "beta"))
        return [this.columns.added(*map(linear.scaled, terms, weights))]
    if _acts_pointwise(this, tensors):
        return _pointwise(this, tensors)
    return _in_groups(this, tensors)


def _acts_pointwise(this: Call, tensors: Sequence[Tensor]) -> bool:
    node = this.node
    named = node.target in (larger, switch, step) or name_of(node) in _POINTWISE
    if not (named or is_pointwise(node)):
        return False
    shape = tensors[0].shape
    return all(part.example.numel() <= shape.numel() for part in this.symbolic)


def _operand(this: Call, position: int, take: np.ndarray | None) -> Operand:
    rows = this.columns.rows_of(this.args[position])
    node: Any = this.node.args[position]
    return Operand(this.columns.taken(rows, take), node, take)


def _pointwise(this: Call, tensors: Sequence[Tensor]) -> list[csr_array]:
    shape = tensors[0].shape
    arguments = this.args[: _POINTWISE_ARGUMENTS.get(name_of(this.node))]
    positions = [at for at, each in enumerate(arguments) if isinstance(each, Symbolic | Tensor)]
    operands = [
        _operand(this, position, broadcast_index(shape_of(this.args[position]), shape))
        for position in positions
    ]
    is_product = name_of(this.node) == "mul" and tensors[0].dtype != torch.bool
    is_kink = this.node.target in (larger, switch, step)
    atom = this.columns.new_atom(
        Kind.PRODUCT if is_product else Kind.POINTWISE,
        this.node,
        operands,
        shape.numel(),
        shape=tuple(shape),
        is_flat=not (is_product or tensors[0].is_floating_point()) or this.node.target is step,
        is_finite=not is_kink or all(_example(this.args[at]).isfinite().all() for at in positions),
    )
    form = this.columns.identity(atom.columns)
    # Any further output is a buffer for the backward pass, whose slope is that of the first.
    return [form if each.numel() else csr_array((0, 1)) for each in tensors]


def _matrix_product(this: Call, first: int) -> csr_array:
    """Of the argument `first` and the next. Two symbols make a term for each (i, j, k)."""
    left, right = this.args[first : first + 2]
    if not (isinstance(left, Symbolic) and isinstance(right, Symbolic)):
        if isinstance(left, Symbolic) or isinstance(right, Symbolic):
            return linear.matrix_product(this.columns, left, right)
        return this.columns.broadcast(left @ right, this.value.shape)
    of_left = np.atleast_2d(numbered(shape_of(left)))[..., :, None, :]
    of_right = numbered(shape_of(right))
    of_right = (of_right[None] if of_right.ndim == 1 else of_right.swapaxes(-1, -2))[
        ..., None, :, :
    ]
    check_entries(this.value.numel() * shape_of(left)[-1])
    takes = [each.ravel() for each in np.broadcast_arrays(of_left, of_right)]
    operands = [_operand(this, first + side, takes[side]) for side in (0, 1)]
    size = this.value.numel()
    target = np.arange(size).repeat(shape_of(left)[-1])
    atom = this.columns.new_atom(Kind.PRODUCT, this.node, operands, size, target=target)
    return this.columns.identity(atom.columns)


def _axes(this: Call, rank: int) -> list[int]:
    """Those within which the operation mixes entries."""
    if this.node.target in (top, length):
        return [rank - 1]
    dim = this.named.get("dim") if name_of(this.node) in ALONG_AXES else None
    if dim is None or dim == [] or rank == 0:
        return list(range(rank))
    return [axis % rank for axis in ([dim] if isinstance(dim, int) else dim)]


def _by_group(shape: Sequence[int], axes: list[int], groups: int) -> np.ndarray:
    """The numbers of a tensor's entries, (groups, entries of each)."""
    return np.moveaxis(numbered(shape), axes, range(-len(axes), 0)).reshape(groups, -1)


def _in_groups(this: Call, tensors: Sequence[Tensor]) -> list[csr_array]:
    pairs: list[list[Any]] = [[], []]
    map_aggregate((this.node.args, this.node.kwargs), pairs[0].append)
    map_aggregate((this.args, this.kwargs), pairs[1].append)
    parts = {node: part for node, part in zip(*pairs, strict=True) if isinstance(part, Symbolic)}
    shape = next(iter(parts.values())).example.shape
    axes = _axes(this, len(shape))
    groups = int(np.prod([side for axis, side in enumerate(shape) if axis not in axes]))

    def grouped(own: torch.Size) -> np.ndarray:
        keeps_axes = groups > 1 and len(own) == len(shape)
        return _by_group(own, axes, groups) if keeps_axes else numbered(own).reshape(groups, -1)

    firsts = np.cumsum([0, *(tensor.numel() for tensor in tensors)])
    each = [first + grouped(tensor.shape) for first, tensor in zip(firsts, tensors, strict=False)]
    order = np.concatenate(each, 1).ravel()
    operands = []
    for node, part in parts.items():
        take = grouped(part.example.shape).ravel()
        this.columns.separate_wide(part.rows, np.full(len(take), len(order) // groups), len(order))
        operands.append(Operand(this.columns.taken(part.rows, take), node, take))
    atom = this.columns.new_atom(
        Kind.GROUPS,
        this.node,
        operands,
        len(order),
        shape=tuple(tensors[0].shape),
        groups=groups,
        order=order,
        is_flat=not any(tensor.is_floating_point() for tensor in tensors),
        is_finite=all(part.example.isfinite().all() for part in parts.values()),
    )
    form = this.columns.identity(atom.columns, order)
    return [form[start:stop] for start, stop in pairwise(firsts)]
