"""Opens an optimizer's state from the checkpoints of versions 1 to 4.

One optimizer then served all the runs. Each block, or else the whole point, was one parameter of
shape (runs, size), and torchvi's own optimizers kept that flattened along their last axis.
"""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from .stepper import Place


def of_run(stored: dict[str, Any], run: int, runs: int) -> dict[str, Any]:
    def part(tensor: Tensor) -> Tensor:
        is_flattened = tensor.ndim == 1 or "version" in stored
        axis = -1 if is_flattened else 0
        has_runs = tensor.ndim and tensor.shape[axis] % runs == 0
        return tensor.chunk(runs, axis)[run] if has_runs else tensor

    return _with_tensors(part, stored)  # type: ignore[no-any-return]


def in_shapes(stored: dict[str, Any], spans: list[slice], groups: list[list[Place]]) -> Any:
    """For one run. Each block, at its span, is now a group of parameters in a module's shapes."""
    states: dict[int, Any] = {}
    settings = []
    for group, span, places in zip(stored["param_groups"], spans, groups, strict=True):
        (index,) = group["params"]
        first = len(states)
        for place in places:
            own = slice(place.span.start - span.start, place.span.stop - span.start)

            def part(tensor: Tensor, own: slice = own, place: Place = place) -> Tensor:
                return tensor[:, own].reshape(place.shape) if tensor.ndim == 2 else tensor

            states[len(states)] = _with_tensors(part, stored["state"].get(index, {}))
        settings.append({**group, "params": list(range(first, len(states)))})
    return {**stored, "state": states, "param_groups": settings}


def _with_tensors(function: Callable[[Tensor], Tensor], stored: Any) -> Any:
    if isinstance(stored, Mapping):
        return {key: _with_tensors(function, value) for key, value in stored.items()}
    if isinstance(stored, list):
        return [_with_tensors(function, value) for value in stored]
    return function(stored).clone() if isinstance(stored, Tensor) else stored
