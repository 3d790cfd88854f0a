"""Writes a product with a sparse matrix as a gather and a scatter: (A·x)_i = Σ_k a_k·x[column_k].

torch's own sparse products have no vmap, and few have a second derivative.
"""

from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from .program import Builder, Example, Program, Unreadable, ancestors, name_of

aten = torch.ops.aten

_PRODUCTS = ("mm", "mv", "_sparse_mm")
_ADDED_PRODUCTS = ("addmm", "addmv", "_sparse_addmm")


def without_sparse_matrices(program: Program) -> Program:
    """Raises `Unreadable` if a sparse matrix depends on the inputs."""
    if not any(map(_is_sparse, program.steps)):
        return program
    builder = Builder()

    def step(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        if _is_sparse(node) or not any(map(_is_sparse, node.all_input_nodes)):
            return builder.copy(node, args, kwargs)
        name = name_of(node)
        if name not in (*_PRODUCTS, *_ADDED_PRODUCTS) or _is_constant(node):
            return builder.constant(_constant_value(program, node))
        first = 1 if name in _ADDED_PRODUCTS else 0
        side = 0 if _is_sparse(node.args[first]) else 1
        matrix = _constant_value(program, node.args[first + side])
        made = _product(builder, matrix, args[first + 1 - side], node.meta["val"], side)
        if name in _ADDED_PRODUCTS:
            made = _added(builder, args[0], made, **kwargs)
        made.meta["val"] = node.meta["val"]
        return made

    return builder.finish(builder.replay(program, step))


def _is_sparse(node: Any) -> bool:
    return getattr(node.meta.get("val"), "layout", torch.strided) != torch.strided


def _is_constant(node: Node) -> bool:
    return not any(source.op == "placeholder" for source in ancestors([node]))


def _constant_value(program: Program, node: Any) -> Tensor:
    if not _is_constant(node):
        raise Unreadable("a sparse matrix depends on the decisions or the data")
    with torch.no_grad():
        return Program(program.graph, [node])(*[None] * len(program.inputs))[0]


def _product(builder: Builder, matrix: Tensor, dense: Node, result: Example, axis: int) -> Node:
    """matrix @ dense for `axis` 0, and dense @ matrix for `axis` 1."""
    entries = matrix.detach().to_sparse_coo().coalesce()
    targets = builder.constant(entries.indices()[axis].clone())
    sources = builder.constant(entries.indices()[1 - axis].clone())
    is_column = axis == 0 and len(result.shape) == 2
    values = builder.constant(entries.values()[:, None] if is_column else entries.values())
    gathered = builder.add(aten.index_select.default, dense, axis, sources)
    terms = builder.add(aten.mul.Tensor, gathered, values)
    zeros = builder.add(aten.new_zeros.default, terms, list(result.shape))
    return builder.add(aten.index_add.default, zeros, axis, targets, terms)


def _added(builder: Builder, start: Node, product: Node, beta: Any = 1, alpha: Any = 1) -> Node:
    """beta·start + alpha·product. With a beta of 0, `start` may be uninitialised."""
    scaled = builder.add(aten.mul.Tensor, product, alpha)
    return builder.add(aten.add.Tensor, scaled, start, alpha=beta) if beta else scaled
