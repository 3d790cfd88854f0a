"""The `x` that the user's functions get. It explains a name that it does not have."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._runtime.checks import unknown


class NoSuchName(KeyError):
    pass


class NoPrices(AttributeError):
    """A function has read `x.duals` in a game that was not prepared for it; see `prices`."""


class Decisions(dict[str, Any]):
    """By player. `duals` has the prices of the game's constraints, for those who may read them."""

    _duals: Mapping[str, Tensor] | None = None

    def __missing__(self, name: str) -> Any:
        raise NoSuchName(unknown("player", name, self))

    @property
    def duals(self) -> Mapping[str, Tensor]:
        if self._duals is None:
            raise NoPrices(
                "x.duals has the prices of the game's constraints=, for the costs and the "
                "constraints of players within a solve. This function has none to read"
            )
        return self._duals

    def with_duals(self, duals: Mapping[str, Tensor]) -> "Decisions":
        priced = Decisions(self)
        priced._duals = duals
        return priced


class Variables(dict[str, Tensor]):
    def __missing__(self, name: str) -> Tensor:
        raise NoSuchName(unknown("variable", name, self))
