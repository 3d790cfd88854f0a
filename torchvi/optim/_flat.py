"""A parameter group as one real vector. These functions serve any torch optimizer's groups."""

import math
from typing import Any

import torch
from torch import Tensor

from .._sets import Box, ConvexSet

Group = dict[str, Any]


def name(group: Group, index: int) -> Any:
    return group.get("name", index)


def _real(tensor: Tensor) -> Tensor:
    """A complex number is two real ones, and 16 bits are too few to add a small step to."""
    tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return tensor.float() if tensor.itemsize < 4 else tensor


def _flatten(tensors: list[Tensor]) -> Tensor:
    return torch.cat([_real(tensor).reshape(-1) for tensor in tensors])


def sizes(group: Group) -> list[int]:
    return [p.numel() * (2 if p.is_complex() else 1) for p in group["params"]]


def scalar(group: Group, value: float) -> Tensor:
    return _real(group["params"][0].new_empty(0)).new_full((), value)


def shaped(group: Group, flat: Tensor) -> list[Tensor]:
    """A vector as tensors like the group's."""
    return [
        (torch.complex(part[::2], part[1::2]) if like.is_complex() else part).view_as(like).to(like)
        for like, part in zip(group["params"], flat.split(sizes(group)), strict=True)
    ]


def point(group: Group) -> Tensor:
    """With the digits that 16-bit weights have lost, unless those were changed from outside."""
    flat = _flatten(group["params"])
    if "master" not in group:
        return flat
    master = group["master"].to(flat)
    return torch.where(_flatten(shaped(group, master)) == flat, master, flat)


def gradient(group: Group) -> Tensor:
    """The group's part of the map. A missing gradient counts as zero."""
    parts = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in group["params"]]
    return -_flatten(parts) if group.get("maximize") else _flatten(parts)


def has_gradient(group: Group) -> bool:
    return any(parameter.grad is not None for parameter in group["params"])


def assign(group: Group, flat: Tensor) -> None:
    for parameter, part in zip(group["params"], shaped(group, flat), strict=True):
        parameter.copy_(part)
    if any(parameter.itemsize < 4 for parameter in group["params"]):
        group["master"] = flat.clone()


def project(group: Group, flat: Tensor) -> Tensor:
    """Apply the group's hook. Several tensors are projected jointly, as one vector."""
    hook = group.get("projection")
    (first, *more) = group["params"]
    if hook is None:
        return flat
    given = flat if more or first.is_complex() else flat.view_as(first)
    if isinstance(hook, ConvexSet):
        by_rows = isinstance(hook, Box) or given.shape[-1:] == (hook._size,)
        nearest = hook.project(given if by_rows else flat)
    else:
        given = shaped(group, flat)[0] if first.is_complex() and not more else given
        nearest = hook(given)
    if not isinstance(nearest, Tensor) or _real(nearest).numel() != flat.numel():
        raise ValueError(
            f"a projection must return a tensor of shape {tuple(given.shape)}, got {nearest!r}"
        )
    return _flatten([nearest])


def diameter(group: Group) -> float:
    """Of the group's set, which applies as in `project`."""
    hook = group.get("projection")
    size = sum(sizes(group))
    if not isinstance(hook, ConvexSet):
        return math.inf
    if isinstance(hook, Box):
        far = scalar(group, math.inf).expand(size).contiguous()
        return float((project(group, far) - project(group, -far)).norm())
    row = hook._size or size
    return hook.diameter(row) * math.sqrt(size // row)
