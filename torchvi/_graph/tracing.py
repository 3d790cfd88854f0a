"""Records what a function does, with torch's `make_fx`."""

import gc
import inspect
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

from .._runtime.clock import heed
from .._runtime.introspection import schema_of, writes_in_place
from .._runtime.limits import is_out_of_memory
from .matrices import without_sparse_matrices
from .program import Builder, Example, Program, Unreadable, name_of

aten = torch.ops.aten

# A view needs the strides that it was traced with. These are names, as torch may drop the second.
_VIEWS = ("aten.view.default", "aten._unsafe_view.default")
# make_fx changes globals of torch while it runs.
_one_at_a_time = threading.RLock()


def trace(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], *, may_branch: bool = False
) -> Program:
    """The graph of `function`, without repeated steps, writes in place or sparse matrices.

    Code that runs under vmap can read the value of a captured tensor, but of no input. Code that
    `may_branch` could read either, and so is refused if it reads any.
    """
    try:
        module = _recorded(function, inputs, may_branch)
        if any(_writes_to_a_view(node) for node in module.graph.nodes):
            module = _recorded(torch.func.functionalize(module), inputs, may_branch)
        return without_sparse_matrices(_simplified(module))
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise Unreadable(str(error)) from error


def _recorded(function: Any, inputs: Sequence[Tensor], may_branch: bool) -> GraphModule:
    from torch.fx.experimental.proxy_tensor import make_fx

    # One tensor given twice would become one input.
    distinct = [tensor.detach().clone() for tensor in inputs]
    # Without this private option, code that reads a captured value has no graph.
    option = "_error_on_data_dependent_ops"
    options: Any = {option: may_branch} if option in inspect.signature(make_fx).parameters else {}
    tracer = make_fx(lambda *tensors: list(function(*tensors)), **options)
    with _one_at_a_time, _lightly():
        return tracer(*distinct)


@contextmanager
def _lightly() -> Iterator[None]:
    """Spare make_fx the work that only a compiler needs.

    It makes a fake tensor for each node, which takes two thirds of its time and fails on some
    sparse matrices. A shape and a dtype will do here. If torch no longer has the two functions that
    are replaced for this, its fake tensors serve as well.
    """
    from torch.fx.experimental import proxy_tensor

    with ExitStack() as restore:
        for name, light in (("extract_val", _example), ("set_meta", _set_example)):
            if (original := getattr(proxy_tensor, name, None)) is not None:
                restore.callback(setattr, proxy_tensor, name, original)
                setattr(proxy_tensor, name, _in_this_thread(light, original))
        # The first trace imports torch's compiler, and collections take a third of that time.
        if gc.isenabled():
            restore.callback(gc.enable)
            gc.disable()
        yield


def _example(value: Any, *args: Any, **kwargs: Any) -> Example | None:
    return Example(value.shape, value.dtype, value.layout) if isinstance(value, Tensor) else None


def _set_example(proxy: Any, value: Any) -> Any:
    heed()
    proxy.node.meta["val"] = _example(value)
    return proxy


def _in_this_thread(function: Callable[..., Any], elsewhere: Callable[..., Any]) -> Any:
    thread = threading.get_ident()

    def either(*args: Any, **kwargs: Any) -> Any:
        return (function if threading.get_ident() == thread else elsewhere)(*args, **kwargs)

    return either


def _writes(node: Node) -> bool:
    return writes_in_place(node.target)


def _is_view(node: Node) -> bool:
    return bool(getattr(node.target, "is_view", False))


def _out_of_place(node: Node) -> Any:
    """The operation that returns what `node` writes, or None."""
    if not name_of(node).endswith("_"):
        return None
    packet = getattr(aten, name_of(node).removesuffix("_"), None)
    return getattr(packet, schema_of(node.target).overload_name or "default", None)


def _writes_to_a_view(node: Node) -> bool:
    """Whether a write could show through another tensor, so that a plain copy would hide it."""
    if not _writes(node):
        return False
    written: Any = node.args[0]
    while isinstance(written, Node) and _writes(written):
        if any(map(_is_view, written.users)):
            return True
        written = written.args[0]
    if (
        _out_of_place(node) is None
        or written.op != "call_function"
        or name_of(written) == "getitem"
    ):
        return True
    return _is_view(written) or any(map(_is_view, written.users))


def _simplified(module: GraphModule) -> Program:
    *nodes, output = module.graph.nodes
    for node in nodes:
        if node.op == "get_attr":
            node.meta["constant"] = getattr(module, node.target)
    builder = Builder()

    def step(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Node:
        operation = _out_of_place(node) if _writes(node) else node.target
        if operation is aten.copy.default:  # it has no derivative
            example = node.meta["val"]
            source = builder.add(aten._to_copy.default, args[1], dtype=example.dtype)
            source.meta["val"] = Example(args[1].meta.get("val", example).shape, example.dtype)
            made = builder.add(aten.expand.default, source, list(example.shape))
        else:
            operation = aten.reshape.default if str(operation) in _VIEWS else operation
            made = builder.add(operation, *args, **kwargs)
        made.meta["val"] = node.meta.get("val")
        return made

    return builder.finish(builder.replay(Program(module.graph, output.args[0]), step))
