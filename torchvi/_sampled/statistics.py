"""Finds a kink on a statistic of the batch, such as a hinge on a mean.

Such a cost is no mean over its samples, yet passes for one wherever the hinge is off.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._graph.kinks import COMPARING_FUNCTIONS, KINKED_FUNCTIONS
from .._noise.draws import Draws, length, take
from .._noise.nested import leaves
from .problem import Problem

# A batch of a prime length is told from the other axes by its length.
_PRIMES = (61, 31, 13, 7, 5, 3, 2)
_ABRUPT = KINKED_FUNCTIONS | COMPARING_FUNCTIONS


def kinks_a_statistic(problem: Problem, x: Tensor, draws: Draws) -> bool:
    if not problem.recorder.names & _ABRUPT:
        return False
    count = next(prime for prime in _PRIMES if prime <= length(draws))
    batch = take(draws, 0, count)
    with _Following(batch, count) as following:
        problem.oracle.costs(x, batch)
    return following.has_found


class _Following(TorchFunctionMode):
    """Follows what is computed from the batch."""

    def __init__(self, batch: Draws, count: int) -> None:
        super().__init__()
        # Holding a tensor keeps its id from being reused.
        self._reached = {id(leaf): leaf for leaf in batch}
        self._count = count
        self.has_found = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        given = [value for value in leaves([args, kwargs]) if id(value) in self._reached]
        name = getattr(func, "__name__", "").strip("_")
        # A function may take a dtype or a shape from the batch, and no value.
        if name in ("to", "type_as"):
            given = [value for value in given if value is args[0]]
        if given and not (name.startswith("new_") or name.endswith("_like")):
            self._reached |= {id(v): v for v in leaves(result) if isinstance(v, Tensor)}
        if name in _ABRUPT:
            self.has_found |= not all(map(self._has_samples, given))
        return result

    def _has_samples(self, value: Tensor) -> bool:
        return any(side % self._count == 0 for side in value.shape)
