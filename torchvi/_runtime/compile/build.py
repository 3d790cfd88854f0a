"""Turns a step into a loop that takes many steps per call."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..control_flow import Loop, State, Step
from . import inductor, rewrites
from .cuda_graph import ReplayedLoop

# With this many runs, storing them innermost lets every operation vectorise across them.
_MANY_RUNS = 8


class _Packing:
    """Moves the runs' axis of each tensor last, and back. The streams have it second.

    Copies of the last run fill the last vector, as a partial one costs more than a full one.
    """

    def __init__(self, runs: int) -> None:
        self._runs = runs if runs >= _MANY_RUNS else None
        self.width = -(-runs // _MANY_RUNS) * _MANY_RUNS

    def axes(self, tensors: State, axis: int) -> list[int]:
        return [axis if t.shape[axis : axis + 1] == (self._runs,) else -1 for t in tensors]

    def pack(self, tensors: State, axes: list[int]) -> State:
        return tuple(self._packed(t, axis) for t, axis in zip(tensors, axes, strict=True))

    def _packed(self, tensor: Tensor, axis: int) -> Tensor:
        if axis < 0 or tensor.shape[axis] == self.width:
            return tensor.movedim(axis, -1).contiguous()
        moved = tensor.movedim(axis, -1)
        packed = moved.new_empty(*moved.shape[:-1], self.width)
        packed[..., : self._runs] = moved
        packed[..., self._runs :] = moved[..., -1:]
        return packed

    @staticmethod
    def unpack(tensors: State, axes: list[int]) -> State:
        return tuple(t.movedim(-1, a) for t, a in zip(tensors, axes, strict=True))

    def trim(self, tensors: State, axes: list[int]) -> State:
        pairs = zip(self.unpack(tensors, axes), axes, strict=True)
        return tuple((t if axis < 0 else t[: self._runs]).contiguous() for t, axis in pairs)


def build_loop(
    step: Step, state: State, fixed: State, stream: State, runs: int, *, parallel: bool
) -> Loop:
    packing = _Packing(runs)
    device = state[0].device
    state_axes = packing.axes(state, 0)
    fixed_axes = packing.axes(fixed, 0)
    stream_axes = packing.axes(stream, 1)
    carried = len(state)
    given = len(state) + len(fixed)

    def body(index: Tensor, *tensors: Tensor) -> State:
        rows = tuple(leaf.index_select(0, index[None]) for leaf in tensors[given:])
        new = step(
            packing.unpack(tensors[:carried], state_axes),
            packing.unpack(tensors[carried:given], fixed_axes),
            tuple(row[0] for row in packing.unpack(rows, stream_axes)),
        )
        return index + 1, *(t.clone() for t in packing.pack(new, state_axes))

    def arguments(state: State, fixed: State, stream: State) -> State:
        return packing.pack((*state, *fixed, *stream), state_axes + fixed_axes + stream_axes)

    index = torch.zeros((), dtype=torch.long, device=device)
    example = (index, *(t.clone() for t in arguments(state, fixed, stream)))

    def rewrite(graph: torch.fx.Graph) -> None:
        if device.type == "cpu":
            rewrites.cheapen_powers(graph)
            if runs >= _MANY_RUNS:
                rewrites.keep_runs_innermost(graph, packing.width)

    graph, constants = inductor.trace(body, example, rewrite)
    run: Callable[[State, int, int], State]
    if device.type == "cpu":
        run = inductor.native_loop(graph, example, constants, carried, parallel=parallel)
    else:
        run = ReplayedLoop(inductor.compile_once(graph, example, constants), example, carried)

    def loop(state: State, fixed: State, stream: State, first: int, count: int) -> State:
        return packing.trim(run(arguments(state, fixed, stream), first, count), state_axes)

    return loop
