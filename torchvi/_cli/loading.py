"""From the GAME argument to a game."""

import inspect
import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from .._model.audit import GameError
from .._model.game import Game
from .._runtime.checks import unknown


def _run_file(path: Path) -> ModuleType:
    # As `python FILE` does, so that the file can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    module = sys.modules["__torchvi_game__"] = ModuleType("__torchvi_game__")
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def _module(name: str) -> ModuleType:
    bundled = import_module("torchvi.problems").__all__
    if name.replace("-", "_") in bundled:
        return import_module(f"torchvi.problems.{name.replace('-', '_')}")
    if Path(name).is_file():
        return _run_file(Path(name))
    if name.endswith(".py") or Path(name).name != name:
        raise ValueError(f"there is no file {name}")
    raise ValueError(unknown("bundled game", name, bundled))


def load(name: str, arguments: Mapping[str, Any]) -> tuple[Game, dict[str, Any]]:
    """The game, and the arguments of `solve` that its module suggests."""
    module = _module(name)
    options = getattr(module, "SOLVE_OPTIONS", {})
    if not isinstance(options, Mapping):
        raise ValueError(f"SOLVE_OPTIONS in {name} must be a dict of the arguments of solve")
    return _game(name, getattr(module, "game", None), arguments), dict(options)


def _game(name: str, source: Any, arguments: Mapping[str, Any]) -> Game:
    if isinstance(source, Game):
        if arguments:
            raise ValueError(f"--set needs `game` in {name} to be a function with arguments")
        return source
    if not callable(source):
        raise ValueError(f"{name} must define `game`: a Game, or a function that returns one")
    signature = inspect.signature(source)
    if all(p.kind is not p.VAR_KEYWORD for p in signature.parameters.values()):
        for key in arguments.keys() - signature.parameters.keys():
            raise ValueError(f"in --set, {unknown('argument', key, signature.parameters)}")
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise GameError(f"game() is {error}; give it with --set KEY=VALUE", source) from None
    game = source(**arguments)
    if not isinstance(game, Game):
        raise GameError(f"game() must return a Game, got {game!r}", source)
    return game
