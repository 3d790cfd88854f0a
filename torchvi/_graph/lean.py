"""Turns a program into a Python function with little overhead, for small tensors.

On those, a step costs the same whatever it computes. So what depends on no input is computed once,
what only serves autograd is dropped, and a chain of reshapes becomes one.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node, map_arg

from .linear import FACTORIES
from .program import Builder, Program, call, name_of

aten = torch.ops.aten

_COPIES = ("detach", "alias", "clone", "lift_fresh_copy")
_RESHAPES = ("reshape", "squeeze", "unsqueeze")
# These only reshape their argument, if they keep the number of its entries.
_MAY_KEEP = ("expand", "slice", "cat", "sum", "select_backward", "select")


def lean(program: Program, examples: list[Tensor]) -> Callable[..., list[Tensor]]:
    """It has the present values of the captured tensors, and is not for autograd.

    Its outputs must not be written to.
    """
    program = _simplified(program, examples)
    names = {node: f"v{index}" for index, node in enumerate([*program.inputs, *program.steps])}
    scope: dict[str, Any] = {}

    def source(value: Any) -> str:
        if isinstance(value, Node):
            return names[value]
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(source, value))}]"
        scope[name := f"c{len(scope)}"] = value
        return name

    lines = [f"def run({', '.join(map(source, program.inputs))}):"]
    for node in program.steps:
        if node.op == "get_attr":
            scope[names[node]] = node.meta["constant"]
            continue
        arguments = [*map(source, node.args)]
        arguments += [f"{key}={source(value)}" for key, value in node.kwargs.items()]
        lines.append(f"    {names[node]} = {source(_quickest(node))}({', '.join(arguments)})")
    lines.append(f"    return {source(program.outputs)}")
    exec("\n".join(lines), scope)
    return torch.inference_mode()(scope.pop("run"))  # type: ignore[no-any-return]


# torch's own functions parse their arguments in half the time of an operator's overload.
_DIRECT: dict[Any, Any] = {
    aten.reshape.default: torch.reshape,
    aten.add.Tensor: torch.add,
    aten.sub.Tensor: torch.sub,
    aten.mul.Tensor: torch.mul,
    aten.div.Tensor: torch.div,
    aten.neg.default: torch.neg,
    aten.exp.default: torch.exp,
    aten.cat.default: torch.cat,
    aten.stack.default: torch.stack,
    aten.select.int: torch.select,
    aten.sum.dim_IntList: torch.sum,
    aten.expand.default: Tensor.expand,
    aten.permute.default: torch.permute,
}


def _quickest(node: Node) -> Any:
    return _DIRECT.get(node.target, node.target)


def _simplified(program: Program, examples: list[Tensor]) -> Program:
    builder = Builder()
    values: dict[Node, Any] = {}
    moving: set[Node] = set()

    def step(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        sources: list[Node] = []
        map_arg((args, kwargs), sources.append)
        name = name_of(node)
        if name == "getitem" and isinstance(args[0], list):
            return args[0][args[1]]
        value = call(node, *map_arg((args, kwargs), values.__getitem__))
        if name in FACTORIES or moving.isdisjoint(sources):
            return constant(value) if isinstance(value, Tensor) else list(map(constant, value))
        first = sources[0]
        if name == "split_with_sizes" and sum(part.numel() > 0 for part in value) == 1:
            return [first if part.numel() else constant(part) for part in value]
        is_same = len(sources) == 1 and _has_same_entries(name, values[first], value)
        if not is_same:
            return noted(builder.add(node.target, *args, **kwargs), value)
        if first.target is aten.reshape.default and values[first].shape != value.shape:
            first = first.all_input_nodes[0]
        if values[first].shape == value.shape:
            return first
        return noted(builder.add(aten.reshape.default, first, list(value.shape)), value)

    def constant(tensor: Tensor) -> Node:
        node = builder.constant(tensor.detach().clone())
        values[node] = node.meta["constant"]
        return node

    def noted(node: Node, value: Any) -> Node:
        values[node] = value
        moving.add(node)
        return node

    with torch.no_grad():
        inputs = [noted(builder.input(), example) for example in examples]
        return builder.finish(program.interpret(inputs, step, constant))


def _has_same_entries(name: str, before: Any, after: Any) -> bool:
    """Whether a step with one tensor among its arguments only reshapes that."""
    if name not in (*_COPIES, *_RESHAPES, *_MAY_KEEP):
        return False
    return bool(before.numel() == after.numel() and before.dtype == after.dtype)
