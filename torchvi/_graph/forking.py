"""A constraint max(a, b) ≤ 0 is the two constraints a ≤ 0 and b ≤ 0, with no further unknown."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.fx import Node

from .fidelity import agrees
from .kinks import with_primitives
from .primitives import PRIMITIVES, larger, piece
from .program import Builder, Program, Unreadable
from .reading import read
from .tracing import trace


def forked(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Sequence[Tensor]]
) -> Program | None:
    """The function's one output with either piece of its kink, if it is the larger of those two.

    That is so if it has one kink, and row i is c_i·max(a_i, b_i) and a smooth rest, with c_i > 0.
    The graph is traced at the first of the `examples`, and is checked at the last.
    """
    try:
        program = with_primitives(trace(function, examples[0]))
        kinks = [node for node in program.steps if node.target in PRIMITIVES]
        if len(kinks) != 1 or kinks[0].target is not larger:
            return None
        if not _adds_to_each_row(program, kinks[0], examples[0]):
            return None
    except Unreadable:
        return None
    return (
        _with_either_piece(program, kinks[0]) if agrees(program, function, examples[-1]) else None
    )


def _adds_to_each_row(program: Program, kink: Node, example: Sequence[Tensor]) -> bool:
    expressions = read(program, example)
    atom = next((atom for atom in expressions.atoms if atom.node is kink), None)
    (rows,) = expressions.outputs
    if atom is None or atom.size != rows.shape[0]:
        return False
    # A factor that is itself data, such as an availability, could have either sign.
    if any(
        each.form[:, atom.columns].nnz for other in expressions.atoms for each in other.operands
    ):
        return False
    factors = rows[:, atom.columns]
    return bool(factors.nnz == atom.size and np.all(factors.diagonal() > 0))


def _with_either_piece(program: Program, kink: Node) -> Program:
    builder = Builder()
    inputs = [builder.input() for _ in program.inputs]
    outputs = []
    for side in (0, 1):

        def step(
            node: Node, args: tuple[Any, ...], kwargs: dict[str, Any], side: int = side
        ) -> Node:
            if node is kink:
                return builder.add(piece, *args, side)
            return builder.copy(node, args, kwargs)

        outputs += program.interpret(inputs, step, builder.constant)
    return builder.finish(outputs)
