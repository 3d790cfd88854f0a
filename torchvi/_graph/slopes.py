"""The derivatives of each atom in its own operands, which autograd takes from the operation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import Node, map_arg

from .columns import check_entries
from .forms import Atom, Kind, Operand
from .program import Program, call


def links(atom: Atom, operand: Operand, rows: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Pairs each of `rows` with each entry of the atom that it feeds.

    Gives, by pair, the place in `rows`, the entry, and the place of its slope in `Slopes`' answer.
    """
    if atom.kind is not Kind.GROUPS:
        return slice(None), rows if atom.target is None else atom.target[rows], rows
    each = atom.size // atom.groups
    check_entries(each * len(rows))
    place = np.arange(len(rows)).repeat(each)
    within = np.tile(np.arange(each), len(rows))
    entry = atom.entry_of_row(operand)[rows][place] * each + within
    return place, entry, within * operand.form.shape[0] + rows[place]


class _Recipe:
    """What is kept of an atom, once its forms are no longer needed."""

    def __init__(self, atom: Atom) -> None:
        assert atom.node is not None
        self.node = atom.node
        self.kind = atom.kind
        self.shape = atom.shape
        self.sources = [operand.node for operand in atom.operands]
        # Broadcasting takes the place of an index where it can.
        is_indexed = atom.kind is Kind.GROUPS or atom.target is not None
        self.takes = [operand.take if is_indexed else None for operand in atom.operands]
        self.order = None if atom.order is None else atom.order.reshape(atom.groups, -1)

    def slopes(self, values: dict[Node, Any]) -> list[Tensor | None]:
        """By operand, at one point. None for an operand that is not real."""
        given = [values[source] for source in self.sources]  # type: ignore[index]
        if self.kind is Kind.PRODUCT:
            return [self._rows(given[other], other) for other in (1, 0)]
        real = [place for place, value in enumerate(given) if value.is_floating_point()]
        found: list[Tensor | None] = [None] * len(given)
        if real:
            of_real = self._in_groups if self.kind is Kind.GROUPS else self._pointwise
            for place, slope in zip(real, of_real(values, real), strict=True):
                found[place] = slope
        return found

    def _rows(self, value: Tensor, place: int) -> Tensor:
        take = self.takes[place]
        if take is None:
            return value.expand(self.shape).reshape(-1)
        return value.reshape(-1)[torch.from_numpy(take).to(value.device)]

    def _pointwise(self, values: dict[Node, Any], real: list[int]) -> Sequence[Tensor]:
        # A tensor can be several of the operands, and each has its own slope.
        positions = [at for at, each in enumerate(self.node.args) if _is_among(each, self.sources)]

        def total(*operands: Tensor) -> Tensor:
            args = list(map_arg(self.node.args, values.__getitem__))
            for place, operand in zip(real, operands, strict=True):
                args[positions[place]] = operand
            value = call(
                self.node, tuple(args), dict(map_arg(self.node.kwargs, values.__getitem__))
            )
            return (value if isinstance(value, Tensor) else value[0]).sum()

        given = [values[self.sources[place]].expand(self.shape) for place in real]  # type: ignore[index]
        slopes = torch.func.grad(total, tuple(range(len(real))))(*given)
        return [slope.reshape(-1) for slope in slopes]

    def _in_groups(self, values: dict[Node, Any], real: list[int]) -> Sequence[Tensor]:
        """One backward pass gives a row of every group."""
        assert self.order is not None
        sources: list[Any] = [self.sources[place] for place in real]

        def entries(*operands: Tensor) -> Tensor:
            known = values | dict(zip(sources, operands, strict=True))
            args, kwargs = map_arg((self.node.args, self.node.kwargs), known.__getitem__)
            value = call(self.node, args, dict(kwargs))
            parts = [value] if isinstance(value, Tensor) else value
            flat = torch.cat([part.reshape(-1).to(operands[0].dtype) for part in parts])
            return flat[torch.from_numpy(self.order).to(flat.device)].sum(0)

        rows = torch.func.jacrev(entries, tuple(range(len(real))))(*(values[s] for s in sources))
        takes = [torch.from_numpy(self.takes[place]).to(rows[0].device) for place in real]
        return [
            row.reshape(len(row), -1)[:, take].reshape(-1)
            for row, take in zip(rows, takes, strict=True)
        ]


def _is_among(argument: Any, nodes: Sequence[Node | None]) -> bool:
    return isinstance(argument, Node) and argument in nodes


class Slopes:
    def __init__(self, program: Program, atoms: Sequence[Atom]) -> None:
        self._recipes = [_Recipe(atom) for atom in atoms]
        arguments = (source for each in self._recipes for source in each.node.all_input_nodes)
        self._arguments = Program(program.graph, list(dict.fromkeys(arguments)))

    def __call__(
        self, inputs: Sequence[Tensor], axes: Sequence[int | None], count: int
    ) -> list[list[Tensor | None]]:
        """By atom and operand, (slopes, count). A slope that is not finite counts as 0."""
        present: list[list[bool]] = []

        def at_one_point(*tensors: Tensor) -> list[Tensor]:
            values = dict(zip(self._arguments.outputs, self._arguments(*tensors), strict=True))
            slopes = [recipe.slopes(values) for recipe in self._recipes]
            present.extend([slope is not None for slope in each] for each in slopes)
            return [slope for each in slopes for slope in each if slope is not None]

        if not self._recipes:
            return []
        if count == 1:
            pairs = zip(inputs, axes, strict=True)
            single = at_one_point(*(value if axis is None else value[0] for value, axis in pairs))
            found = iter([slope[:, None] for slope in single])
        else:
            found = iter([slope.T for slope in torch.vmap(at_one_point, tuple(axes))(*inputs)])
        return [
            [next(found).nan_to_num(0.0, 0.0, 0.0).contiguous() if has else None for has in each]
            for each in present
        ]
