"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import Any

from torch import Tensor

from .._model.game import Game
from .._runtime.files import write_atomically
from .._runtime.limits import short_of_memory
from . import printing, saved_modules, storage, tidy
from .presenting import Axes


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """An answer with its evidence. Axes come in the order runs, cases, scenarios, members, shape.

    `status` is "converged", "budget", "stalled" or "diverged", and `message` explains it.
    `optimality` is "global" if every player's problem was proved convex, and else "local". With
    several runs, `status`, `residual` and `error` are those of the worst. `modules` has a trained
    copy of each module that was a player's start, in lists over any runs and members. With
    `runs`, `history["runs/NAME"]` has each run's own value at each reading. `bound_duals` is
    nested as `x`, and has the multiplier, never negative, of the bound that each decision is on.
    """

    x: dict[str, Any]
    stderr: dict[str, Any]
    costs: dict[str, Tensor]
    prices: Tensor | None
    prices_stderr: Tensor | None
    residual: float
    error: float
    status: str
    message: str
    warnings: list[str]
    steps: int
    samples: int
    evaluations: int
    method: str
    constants: dict[str, Any]
    history: dict[str, list[Any]]
    runs: int | None
    run_status: list[Any]
    degrees_of_freedom: int
    compiled: bool
    optimality: str = "local"
    logdir: str | None = None
    duals: dict[str, Tensor] = field(default_factory=dict)
    violation: dict[str, Tensor] = field(default_factory=dict)
    scenarios: Any = None
    scenario_labels: list[str] | None = None
    cases: int | None = None
    axes: dict[str, Any] = field(default_factory=dict)
    owners: dict[str, str | None] = field(default_factory=dict)
    modules: dict[str, Any] = field(default_factory=dict)
    bound_duals: dict[str, Any] = field(default_factory=dict)

    def interval(self, level: float = 0.95) -> dict[str, Any]:
        """The lower and upper ends of a confidence interval for each coordinate, by player."""
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}")
        width = float(stdtrit(max(self.degrees_of_freedom, 1), (1 + level) / 2))

        def ends(x: Any, stderr: Any) -> Any:
            if isinstance(x, Mapping):
                return {name: ends(x[name], stderr[name]) for name in x}
            return x.detach() - width * stderr, x.detach() + width * stderr

        return dict(ends(self.x, self.stderr))

    def to_json(self) -> str:
        """The whole result as strict JSON, with its format version."""
        return storage.encode(self._stored())

    def _stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STORED}

    def to_frame(self, *, bound_duals: bool = False) -> Any:
        """Decisions, standard errors, duals and costs as a pandas data frame, one value a row.

        With `bound_duals`, it has those too.
        """
        return tidy.to_frame(self, bound_duals)

    def to_csv(self, path: str | PathLike[str] | None = None, *, bound_duals: bool = False) -> str:
        """The same table as CSV, which is also written to `path`. It needs no pandas."""
        text = tidy.to_csv(self, bound_duals)
        if path is not None:
            # Without the mark, Excel misreads names that are not ASCII.
            write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
        return text

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_json()` to a file, atomically.

        A network's weights, and other large tensors, go to a binary file beside it, whose name
        begins with this one's.
        """
        storage.write(path, self._stored())

    @classmethod
    def load(cls, path: str | PathLike[str], *, game: Game | None = None) -> "Result":
        """Read a saved result, or the result.json of a run folder. Tensors are on the CPU.

        No stored code is run. So of `modules`, those that are made of torch.nn's own layers can
        be called, and others have only their `state_dict()`. With the `game` that was solved,
        all are copies of its modules.
        """
        with short_of_memory(f"reading {path}"):
            result = cls(**storage.read(path, _STORED))
            if game is not None:
                axes = Axes(result.runs, result.cases)
                result.modules, notes = saved_modules.of_game(game, result.modules, result.x, axes)
                result.warnings += [note for note in notes if note not in result.warnings]
        return result

    def __repr__(self) -> str:
        return printing.table(self)


_STORED = [each.name for each in fields(Result)]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a solve. `result` is the answer so far."""

    def __init__(self, result: Result, signal: int = 2) -> None:
        super().__init__(f"\n{result}")
        self.result = result
        self.signal = signal


def as_point(value: Any, label: str) -> Mapping[str, Any]:
    """Decisions by name, from a dict, a result or a result's path."""
    if isinstance(value, str | PathLike):
        value = Result.load(value)
    if isinstance(value, Result):
        return value.x
    if isinstance(value, Tensor):
        return {"x": value}
    if not isinstance(value, Mapping):
        raise TypeError(f"{label} must be a dict by player, a Result or its path, got {value!r}")
    return value
