"""A graph of torch operations that can be run, interpreted and rewritten."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Graph, Node, map_arg

from .._runtime.introspection import schema_of, version_of

# Gives a node's value, from the node and the values of its arguments.
Apply = Callable[[Node, tuple[Any, ...], dict[str, Any]], Any]


class Unreadable(Exception):
    """The function has no graph, or none that is worth reading. It keeps the plain path."""


class Example(NamedTuple):
    """What a node's `meta["val"]` tells of its value."""

    shape: torch.Size
    dtype: torch.dtype
    layout: torch.layout = torch.strided


def shape_of(node: Node) -> list[int]:
    return list(node.meta["val"].shape)


def name_of(node: Node) -> str:
    """The operation without its overload, such as "add" for aten.add.Tensor."""
    if node.op != "call_function":
        return ""
    operation: Any = getattr(node.target, "overloadpacket", node.target)
    return str(operation.__name__)


def call(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    target: Any = node.target
    return target(*args, **kwargs)


def named_arguments(node: Node, args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """All the arguments of one of torch's operations by name, with their defaults."""
    named = {}
    for position, argument in enumerate(schema_of(node.target).arguments):
        given = kwargs.get(argument.name, argument.default_value)
        named[argument.name] = args[position] if position < len(args) else given
    return named


def is_pointwise(node: Node) -> bool:
    return torch.Tag.pointwise in getattr(node.target, "tags", ())


def ancestors(nodes: Iterable[Node]) -> set[Node]:
    """These nodes, and all that they are computed from."""
    found = set(nodes)
    pending = list(found)
    while pending:
        new = [source for source in pending.pop().all_input_nodes if source not in found]
        found.update(new)
        pending += new
    return found


class Program:
    """A function from tensors to a list of tensors. Only what the outputs need is run.

    A tensor that the user's code captured is held by reference, so edits and gradients reach it.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Node]) -> None:
        self.graph = graph
        self.outputs = list(outputs)
        self.inputs = [node for node in graph.nodes if node.op == "placeholder"]
        needed = ancestors(self.outputs)
        self.steps = [node for node in graph.nodes if node in needed and node.op != "placeholder"]

    @property
    def captured(self) -> list[Tensor]:
        return [node.meta["constant"] for node in self.steps if node.op == "get_attr"]

    def versions(self) -> list[int]:
        """These change when a captured tensor is edited in place."""
        return [version_of(tensor) for tensor in self.captured if not tensor.is_inference()]

    def __call__(self, *inputs: Any) -> list[Tensor]:
        return self.interpret(inputs, call)

    def interpret(
        self, inputs: Sequence[Any], apply: Apply, constant: Callable[[Tensor], Any] | None = None
    ) -> list[Any]:
        """Run the steps with `apply` in place of each call, and `constant` on captured tensors."""
        values = dict(zip(self.inputs, inputs, strict=True))
        for node in self.steps:
            if node.op == "get_attr":
                tensor = node.meta["constant"]
                values[node] = tensor if constant is None else constant(tensor)
                continue
            args = map_arg(node.args, values.__getitem__)
            kwargs = dict(map_arg(node.kwargs, values.__getitem__)) if node.kwargs else {}
            values[node] = apply(node, args, kwargs)
            for used in self._last_uses.get(node, ()):
                del values[used]
        return [values[node] for node in self.outputs]

    @cached_property
    def _last_uses(self) -> dict[Node, list[Node]]:
        """By step, the values that can be freed after it."""
        last_user = {source: node for node in self.steps for source in node.all_input_nodes}
        for node in self.outputs:
            last_user.pop(node, None)
        uses: dict[Node, list[Node]] = {}
        for source, node in last_user.items():
            uses.setdefault(node, []).append(source)
        return uses


class Builder:
    """Makes a program. A step that it already has is not made again."""

    def __init__(self) -> None:
        self._graph = Graph()
        self._known: dict[object, Node] = {}

    def input(self) -> Node:
        return self._graph.placeholder("input")

    def constant(self, tensor: Tensor) -> Node:
        if id(tensor) not in self._known:
            node = self._known[id(tensor)] = self._graph.create_node("get_attr", "constant")
            node.meta["constant"] = node.meta["val"] = tensor
        return self._known[id(tensor)]

    def add(self, operation: Any, /, *args: Any, **kwargs: Any) -> Node:
        # Nodes print as their names, which are unique.
        key = (operation, repr(args), repr(kwargs))
        if key not in self._known:
            # Given with the node, the arguments would be searched for symbols, at twice the cost.
            node = self._known[key] = self._graph.call_function(operation)
            node.args = args
            if kwargs:
                node.kwargs = kwargs
        return self._known[key]

    def copy(self, node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        """The step `node` of another program, on these arguments."""
        made = self.add(node.target, *args, **kwargs)
        made.meta.update(node.meta)
        return made

    def replay(self, program: Program, apply: Apply) -> list[Node]:
        """Take over the inputs of `program`, and make each step by `apply`. Gives the outputs."""
        inputs = [self.input() for _ in program.inputs]
        for made, node in zip(inputs, program.inputs, strict=True):
            made.meta.update(node.meta)
        return program.interpret(inputs, apply, self.constant)

    def finish(self, outputs: Sequence[Node]) -> Program:
        return Program(self._graph, outputs)
