"""How the user wants a run shown in TensorBoard."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from .._methods.base import Method, samples_used
from .._runtime.checks import unknown
from .._runtime.limits import check_nesting
from .._sampled.problem import Problem

_AXES = ("steps", "samples")


@dataclass(frozen=True)
class Display:
    """`hparams` are the user's own columns in HParams."""

    log_by: str
    hparams: dict[str, Any]

    @classmethod
    def checked(cls, log_by: Any, hparams: Any) -> "Display":
        if not isinstance(log_by, str) or log_by not in _AXES:
            raise ValueError(unknown("log_by", log_by, _AXES))
        if not isinstance(hparams, Mapping | None):
            raise TypeError(f"hparams must be a dict of values by name, got {hparams!r}")
        check_nesting(hparams, "hparams")
        return cls(log_by, dict(_columns(hparams or {}, "")))

    def axis(self, problem: Problem) -> str:
        """A solve that draws no samples as it goes would have all its readings in one place."""
        return self.log_by if problem.noisy else "steps"

    def position(self, method: Method) -> int:
        return samples_used(method) if self.axis(method.problem) == "samples" else method.steps


def _columns(values: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """The entries of an inner dict are named OUTER/INNER."""
    for name, value in values.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"the keys of hparams must be names, got {name!r}")
        if isinstance(value, Mapping):
            yield from _columns(value, f"{prefix}{name}/")
        else:
            yield prefix + name, value
