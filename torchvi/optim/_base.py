"""What the optimizers share: projection hooks, and state that survives saving and copying."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._sets import Box, ConvexSet, Domain

Group = dict[str, Any]
Closure = Callable[[], Any]
FORMAT = 1


class ProjectedOptimizer(torch.optim.Optimizer):
    def __init__(self, params: Any, projection: Domain, maximize: bool, **defaults: Any) -> None:
        super().__init__(params, {"projection": projection, "maximize": maximize, **defaults})

    def _prepare(self, group: Group) -> None:
        """Check a new group, and turn its settings into plain numbers."""
        raise NotImplementedError

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(dict(param_group) if isinstance(param_group, dict) else param_group)
        group = self.param_groups.pop()
        hook = group["projection"]
        if not (hook is None or isinstance(hook, ConvexSet) or callable(hook)):
            raise TypeError(f"projection must be a set, a function or None, got {hook!r}")
        group["maximize"] = bool(group["maximize"])
        self._prepare(group)
        self.param_groups.append(group)

    def state_dict(self) -> dict[str, Any]:
        """Plain data, without the projections: those belong to the code, as the parameters do."""
        saved = super().state_dict()
        for group in saved["param_groups"]:
            del group["projection"]
        return {**copy.deepcopy(saved), "version": FORMAT, "optimizer": type(self).__name__}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("version", FORMAT) > FORMAT:
            raise ValueError(
                f"this state dict has version {state_dict['version']}, and this torchvi reads "
                f"up to {FORMAT}; upgrade torchvi"
            )
        for saved in state_dict["param_groups"]:
            if self.defaults.keys() - saved.keys() - {"projection", "differentiable"}:
                source = state_dict.get("optimizer", "another optimizer")
                raise ValueError(f"{type(self).__name__} cannot load the state of {source}")
        hooks = [group["projection"] for group in self.param_groups]
        super().load_state_dict(copy.deepcopy(state_dict))
        for group, hook in zip(self.param_groups, hooks, strict=True):
            group["projection"] = hook

    def __getstate__(self) -> dict[str, Any]:
        # A scheduler patches `step` on the instance, bound to this very optimizer.
        return {name: value for name, value in vars(self).items() if name != "step"}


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
    return -_flatten(parts) if group["maximize"] else _flatten(parts)


def has_gradient(group: Group) -> bool:
    return any(parameter.grad is not None for parameter in group["params"])


def assign(group: Group, flat: Tensor) -> None:
    for parameter, part in zip(group["params"], shaped(group, flat), strict=True):
        parameter.copy_(part)
    if any(parameter.itemsize < 4 for parameter in group["params"]):
        group["master"] = flat.clone()


def project(group: Group, flat: Tensor) -> Tensor:
    """Apply the group's hook. Several tensors are projected jointly, as one vector."""
    hook = group["projection"]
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
