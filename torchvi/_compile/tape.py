"""The lean eager path: record the kernels of one call, and run the same kernels again.

A small game spends its time in Python, vmap, autograd and allocation. A tape keeps the recorded
tensors as its buffers, so views cost nothing and only the arithmetic is left. The kernels are
those of the function itself, so the bits are too.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .control_flow import State, is_tracing
from .purity import side_effects

_CALLS_BEFORE = 40
_MOST_BYTES = 2**25
_MOST_TAPES = 4
_CHECK_EVERY = 256
_UNREPEATABLE = {
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
    torch.Tag.nondeterministic_seeded,
}


class _Kernel(NamedTuple):
    run: Callable[[], Any]
    reads: set[int]
    writes: set[int]
    in_place: bool


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, tuple | list):
        return [tensor for part in value for tensor in _tensors(part)]
    return [value] if isinstance(value, Tensor) else []


def _memory(value: Any) -> set[int]:
    strided = (tensor for tensor in _tensors(value) if tensor.layout == torch.strided)
    return {tensor.untyped_storage().data_ptr() for tensor in strided} - {0}


def _frozen(value: Any) -> Any:
    """An alias, whose shape a later in-place view cannot change."""
    if isinstance(value, tuple | list):
        return type(value)(map(_frozen, value))
    return value.detach() if isinstance(value, Tensor) else value


@cache
def _out_variant(operator: Any) -> tuple[Any, list[str]] | None:
    wanted = [(argument.name, argument.type) for argument in operator._schema.arguments]
    for name in operator.overloadpacket.overloads():
        variant = getattr(operator.overloadpacket, name)
        outs = [argument.name for argument in variant._schema.arguments if argument.is_out]
        if outs and wanted == [(a.name, a.type) for a in variant._schema.arguments if not a.is_out]:
            return variant._op, outs
    return None


def _into(operator: Any, args: Any, kwargs: dict[str, Any], outputs: Any) -> Callable[[], Any]:
    variant, buffers = _out_variant(operator), _tensors(outputs)
    if operator in (torch.ops.aten.clone.default, torch.ops.aten._to_copy.default):
        return partial(outputs.copy_, args[0])
    if variant is not None and len(variant[1]) == len(buffers) and not isinstance(outputs, list):
        return partial(variant[0], *args, **kwargs, **dict(zip(variant[1], buffers, strict=True)))

    def run() -> None:
        for buffer, value in zip(buffers, _tensors(operator(*args, **kwargs)), strict=True):
            buffer.copy_(value)

    return run


class _Recording(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.kernels: list[_Kernel] | None = []
        self._bytes = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import it, and take a second

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = operator(*args, **(kwargs or {}))
        if self.kernels is not None and not self._note(
            self.kernels, operator, args, kwargs or {}, result
        ):
            self.kernels = None
        return result

    def _note(
        self, kernels: list[_Kernel], operator: Any, args: Any, kwargs: Any, result: Any
    ) -> bool:
        given = [args, list(kwargs.values())]
        if operator is torch.ops.aten.index.Tensor:
            if any(index.dtype in (torch.bool, torch.uint8) for index in _tensors(args[1])):
                return False
        elif _UNREPEATABLE.intersection(operator.tags) or not _tensors(result):
            return False
        if operator.namespace != "aten" or any(t.layout != torch.strided for t in _tensors(result)):
            return False
        reads, writes = _memory(given), _memory(result)
        in_place = operator._schema.is_mutable and torch.Tag.inplace_view not in operator.tags
        if in_place or not writes <= reads:
            args, kwargs = _frozen(args), {name: _frozen(v) for name, v in kwargs.items()}
            run = (
                partial(operator, *args, **kwargs)
                if in_place
                else _into(operator, args, kwargs, _frozen(result))
            )
            kernels.append(_Kernel(run, reads, writes, in_place))
            self._bytes += sum(tensor.nbytes for tensor in _tensors(result))
        return self._bytes < _MOST_BYTES


def _needed(kernels: Sequence[_Kernel], inputs: set[int], outputs: set[int]) -> list[_Kernel]:
    """Drop what no output needs, and what no input changes."""
    live, varying = set(outputs), inputs.union(*(k.writes for k in kernels if k.in_place))
    useful, kept = [], []
    for kernel in reversed(kernels):
        if kernel.writes & live:
            live |= kernel.reads
            useful.append(kernel)
    for kernel in reversed(useful):
        if (kernel.reads | kernel.writes) & varying:
            varying |= kernel.writes
            kept.append(kernel)
    return kept


class _Tape:
    def __init__(self, inputs: State, kernels: Sequence[_Kernel], outputs: State) -> None:
        self._inputs, self._outputs = inputs, _frozen(outputs)
        self._runs = [kernel.run for kernel in _needed(kernels, _memory(inputs), _memory(outputs))]
        self.replays = 0

    def __call__(self, tensors: State) -> State:
        self.replays += 1
        with torch.inference_mode():
            for buffer, value in zip(self._inputs, tensors, strict=True):
                buffer.copy_(value)
            for run in self._runs:
                run()
        return tuple(output.clone() for output in self._outputs)


def _same(found: State, expected: State) -> bool:
    return all(
        a.stride() == b.stride() and torch.equal(a.nan_to_num(), b.nan_to_num())
        for a, b in zip(found, expected, strict=True)
    )


def _record(function: Callable[..., State], tensors: State) -> tuple[State, _Tape | None]:
    inputs = tuple(t.new_empty_strided(t.shape, t.stride()).copy_(t) for t in tensors)
    with side_effects() as effects, _Recording() as recording:
        outputs = function(*inputs)
    usable = recording.kernels is not None and not effects
    tape = _Tape(inputs, recording.kernels or [], outputs) if usable else None
    return tuple(output.clone() for output in outputs), tape


class Tapes:
    """Calls functions of tensors, from a tape once the same call has come often enough."""

    def __init__(self) -> None:
        self._calls: dict[Hashable, int] = {}
        self._tapes: dict[Hashable, _Tape] = {}

    def call(self, name: Hashable, function: Callable[..., State], *tensors: Tensor) -> State:
        """Calls with one `name` must differ in their tensors alone."""
        if not tensors[0].is_cpu or is_tracing():
            return function(*tensors)
        key = (name, *((t.shape, t.stride()) for t in tensors))
        tape = self._tapes.get(key)
        if tape is not None:
            return self._replay(key, tape, function, tensors)
        self._calls[key] = self._calls.get(key, 0) + 1
        if self._calls[key] != _CALLS_BEFORE or not all(map(_can_be_buffered, tensors)):
            return function(*tensors)
        outputs, tape = _record(function, tensors)
        if tape is not None:
            if len(self._tapes) == _MOST_TAPES:
                oldest = next(iter(self._tapes))
                del self._tapes[oldest], self._calls[oldest]
            self._tapes[key] = tape
        return outputs

    def _replay(
        self, key: Hashable, tape: _Tape, function: Callable[..., State], tensors: State
    ) -> State:
        checked = tape.replays % _CHECK_EVERY == 0
        try:
            outputs = tape(tensors)
        except RuntimeError:
            del self._tapes[key]
            return function(*tensors)
        if checked and not _same(outputs, expected := function(*tensors)):
            del self._tapes[key]
            return expected
        return outputs


def _can_be_buffered(tensor: Tensor) -> bool:
    overlaps = any(
        step == 0 and size > 1 for step, size in zip(tensor.stride(), tensor.shape, strict=True)
    )
    span = sum(step * (size - 1) for step, size in zip(tensor.stride(), tensor.shape, strict=True))
    return not overlaps and not tensor.requires_grad and span * tensor.itemsize < _MOST_BYTES // 8
