"""Rewrites a program so that its kinks are smooth, as their treatments say."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from . import lifts
from .branches import has_fragile_branches, with_safe_branches
from .lifts import Lift, Role, Unknown
from .primitives import larger, length, piece, step, switch, top
from .program import Builder, Program
from .rounding import ROUNDED, gap_of
from .structure import Kink, Treatment

_WEIGHTED: dict[Any, type[Lift]] = {
    larger: lifts.WeightedLarger,
    top: lifts.WeightedTop,
    length: lifts.WeightedLength,
    switch: lifts.WeightedSwitch,
    step: lifts.WeightedStep,
}


class Added(NamedTuple):
    """A block of unknowns that a kink adds."""

    kink: Kink
    unknown: Unknown

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kink.shape + (self.kink.pieces,) * self.unknown.by_piece

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Evaluation(NamedTuple):
    outputs: list[Tensor]  # those of the given program
    rows: list[Tensor]  # for each block of unknowns other than variables, as `Role` says


def _lift(kink: Kink) -> Lift:
    if kink.treatment is not Treatment.EPIGRAPH:
        return _WEIGHTED[kink.node.target](kink.has_infinities)
    if kink.node.target is larger:
        return lifts.EpigraphOfLarger()
    return lifts.EpigraphOfMax() if kink.node.args[1] == 1 else lifts.EpigraphOfTop()


class Lifted:
    """`added` lists the blocks of new unknowns. `width_count` is the number of rounded entries.

    Its methods take the inputs of the given program.
    """

    def __init__(self, program: Program, kinks: Sequence[Kink], like: Tensor) -> None:
        self._given = program
        self._like = like
        self._kinks = {kink.node: kink for kink in kinks}
        self._builder = Builder()
        self._rows: list[Node] = []
        self._new_inputs: list[Added | Kink] = []
        outputs = self._builder.replay(program, self._step)
        self._program = self._builder.finish([*outputs, *self._rows])
        if has_fragile_branches(self._program):
            self._program = with_safe_branches(self._program)
        self.added = [each for each in self._new_inputs if isinstance(each, Added)]
        self._rounded = [each for each in self._new_inputs if isinstance(each, Kink)]
        self.width_count = sum(math.prod(kink.shape) for kink in self._rounded)

    def _step(self, node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        builder = self._builder
        kink = self._kinks.get(node)
        if kink is None:
            return builder.copy(node, args, kwargs)
        if kink.treatment is Treatment.PIECE:
            first = torch.from_numpy(kink.first_piece).view(kink.shape).to(self._like.device)
            if first.all() or not first.any():
                return builder.add(piece, *args, 0 if first.all() else 1)
            return builder.add(torch.ops.aten.where.self, builder.constant(first), *args)
        if kink.treatment is Treatment.ROUNDED:
            self._new_inputs.append(kink)
            return builder.add(ROUNDED[node.target], *args, builder.input())
        lift = _lift(kink)
        unknowns = lift.unknowns(*args)
        self._new_inputs += [Added(kink, unknown) for unknown in unknowns]
        made = builder.add(lift.apply, *args, *(builder.input() for _ in unknowns))
        count = sum(unknown.role is not Role.VARIABLE for unknown in unknowns)
        self._rows += [builder.add(operator.getitem, made, 1 + place) for place in range(count)]
        return builder.add(operator.getitem, made, 0)

    def __call__(
        self, inputs: Sequence[Tensor], added: Sequence[Tensor | None], widths: Tensor
    ) -> Evaluation:
        """`added` has a vector for each block, or None for multipliers, which no kink reads.

        `widths` is one vector for all the rounded kinks.
        """
        vectors = iter(added)
        bands = iter(
            widths.split_with_sizes([math.prod(kink.shape) for kink in self._rounded])
            if self._rounded
            else ()
        )
        new = []
        for each in self._new_inputs:
            vector = next(vectors if isinstance(each, Added) else bands)
            new.append(None if vector is None else vector.reshape(each.shape))
        values = self._program(*inputs, *new)
        count = len(self._given.outputs)
        return Evaluation(values[:count], [row.reshape(-1) for row in values[count:]])

    def _arguments(self, kinks: Sequence[Kink], inputs: Sequence[Tensor]) -> list[tuple[Any, ...]]:
        """What each of these kinks gets in the given program."""
        sources = [source for kink in kinks for source in kink.node.all_input_nodes]
        program = Program(self._given.graph, sources)
        values = dict(zip(sources, program(*inputs), strict=True))
        return [torch.fx.map_arg(kink.node.args, values.__getitem__) for kink in kinks]

    def start(self, inputs: Sequence[Tensor], *, central: bool) -> list[Tensor]:
        """For each block, the values that reproduce its kink, or `central` ones."""
        kinks = list(dict.fromkeys(each.kink for each in self.added))
        pairs = zip(kinks, self._arguments(kinks, inputs), strict=True)
        values = [value for kink, args in pairs for value in _lift(kink).start(*args)[central::2]]
        return [value.reshape(-1) for value in values]

    def gaps(self, inputs: Sequence[Tensor]) -> Tensor:
        """How far each rounded entry is from its kink."""
        pairs = zip(self._rounded, self._arguments(self._rounded, inputs), strict=True)
        gaps = [gap_of(kink.node.target, args).expand(kink.shape) for kink, args in pairs]
        return torch.cat([inputs[0][:0], *(gap.reshape(-1) for gap in gaps)])
