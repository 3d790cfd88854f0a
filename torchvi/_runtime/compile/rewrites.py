"""Changes to a traced step that keep its meaning and make its CPU code faster."""

from functools import partial
from typing import Any

import torch
from torch.fx import Graph, Node, map_arg

from ..introspection import writes_in_place

aten = torch.ops.aten
_REDUCTIONS = (aten.sum.dim_IntList, aten.amax.default, aten.amin.default)


def _replace(graph: Graph, old: Node, new: Node) -> None:
    new.meta.update(old.meta)
    old.replace_all_uses_with(new)
    graph.erase_node(old)


def cheapen_powers(graph: Graph) -> None:
    """A vector power costs several times exp(a·log x), and x^a and its slope can share one."""
    roots: dict[tuple[Any, float], Node] = {}
    for node in (
        []
        if _writes(graph)
        else graph.find_nodes(op="call_function", target=aten.pow.Tensor_Scalar)
    ):
        base, exponent = node.args
        if exponent > 0 and 2 * exponent % 1:
            whole, fraction = divmod(exponent, 1)
            key = (base, round(fraction, 12))
            call = partial(_like, graph, node)
            if key not in roots:
                scaled = call(aten.mul.Tensor, call(aten.log.default, base), fraction)
                roots[key] = call(aten.exp.default, scaled)
            factor = call(aten.pow.Tensor_Scalar, base, int(whole))
            _replace(graph, node, call(aten.mul.Tensor, roots[key], factor))


def _like(graph: Graph, model: Node, operator: Any, *arguments: Any) -> Node:
    with graph.inserting_before(model):
        node = graph.call_function(operator, arguments)
    node.meta.update(model.meta)
    return node


def _writes(graph: Graph) -> bool:
    """After a write in place, a tensor is no longer what its node computed."""
    return any(writes_in_place(node.target) for node in graph.nodes)


def keep_runs_innermost(graph: Graph, runs: int) -> None:
    """Inductor stores a result in the order of its axes, so make the runs' axis last."""
    for node in [] if _writes(graph) else list(graph.nodes):
        if node.target in (aten.view.default, aten._unsafe_view.default):
            _reshape_with_runs_last(graph, node, runs)
        elif node.target is aten.cat.default or node.target in _REDUCTIONS:
            _move_runs_last(graph, node, runs)
        elif torch.Tag.pointwise in getattr(node.target, "tags", ()):
            _compute_with_runs_last(graph, node, runs)


def _reshape_with_runs_last(graph: Graph, node: Any, runs: int) -> None:
    source = node.args[0]
    node.target = aten.reshape.default
    if "val" in source.meta and "val" in node.meta:
        before = source.meta["val"].shape
        after = node.meta["val"].shape
        if before[:1] == after[:1] == (runs,):
            with graph.inserting_before(node):
                moved = graph.call_function(aten.movedim.int, (source, 0, -1))
                shaped = graph.call_function(aten.reshape.default, (moved, [*after[1:], runs]))
                _replace(graph, node, graph.call_function(aten.movedim.int, (shaped, -1, 0)))


def _compute_with_runs_last(graph: Graph, node: Any, runs: int) -> None:
    values = [part.meta.get("val") for part in (node, *node.all_input_nodes)]
    if not all(isinstance(value, torch.Tensor) for value in values):
        return
    if values[0].ndim < 2 or len(values[0]) != runs or "memory_format" in node.kwargs:
        return

    def moved(source: Node) -> Node:
        if source.meta["val"].ndim == values[0].ndim:
            return graph.call_function(aten.movedim.int, (source, 0, -1))
        if source.meta["val"].ndim:
            return graph.call_function(aten.unsqueeze.default, (source, -1))
        return source

    with graph.inserting_before(node):
        result = graph.call_function(node.target, *map_arg((node.args, node.kwargs), moved))
        _replace(graph, node, graph.call_function(aten.movedim.int, (result, -1, 0)))


def _move_runs_last(graph: Graph, node: Any, runs: int) -> None:
    joins = node.target is aten.cat.default
    sources = node.args[0] if joins else node.args[:1]
    shapes = [source.meta["val"].shape for source in sources if "val" in source.meta]
    if len(node.args) < 2 or len(shapes) < len(sources) or len(set(map(len, shapes))) > 1:
        return
    rank = len(shapes[0])
    worked = [axis % max(rank, 1) for axis in ([node.args[1]] if joins else node.args[1] or [])]
    free = [axis for axis in range(rank) if axis not in worked]
    axis = next((axis for axis in free if shapes[0][axis] == runs), None)
    if axis is None or not worked or axis == rank - 1:
        return
    order = [other for other in range(rank) if other != axis] + [axis]
    along = [order.index(other) for other in worked]
    back = axis if joins or any(node.args[2:]) else free.index(axis)
    with graph.inserting_before(node):
        moved = [graph.call_function(aten.permute.default, (source, order)) for source in sources]
        arguments: Any = (moved, along[0]) if joins else (moved[0], along, *node.args[2:])
        result = graph.call_function(node.target, arguments, dict(node.kwargs))
        _replace(graph, node, graph.call_function(aten.movedim.int, (result, -1, back)))
