"""The methods that the user enters in a study, and their names."""

import pickle
import re
from collections.abc import Mapping
from typing import Any

from .._methods import choose
from .._methods.settings import Settings

# What a study, or a later one in the same logdir, keeps in its folder.
_RESERVED = re.compile(r"|run-\d+|table\.csv|(errors|flows|smoothing)\.png")


def checked(methods: Any, constants: Settings) -> dict[str, Any]:
    """By name. A mistake shows now, and not after the other methods have run."""
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        methods = {name: name for name in methods}
    if not isinstance(methods, Mapping):
        raise TypeError(
            "methods must be a dict of methods by name, such as {'adam': torch.optim.Adam}, or a "
            f"list of solve's own names; got {methods!r}"
        )
    if not methods:
        raise ValueError("methods must name at least one; leave it out for the paper's")
    folders: dict[str, str] = {}
    used: set[str] = set()
    for name, method in methods.items():
        if not isinstance(name, str):
            raise TypeError(f"the keys of methods must be names, got {name!r}")
        folder = folder_name(name).lower()
        if _RESERVED.fullmatch(folder) or not name.isprintable():
            raise ValueError(f"{name!r} cannot name the folder of a method; choose another name")
        if folders.setdefault(folder, name) != name:
            raise ValueError(f"the methods {folders[folder]!r} and {name!r} would share a folder")
        used |= constants_for(method, constants).keys()
    for name in constants.given().keys() - used:
        raise ValueError(f"{name}= is a constant of DASA, and none of the methods takes it")
    return dict(methods)


def folder_name(name: str) -> str:
    """Without what some file system refuses, or reads as a path."""
    return re.sub(r'[/\\:*?"<>|]', "_", name).strip(". ")


def name_of(method: Any) -> str | None:
    """Which of `solve`'s named methods it is, if any."""
    normal = choose.normalize(method, Settings())[0]
    return normal if isinstance(normal, str) else None


def constants_for(method: Any, constants: Settings) -> dict[str, Any]:
    """Those of a study's constants that this method takes."""
    accepted = choose.ACCEPTS.get(name_of(method) or "", ())
    return {name: value for name, value in constants.given().items() if name in accepted}


def can_be_sent(methods: Mapping[str, Any] | None) -> bool:
    """To another process, which a lambda cannot."""
    try:
        pickle.dumps(methods)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
