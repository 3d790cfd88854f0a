"""The arguments of `solve` that belong to one method or another."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any


@dataclass(frozen=True)
class Settings:
    """The paper's constants and the learning rate, as far as the caller gave them."""

    theta: float | None = None
    eta: float | None = None
    lipschitz: float | None = None
    nu: float | None = None
    diameter: float | None = None
    c: float | None = None
    r: float | Mapping[str, Any] | None = None
    bounds: Any = None
    relaxed: bool | None = None
    lr: float | Mapping[str, float] | None = None

    def given(self) -> dict[str, Any]:
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not None}

    def resumed(self, constants: Mapping[str, Any]) -> "Settings":
        """A resumed run keeps the constants that it estimated, whatever its new budget."""
        if "eta" not in constants:
            return self
        kept = {name: constants[name] for name in ("eta", "lipschitz", "nu", "diameter", "c")}
        return replace(self, relaxed=True, **kept)
