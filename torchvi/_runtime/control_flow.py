"""A loop on data that runs in Python, or enters the graph while a step is being traced."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

State = tuple[Tensor, ...]
# step(state, fixed, row) -> state. `row` holds one entry of each streamed tensor.
Step = Callable[[State, State, State], State]
Loop = Callable[[State, State, State, int, int], State]
WhileLoop = Callable[[Callable[..., Tensor], Callable[..., State], State, State], State]

_graph_loop: ContextVar[WhileLoop | None] = ContextVar("graph_loop", default=None)


def is_tracing() -> bool:
    return _graph_loop.get() is not None


@contextmanager
def tracing(loop: WhileLoop) -> Iterator[None]:
    token = _graph_loop.set(loop)
    try:
        yield
    finally:
        _graph_loop.reset(token)


def repeat_while(
    condition: Callable[..., Tensor],
    body: Callable[..., State],
    state: Sequence[Tensor],
    fixed: State,
) -> State:
    """Both functions take `*state, *fixed`, and must use no other tensor."""
    loop = _graph_loop.get()
    if loop is not None:
        return loop(condition, body, tuple(state), fixed)
    while condition(*state, *fixed):
        state = body(*state, *fixed)
    return tuple(state)
