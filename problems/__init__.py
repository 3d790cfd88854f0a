"""Bundled games, one in each module. Each has `game(...)` and uses the public interface alone."""

from importlib import import_module as _import_module

__all__ = [
    "auction",
    "bandwidth",
    "capacity_market",
    "carbon_tax",
    "cournot",
    "crossing",
    "digits",
    "duopoly",
    "gan",
    "minmax",
    "oligopoly",
    "piecewise",
    "river_basin",
    "routing",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _import_module(f"{__name__}.{name}")
