"""The operations that are affine in their symbolic arguments: each gives the form of its value.

A rule returns None if this call is not affine after all, as a product of two unknowns is not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse import block_diag, csr_array, identity, kron
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_aggregate

from .._runtime.introspection import schema_of
from .columns import SETTINGS, Columns, Rows, Symbolic, check_entries
from .forms import broadcast_index, constant_form, row_of_entry, to_numpy
from .program import name_of, named_arguments

aten = torch.ops.aten


@dataclass
class Call:
    """One step of the graph. Its `arguments` are `Symbolic`s, tensors and plain values."""

    columns: Columns
    node: Node
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    value: Any  # in the example

    @property
    def named(self) -> dict[str, Any]:
        return named_arguments(self.node, self.args, self.kwargs)

    @property
    def symbolic(self) -> list[Symbolic]:
        found: list[Any] = []
        map_aggregate((self.args, self.kwargs), found.append)
        return [each for each in found if isinstance(each, Symbolic)]

    def again(self, change: Callable[[Any], Any], **replaced: Any) -> Any:
        """The operation on changed arguments."""
        target: Any = self.node.target
        named = {name: map_aggregate(value, change) for name, value in self.named.items()}
        named.update(replaced)
        schema = schema_of(target).arguments
        positional = [named[each.name] for each in schema if not each.kwarg_only]
        return target(
            *positional, **{each.name: named[each.name] for each in schema if each.kwarg_only}
        )


def shape_of(value: Any) -> torch.Size:
    return (value.example if isinstance(value, Symbolic) else value).shape


def numbered(shape: Any) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=np.int64)).reshape(tuple(shape))


def scaled(form: csr_array, factors: np.ndarray) -> csr_array:
    """Each row times its factor, or all times one."""
    by_entry = factors.ravel() if factors.size == 1 else factors.ravel()[row_of_entry(form)]
    found = csr_array((form.data * by_entry, form.indices.copy(), form.indptr.copy()), form.shape)
    found.eliminate_zeros()
    return found


def _moved(call: Call) -> list[csr_array] | None:
    """An operation that only moves entries is run on their numbers, so torch says where they go."""
    parts = call.symbolic
    if not all(part.example.is_floating_point() for part in parts):
        return None
    firsts = iter(np.cumsum([1, *(part.example.numel() for part in parts)]).tolist())
    constants: list[Any] = [call.named["value"]] if "value" in call.named else []

    def numbers(argument: Any) -> Any:
        if isinstance(argument, Symbolic):
            first = next(firsts)
            stop = first + argument.example.numel()
            labels = torch.arange(first, stop, dtype=torch.float64, device="cpu")
            return labels.view(argument.example.shape)
        if isinstance(argument, Tensor) and argument.is_floating_point():
            constants.append(argument)
            return torch.zeros(argument.shape, dtype=torch.float64, device="cpu")
        return argument.cpu() if isinstance(argument, Tensor) else argument

    def without_symbols(argument: Any) -> Any:
        return torch.zeros_like(argument.example) if isinstance(argument, Symbolic) else argument

    fill = call.named.get("value")
    no_fill = {"value": 0} if isinstance(fill, int | float) else {}
    places = _as_list(call.again(numbers, **no_fill))
    rows = call.columns.stacked([part.rows for part in parts])
    forms = [call.columns.taken(rows, each.numpy().ravel().astype(np.int64) - 1) for each in places]
    if not constants:
        return forms
    offsets = map(constant_form, map(to_numpy, _as_list(call.again(without_symbols))))
    return [call.columns.added(*pair) for pair in zip(forms, offsets, strict=True)]


def _as_list(value: Any) -> list[Tensor]:
    return [value] if isinstance(value, Tensor) else list(value)


def _gathered(call: Call, source: Any, target: np.ndarray, weight: float = 1.0) -> csr_array:
    """The form in which entry `target[i]` of the value gets entry i of `source`."""
    own = shape_of(source)
    shape = np.broadcast_shapes(target.shape, tuple(own))
    origin = np.broadcast_to(numbered(own), shape).ravel()
    places = np.broadcast_to(target, shape).ravel(), origin
    matrix = csr_array((np.full(len(origin), weight), places), (call.value.numel(), own.numel()))
    return call.columns.combined(matrix, call.columns.rows_of(source))


def _sum(call: Call) -> csr_array:
    x = call.args[0]
    shape = shape_of(x)
    axes = [axis % max(len(shape), 1) for axis in call.named.get("dim") or range(len(shape))]
    kept = [1 if axis in axes else side for axis, side in enumerate(shape)]
    is_mean = name_of(call.node) == "mean"
    weight = call.value.numel() / max(shape.numel(), 1) if is_mean else 1.0
    return _gathered(call, x, numbered(kept), weight)


def _cumsum(call: Call) -> csr_array:
    x = call.args[0]
    lines = np.moveaxis(numbered(shape_of(x) or (1,)), call.args[1], -1)
    along = Rows(call.columns.taken(x.rows, lines.ravel()))
    sums = _running_sums(call.columns, along, lines.shape[-1])
    return call.columns.taken(Rows(sums), lines.ravel().argsort())


def _running_sums(columns: Columns, rows: Rows, length: int) -> csr_array:
    """Within each line of `length` rows. A long one adds the running sums of its chunks' totals.

    That takes a few entries a row, where the plain triangle takes length/2.
    """
    count = rows.form.shape[0]
    line, place = np.divmod(np.arange(count), length)
    chunk = SETTINGS.chunk if length > 4 * SETTINGS.chunk else length
    terms = place % chunk + 1
    starts = np.r_[0, terms.cumsum()]
    earlier = np.arange(starts[-1]) - np.repeat(starts[1:] - np.arange(count) - 1, terms)
    triangles = csr_array((np.ones(len(earlier)), earlier, starts), (count, count))
    within = columns.combined(triangles, rows)
    if chunk == length:
        return within
    full = (length - 1) // chunk
    ends = np.arange(count // length)[:, None] * length + chunk * np.arange(1, full + 1) - 1
    totals = Rows(columns.taken(Rows(within), ends.ravel()))
    columns.separate(totals, np.ones(ends.size, bool))
    before = Rows(_running_sums(columns, totals, full))
    columns.separate(before, np.ones(ends.size, bool))
    index = np.where(place < chunk, -1, line * full + place // chunk - 1)
    return columns.added(within, columns.taken(before, index))


def _accumulated(call: Call) -> list[csr_array] | csr_array | None:
    """index_add, scatter_add and index_put: where the terms go is read from the matching gather."""
    named = call.named
    name = name_of(call.node)
    if name.endswith("index_put") and not named["accumulate"]:
        return _moved(call)
    if not all(part.example.is_floating_point() for part in call.symbolic):
        return None
    places = torch.arange(call.value.numel(), device=call.value.device).view(call.value.shape)
    if name == "index_add":
        source = named["source"]
        target = places.index_select(named["dim"], named["index"])
    elif name == "scatter_add":
        source = named["src"]
        target = places.gather(named["dim"], named["index"])
        if target.shape != shape_of(source):
            return None
    else:
        source = named["values"]
        target = aten.index(places, named["indices"])
    terms = _gathered(call, source, target.cpu().numpy(), named.get("alpha", 1.0))
    return call.columns.added(call.columns.broadcast(named["self"], call.value.shape), terms)


def _unfold_backward(call: Call) -> csr_array:
    """Each entry of each window goes back to where it was taken from."""
    windows, _, *cut = call.args
    places = torch.arange(call.value.numel(), device="cpu").view(call.value.shape)
    return _gathered(call, windows, places.unfold(*cut).numpy())


def _add(call: Call) -> csr_array:
    first, second = call.args[:2]
    name = name_of(call.node)
    if name == "rsub":
        first, second = second, first
    weight = call.named["alpha"] * (1 if name == "add" else -1)
    forms = [call.columns.broadcast(part, call.value.shape) for part in (first, second)]
    if weight != 1:
        forms[1] = scaled(forms[1], np.array(weight, float))
    return call.columns.added(*forms)


def _times(call: Call, x: Symbolic, factor: np.ndarray) -> csr_array:
    shape = call.value.shape
    factors = factor if factor.size == 1 else np.broadcast_to(factor, tuple(shape))
    index = broadcast_index(x.example.shape, shape)
    if index is not None and factor.size > 1:
        index = np.where(factors.ravel() == 0, -1, index)
    return scaled(call.columns.taken(x.rows, index), factors)


def _mul(call: Call) -> csr_array | None:
    x, factor = call.args if isinstance(call.args[0], Symbolic) else call.args[::-1]
    return None if isinstance(factor, Symbolic) else _times(call, x, to_numpy(factor))


def _div(call: Call) -> csr_array | None:
    x, divisor = call.args[:2]
    if isinstance(divisor, Symbolic) or call.named.get("rounding_mode"):
        return None
    return _times(call, x, 1 / to_numpy(divisor))


def _pow(call: Call) -> csr_array | None:
    x, exponent = call.args
    if not isinstance(exponent, int | float) or exponent not in (0, 1):
        return None
    return x.rows.form if exponent else constant_form(np.ones(call.value.numel()))


def _matrices(factor: Tensor, transposed: bool) -> list[csr_array]:
    """A constant factor of a product, as one sparse matrix or a batch of them."""
    if factor.ndim == 1:
        return [csr_array(to_numpy(factor)[None])]
    check_entries(int(factor.count_nonzero()))
    matrices = [csr_array(each) for each in to_numpy(factor).reshape(-1, *factor.shape[-2:])]
    return [csr_array(each.T if transposed else each) for each in matrices]


def matrix_product(columns: Columns, left: Any, right: Any) -> csr_array:
    """left @ right, of which one is constant. Its zeros are taken as structure."""
    if isinstance(right, Symbolic):
        x = right
        copies = shape_of(x)[-1] if len(shape_of(x)) > 1 else 1
        blocks = [
            each if copies == 1 else kron(each, identity(copies), format="csr")
            for each in _matrices(left, False)
        ]
    else:
        x = left
        copies = shape_of(x)[-2] if len(shape_of(x)) > 1 else 1
        blocks = [
            each if copies == 1 else kron(identity(copies), each, format="csr")
            for each in _matrices(right, True)
        ]
    matrix = blocks[0] if len(blocks) == 1 else block_diag(blocks, format="csr")
    return columns.combined(csr_array(matrix), x.rows)


_MOVES = (
    *("expand", "permute", "t", "transpose", "select", "slice", "cat", "stack", "index", "gather"),
    *("index_select", "flip", "roll", "repeat", "diagonal", "diag_embed", "unfold", "unbind"),
    *("split", "split_with_sizes", "constant_pad_nd", "tril", "triu", "take", "embedding", "where"),
    *("masked_fill", "select_backward", "slice_backward", "diagonal_backward", "select_scatter"),
    *("slice_scatter", "diagonal_scatter", "index_copy", "index_fill", "_unsafe_index", "fill"),
    *("reflection_pad1d", "replication_pad1d", "masked_select", "block_diag"),
)
RULES: dict[str, Callable[[Call], Any]] = {
    **dict.fromkeys(_MOVES, _moved),
    "scatter": lambda call: None if "reduce" in call.named else _moved(call),
    **dict.fromkeys(("sum", "mean"), _sum),
    "cumsum": _cumsum,
    "unfold_backward": _unfold_backward,
    **dict.fromkeys(("index_add", "scatter_add", "index_put", "_unsafe_index_put"), _accumulated),
    **dict.fromkeys(("add", "sub", "rsub"), _add),
    "neg": lambda call: _times(call, call.args[0], np.array(-1.0)),
    "mul": _mul,
    "div": _div,
    "pow": _pow,
}
# These keep the entries and their order.
RESHAPES = frozenset(
    ("reshape", "squeeze", "unsqueeze", "alias", "detach", "clone", "lift_fresh_copy", "_to_copy")
)
# These look at the shape of their argument alone.
FACTORIES = frozenset(
    (
        *("zeros_like", "ones_like", "full_like", "empty_like", "zero"),
        *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"),
    )
)
