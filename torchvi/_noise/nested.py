"""Samples that are tuples and dicts of tensors."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


def leaves(sample: Any) -> list[Any]:
    if isinstance(sample, Mapping):
        sample = list(sample.values())
    if isinstance(sample, tuple | list):
        return [leaf for part in sample for leaf in leaves(part)]
    return [sample]


def rebuild(model: Any, values: Iterator[Any]) -> Any:
    """The inverse of `leaves`, for samples nested as `model` is."""
    if isinstance(model, Mapping):
        return {name: rebuild(part, values) for name, part in model.items()}
    if isinstance(model, tuple | list):
        parts = [rebuild(part, values) for part in model]
        return model._make(parts) if hasattr(model, "_make") else type(model)(parts)
    return next(values)


def placed(value: Any, like: Tensor) -> Tensor:
    """The dtype changes first, as the device may have no float64."""
    if not isinstance(value, Tensor):
        value = torch.as_tensor(np.asarray(value), device="cpu")
    value = value.to(like.dtype) if value.is_floating_point() else value
    # The steps need not wait for a copy to the device. MPS may free its source too early.
    is_queued = value.is_cpu and like.device.type not in ("cpu", "mps")
    return value.to(like.device, non_blocking=is_queued)


def merged(sample: Any, case: Any) -> Any:
    """What a cost gets as `xi`. If there are both, they are dicts."""
    return case if sample is None else sample if case is None else {**sample, **case}


def mapped(function: Callable[[Any], Any], sample: Any) -> Any:
    return None if sample is None else rebuild(sample, map(function, leaves(sample)))


def checked_merge(sample: Any, case: Any) -> Any:
    """`sample`, if it can be merged with `case`."""
    if sample is not None and case is not None:
        if not (isinstance(sample, Mapping) and isinstance(case, Mapping)):
            raise TypeError(
                "with both noise and cases or data, each must be a dict, so that xi has both"
            )
        for name in sample.keys() & case.keys():
            raise ValueError(f"the noise and the cases or data both have {name!r}; rename one")
    return sample
