"""Repeats a compiled step on an accelerator, with no host read between the steps."""

from collections.abc import Callable
from functools import partial

import torch

from ..control_flow import State


def capture(advance: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """`advance` as a CUDA graph. Other devices launch its kernels one by one."""
    if device.type != "cuda":
        return advance
    with torch.cuda.device(device):
        # Capture needs the kernels built and the allocator warm, on a stream of its own.
        side = torch.cuda.Stream(device)
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            advance()
        torch.cuda.current_stream().wait_stream(side)
        graph = torch.cuda.CUDAGraph()
        # Torch's default stream for captures belongs to the device that captured first.
        with torch.cuda.graph(graph, stream=side):
            advance()
    # The graph reads the tensors that `advance` captures, so they must live as long as it does.
    return partial(_replay, graph, advance)


def _replay(graph: torch.cuda.CUDAGraph, source: Callable[[], None]) -> None:
    graph.replay()


class ReplayedLoop:
    """A graph reads and writes fixed buffers, so even the step's index lives on the device."""

    def __init__(self, body: Callable[..., State], example: State, carried: int) -> None:
        self._buffers = tuple(t.clone() for t in example)
        self._carried = carried
        buffers = self._buffers

        def advance() -> None:
            for buffer, value in zip(buffers, body(*buffers), strict=False):
                buffer.copy_(value)

        self._advance = capture(advance, example[0].device)

    def __call__(self, tensors: State, first: int, count: int) -> State:
        self._buffers[0].fill_(first)
        for buffer, value in zip(self._buffers[1:], tensors, strict=True):
            buffer.copy_(value)
        for _ in range(count):
            self._advance()
        # The next call overwrites the buffers.
        return tuple(buffer.clone() for buffer in self._buffers[1 : 1 + self._carried])
