"""A module's structure as plain data, from which it is built again without running stored code.

A layer of `torch.nn` is its name and its settings. Any other module needs its class, which a file
must not supply, so a `Shell` holds its tensors and its children.
"""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
# An RNN keeps these lists of its own parameters.
_DERIVED = ("_flat_weights", "_flat_weight_refs")
# The functions that a layer may have as a setting, as a transformer's does.
_FUNCTIONS = {name: getattr(nn.functional, name) for name in ("relu", "gelu", "silu")}


class Shell(nn.Module):
    """Stands for a saved module whose code is not at hand. Its `state_dict()` is the module's."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self._kind = kind

    def _get_name(self) -> str:
        return self._kind

    def forward(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            f"a saved result holds the weights of this {self._kind}, but not its code. Use "
            "Result.load(path, game=game), or pass its state_dict() to a module of your own."
        )


class _NotPlain(Exception):
    pass


def dense_buffers(module: nn.Module) -> list[Tensor]:
    """A sparse buffer, such as a graph's adjacency, is left to the game that has it."""
    return [buffer for buffer in module.buffers() if buffer.layout == torch.strided]


def describe(module: nn.Module) -> dict[str, Any]:
    """Parts and tensors are referred to by their places in lists, so that tied ones stay tied."""
    parts = list(module.modules())
    parameters = list(module.parameters())
    lists = (parts, parameters, dense_buffers(module))
    places = {id(item): place for items in lists for place, item in enumerate(items)}

    def named(store: Any) -> dict[str, int | None]:
        return {name: places.get(id(item)) for name, item in store.items()}

    return {
        "parameters": [
            {"shape": list(p.shape), "complex": p.is_complex(), "requires_grad": p.requires_grad}
            for p in parameters
        ],
        "parts": [
            {
                "class": part._kind if isinstance(part, Shell) else type(part).__name__,
                "settings": _settings(part),
                "training": part.training,
                "parameters": named(part._parameters),
                "buffers": named(part._buffers),
                "not_in_state_dict": sorted(part._non_persistent_buffers_set),
                "children": named(part._modules),
            }
            for part in parts
        ],
    }


def _settings(part: nn.Module) -> dict[str, Any] | None:
    """None, unless it is a layer of `torch.nn` that these and its tensors fully describe."""
    attributes = vars(part)
    has_hooks = any(attributes.get(name) for name in _OF_EVERY_MODULE if name.endswith("hooks"))
    is_sparse = any(b.layout != torch.strided for b in part.buffers(recurse=False))
    if _layer(type(part).__name__) is not type(part) or has_hooks or is_sparse:
        return None
    names = (name for name in attributes if name not in _OF_EVERY_MODULE and name not in _DERIVED)
    try:
        return {name: _encoded(attributes[name]) for name in names}
    except _NotPlain:
        return None


def _layer(name: str) -> type[nn.Module] | None:
    # Attention has a kind of Linear that torch.nn does not export.
    kind = vars(nn).get(name) or vars(nn.modules.linear).get(name)
    return kind if isinstance(kind, type) and issubclass(kind, nn.Module) else None


def _encoded(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encoded(part) for part in value]
    if isinstance(value, tuple):
        return {"tuple": [_encoded(part) for part in value]}
    for name, function in _FUNCTIONS.items():
        if value is function:
            return {"function": name}
    raise _NotPlain


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(part) for part in value]
    if not isinstance(value, dict):
        return value
    if "tuple" in value:
        return tuple(_decoded(value["tuple"]))
    return float(value["float"]) if "float" in value else _FUNCTIONS[value["function"]]


def build(blueprint: dict[str, Any], weights: Tensor, buffers: Sequence[Tensor]) -> nn.Module:
    """The module that `describe` saw, with a copy of this vector of weights."""
    parameters = _parameters(blueprint["parameters"], weights)
    parts = [_bare(entry) for entry in blueprint["parts"]]
    for part, entry in zip(parts, blueprint["parts"], strict=True):
        part.training = entry["training"]
        part._parameters.update(_looked_up(entry["parameters"], parameters))
        part._buffers.update(_looked_up(entry["buffers"], buffers))
        part._non_persistent_buffers_set.update(entry["not_in_state_dict"])
        part._modules.update(_looked_up(entry["children"], parts))
        if isinstance(part, nn.RNNBase):
            part._flat_weights = [getattr(part, name) for name in part._flat_weights_names]
        # As after unpickling, a layer fills in the settings that an earlier torch did not have.
        part.__setstate__(dict(vars(part)))
    return parts[0]


def _parameters(entries: list[dict[str, Any]], weights: Tensor) -> list[nn.Parameter]:
    lengths = [math.prod(entry["shape"]) * (1 + entry["complex"]) for entry in entries]
    parameters = []
    for entry, part in zip(entries, weights.split(lengths), strict=True):
        values = torch.complex(part[::2], part[1::2]) if entry["complex"] else part.clone()
        parameters.append(nn.Parameter(values.reshape(entry["shape"]), entry["requires_grad"]))
    return parameters


def _bare(entry: dict[str, Any]) -> nn.Module:
    """A part with its settings, and as yet no tensors or children."""
    kind = None if entry["settings"] is None else _layer(entry["class"])
    if kind is None:
        return Shell(entry["class"])
    part = kind.__new__(kind)
    nn.Module.__init__(part)
    vars(part).update({name: _decoded(value) for name, value in entry["settings"].items()})
    return part


def _looked_up(places: dict[str, int | None], items: Sequence[Any]) -> dict[str, Any]:
    return {name: None if place is None else items[place] for name, place in places.items()}
