"""Keeps the branch that a `where` does not choose out of its gradient.

Autograd multiplies that branch's slope by zero, so where(a > 0, a**1.5, 0) has the gradient NaN at
a < 0. Here, wherever a branch is not chosen, its roots, logarithms and quotients get an argument at
which they are defined. No value that is chosen changes.
"""

from typing import Any

import torch
from torch.fx import Node, map_arg

from .primitives import larger, switch
from .program import Builder, Program, is_pointwise, name_of

aten = torch.ops.aten

# The place of the argument that can make each of these infinite or undefined.
_FRAGILE = {
    **dict.fromkeys(("pow", "sqrt", "rsqrt", "reciprocal", "exp", "expm1", "logit"), 0),
    **dict.fromkeys(("log", "log1p", "log2", "log10", "asin", "acos", "atanh"), 0),
    **dict.fromkeys(("div", "xlogy"), 1),
}
# All of them are smooth here.
_HARMLESS = 0.5


def _is_choice(node: Node) -> bool:
    return node.target is switch or name_of(node) == "where"


def _fragile_argument(node: Node) -> int | None:
    place = _FRAGILE.get(name_of(node))
    if place is None or not isinstance(node.args[place], Node):
        return None
    exponent = node.args[1] if name_of(node) == "pow" else None
    is_polynomial = isinstance(exponent, int | float) and exponent >= 0 and exponent % 1 == 0
    return None if is_polynomial else place


def _passes_on(node: Node) -> bool:
    return is_pointwise(node) or node.target in (larger, switch)


def _fragile_nodes(program: Program) -> set[Node]:
    """Those that are computed entry by entry from a fragile function."""
    found: set[Node] = set()
    for node in filter(_passes_on, program.steps):
        if _fragile_argument(node) is not None or not found.isdisjoint(node.all_input_nodes):
            found.add(node)
    return found


def has_fragile_branches(program: Program) -> bool:
    fragile = _fragile_nodes(program)
    return any(
        _is_choice(node) and not fragile.isdisjoint(node.args[-2:]) for node in program.steps
    )


def with_safe_branches(program: Program) -> Program:
    builder = Builder()
    fragile: set[Node] = set()

    def masked(node: Node, chosen: Node, done: dict[Node, Node]) -> Node:
        if node in fragile and node not in done:
            args = list(map_arg(node.args, lambda source: masked(source, chosen, done)))
            place = _fragile_argument(node)
            if place is not None:
                args[place] = builder.add(aten.where.ScalarOther, chosen, args[place], _HARMLESS)
            done[node] = builder.add(node.target, *args, **node.kwargs)
            fragile.add(done[node])
        return done.get(node, node)

    def step(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        if _is_choice(node):
            *deciding, a, b = args
            otherwise = builder.add(aten.logical_not.default, deciding[-1])
            args = (*deciding, masked(a, deciding[-1], {}), masked(b, otherwise, {}))
        made = builder.copy(node, args, kwargs)
        if node in of_given:
            fragile.add(made)
        return made

    of_given = _fragile_nodes(program)
    return builder.finish(builder.replay(program, step))
