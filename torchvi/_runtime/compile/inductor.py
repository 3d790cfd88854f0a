"""The private interfaces of torch's compiler. If one breaks, solves fall back to eager."""

import hashlib
import os
import platform
import shutil
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch
import torch._inductor
from torch import Tensor
from torch._higher_order_ops.while_loop import while_loop_op
from torch._inductor.runtime.cache_dir_utils import cache_dir
from torch.fx import Graph, GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

from ..control_flow import State, tracing
from ..files import patiently

_while_loop: Any = while_loop_op


def _graph_loop(
    condition: Callable[..., Tensor], body: Callable[..., State], state: State, fixed: State
) -> State:
    def fresh(tensors: State) -> State:
        # The operator wants what it carries to keep its strides, and to alias nothing.
        return tuple(t.clone(memory_format=torch.contiguous_format) for t in tensors)

    return _while_loop(condition, lambda *tensors: fresh(body(*tensors)), fresh(state), fixed)


def trace(
    body: Callable[..., State], example: State, rewrite: Callable[[Graph], None]
) -> tuple[GraphModule, State]:
    """The step as a graph, backward pass included, with captured tensors as further inputs.

    Games that differ only in their tensors' values thus share one compiled loop.
    """
    with tracing(_graph_loop):
        module = make_fx(lambda *tensors: body(*tensors))(*example)
    graph = module.graph
    graph.eliminate_dead_code()
    rewrite(graph)
    last = [node for node in graph.nodes if node.op == "placeholder"][-1]
    constants: list[Tensor] = []
    inputs = {}
    for node in list(graph.nodes):
        value = getattr(module, node.target) if node.op == "get_attr" else None
        if isinstance(value, Tensor):
            if id(value) not in inputs:
                with graph.inserting_after(last):
                    last = inputs[id(value)] = graph.placeholder(f"constant_{len(constants)}")
                constants.append(value)
            node.replace_all_uses_with(inputs[id(value)])
            graph.erase_node(node)
    graph.set_codegen(torch.fx.graph.CodeGen())
    return GraphModule(module, graph), tuple(constants)


def _plain(constants: State) -> State:
    return tuple(constant.detach().contiguous() for constant in constants)


def compile_once(graph: GraphModule, example: State, constants: State) -> Callable[..., State]:
    inputs: list[Any] = [*example, *_plain(constants)]
    compiled = torch._inductor.compile(make_fx(graph, tracing_mode="fake")(*inputs), inputs)
    return lambda *tensors: compiled(*tensors, *_plain(constants))


def native_loop(
    graph: GraphModule, example: State, constants: State, carried: int, *, parallel: bool
) -> Callable[[State, int, int], State]:
    """The whole loop as a shared library, kept in Inductor's cache folder."""
    inputs = (*example, *(t.clone() for t in _plain(constants)), example[0].clone())
    options = {"cpp.threads": torch.get_num_threads() if parallel else 1}
    path = Path(cache_dir(), "torchvi", f"{_fingerprint(graph, inputs, options)}.so")

    def load() -> Any:
        return torch._C._aoti.AOTIModelContainerRunnerCpu(str(path), 1)

    try:
        runner = load() if path.exists() else None
    except RuntimeError:  # a damaged file
        runner = None
    if runner is None:
        path.parent.mkdir(parents=True, exist_ok=True)
        _install(_compile(graph, inputs, carried + 1, options), path)
        runner = load()

    def run(tensors: State, first: int, count: int) -> State:
        start, stop = (torch.tensor(end, device="cpu") for end in (first, first + count))
        return tuple(runner.run([start, *tensors, *_plain(constants), stop])[1:])

    return run


def _install(library: str, path: Path) -> None:
    partial = path.with_suffix(f".{os.getpid()}")
    shutil.copy(library, partial)
    try:
        patiently(lambda: partial.replace(path))
    except PermissionError:
        partial.unlink()
        # Windows holds a loaded library. Another process has then built this very loop.
        if not path.exists():
            raise


def _compile(graph: GraphModule, inputs: State, carried: int, options: dict[str, Any]) -> str:
    def loop(*tensors: Tensor) -> State:
        return _while_loop(
            lambda *t: t[0] < t[-1], lambda *t: graph(*t[:-1]), tensors[:carried], tensors[carried:]
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        module = make_fx(loop, tracing_mode="fake")(*inputs)
        return str(torch._inductor.aot_compile(module, inputs, options=dict(options)))


@cache
def _cpu() -> str:
    """Loops are built for this very model, and a cache folder may be shared between machines."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return platform.processor()
    return repr([line for line in lines if line.startswith(("model", "flags", "Features", "CPU"))])


def _fingerprint(graph: GraphModule, inputs: State, options: dict[str, Any]) -> str:
    code = [module.code for module in graph.modules() if isinstance(module, GraphModule)]
    tensors = [(t.shape, t.stride(), t.dtype) for t in inputs]
    machine = (
        torch.__version__,
        platform.machine(),
        torch.backends.cpu.get_cpu_capability(),
        _cpu(),
    )
    return hashlib.sha256(repr((code, tensors, options, machine)).encode()).hexdigest()[:32]
