"""A result's modules in its stored form. Their weights are in `x`, and are not stored again."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._model.game import Game
from .._model.modules import trained, weights_of
from . import blueprints
from .modules import listed, trained_modules
from .presenting import Axes

_LACKS_BUFFERS = (
    "The file has no buffers of player {name!r}, such as the statistics of batch norm, so its "
    "module has those of the game. The run's checkpoint has them: resume it with the same budget."
)


def encode(modules: Mapping[str, Any], x: Mapping[str, Any]) -> dict[str, Any]:
    """By player, one blueprint, and the tensors of each copy, nested as the copies are."""
    return {name: _encoded(copies, x[name]) for name, copies in modules.items()}


def _encoded(copies: Any, x: Tensor) -> dict[str, Any]:
    modules = listed(copies)
    rows = iter(x.detach().reshape(len(modules), -1))

    def tensors(module: nn.Module) -> dict[str, Any]:
        weights = weights_of(module)[0].cpu()
        row = next(rows).cpu()
        # The user may have trained a module further.
        is_in_x = weights.dtype == row.dtype and torch.equal(weights, row)
        return {
            "weights": None if is_in_x else _record(weights),
            "buffers": [_record(buffer) for buffer in blueprints.dense_buffers(module)],
        }

    return {**blueprints.describe(modules[0]), "copies": _each(tensors, copies)}


def _each(function: Callable[[Any], Any], copies: Any) -> Any:
    if isinstance(copies, list | tuple):
        return [_each(function, part) for part in copies]
    return function(copies)


def _record(tensor: Tensor) -> dict[str, Any]:
    tensor = tensor.detach()
    values = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    dtype = str(tensor.dtype).removeprefix("torch.")
    return {"dtype": dtype, "shape": list(tensor.shape), "values": values.flatten()}


def decode(
    stored: Mapping[str, Any], x: Mapping[str, Any], tensor: Callable[[Any, torch.dtype], Tensor]
) -> dict[str, Any]:
    """`tensor` reads the stored values of one."""

    def restored(record: dict[str, Any]) -> Tensor:
        dtype = vars(torch)[record["dtype"]]
        values = tensor(record["values"], dtype.to_real())
        values = torch.view_as_complex(values.view(-1, 2)) if dtype.is_complex else values
        return values.reshape(record["shape"])

    def copies_of(name: str) -> Any:
        copies = stored[name]["copies"]
        rows = iter(x[name].reshape(len(listed(copies)), -1))

        def module(own: dict[str, Any]) -> nn.Module:
            row = next(rows)
            weights = row if own["weights"] is None else restored(own["weights"])
            return blueprints.build(stored[name], weights, [*map(restored, own["buffers"])])

        return _each(module, copies)

    return {name: copies_of(name) for name in stored}


def of_game(
    game: Any, saved: Mapping[str, Any], x: Mapping[str, Any], axes: Axes
) -> tuple[dict[str, Any], list[str]]:
    """Copies of the game's own modules with the saved tensors, and warnings about them."""
    if not isinstance(game, Game):
        raise TypeError(f"game must be the Game that was solved, got {game!r}")
    if game.players.keys() != x.keys():
        raise ValueError(f"the result has the players {[*x]}, and the game has {[*game.players]}")
    templates = {name: p._module for name, p in game.players.items() if p._module is not None}
    modules = dict(saved)
    warnings = []
    for name, template in templates.items():
        if name in saved:
            modules[name] = _each(partial(_as_module_of, name, template), saved[name])
            continue
        # A file of an earlier version has only the weights.
        player = game.players[name]
        wanted = axes.total * player._full_shape.numel()
        if not isinstance(x[name], Tensor) or x[name].numel() != wanted:
            raise ValueError(f"the saved decision of player {name!r} does not fit its module")
        made, failures = trained_modules({name: player}, x, [], axes)
        modules |= made
        warnings += failures
        if blueprints.dense_buffers(template):
            warnings.append(_LACKS_BUFFERS.format(name=name))
    return modules, warnings


def _as_module_of(player: str, template: nn.Module, saved: nn.Module) -> nn.Module:
    ours = _shapes(template)
    theirs = _shapes(saved)
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name):
            raise ValueError(
                f"the module of player {player!r} is not the one that was saved: {name!r} is "
                f"{ours.get(name, 'missing')} in the game, and {theirs.get(name, 'missing')} in "
                "the result"
            )
    if [*ours] != [*theirs]:
        raise ValueError(f"the module of player {player!r} was saved with another order of layers")
    return trained(template, weights_of(saved)[0], dict(saved.named_buffers()))


def _shapes(module: nn.Module) -> dict[str, tuple[int, ...]]:
    tensors = (*module.named_parameters(), *module.named_buffers())
    return {name: tuple(tensor.shape) for name, tensor in tensors if tensor.layout == torch.strided}
