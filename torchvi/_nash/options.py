"""The options of a solve, checked once for all the calls of a `Solver`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor

from .._methods import choose
from .._methods.base import Budget
from .._methods.settings import Settings
from .._model.game import Game
from .._monitors.display import Display
from .._noise.smoothing import Smoothing
from .._runtime.checks import count, number, unknown
from .._runtime.constant import exact
from .._runtime.team import SPLITS, Team
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .._solve.callback import Callback
from .._solve.metrics import Metrics
from .._solve.result import Result
from .preparing import is_by_values

Point = Mapping[str, Any] | Result | str | PathLike[str]

# Under a shorter limit in seconds, compiling would take too much of it.
_LEAST_TO_COMPILE = 120


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `solve`, by their names there. Its budget and its methods' constants are grouped."""

    method: choose.Choice
    settings: Settings
    budget: Budget
    display: Display
    runs: int | None = None
    seed: int = 0
    smoothing: Smoothing | None = None
    gradient: str = "autograd"
    device: Any = None
    dtype: Any = None
    compile: Any = "auto"
    differentiable: bool = False
    logdir: str | PathLike[str] | None = None
    resume: bool = False
    checkpoint_every: float = 10.0
    log_every: int | None = None
    reference: Point | None = None
    metrics: Any = None
    callback: Any = None
    progress: bool = False
    split: str | None = None

    @classmethod
    def checked(cls, game: Game, method: Any, given: Mapping[str, Any]) -> "Options":
        of_budget = [each.name for each in fields(Budget)]
        of_settings = [each.name for each in fields(Settings)]
        own = [each.name for each in fields(cls)][4:]
        known = [*own, *of_budget, *of_settings, "log_by", "hparams"]
        for name in given.keys() - set(known):
            raise TypeError(unknown("option", name, known))
        check_kinds(game, given.get("smoothing"), given.get("compile", "auto"))
        method, settings = choose.normalize(method, Settings(*map(given.get, of_settings)))
        options = cls(
            method=method,
            settings=settings,
            budget=Budget.checked(*map(given.get, of_budget)),
            display=Display.checked(given.get("log_by", "steps"), given.get("hparams")),
            **{name: given[name] for name in own if name in given},
        )
        return options._with_checked_values(game)

    def _with_checked_values(self, game: Game) -> "Options":
        is_by_values(game, self.gradient)
        Metrics(self.metrics)
        Callback(self.callback)
        if self.resume and self.logdir is None:
            raise ValueError("resume needs the logdir of the run to go on with")
        is_brief = (self.budget.seconds or math.inf) < _LEAST_TO_COMPILE
        return replace(
            self,
            runs=None if self.runs is None else count("runs", self.runs),
            seed=count("seed", self.seed, least=0),
            log_every=None if self.log_every is None else count("log_every", self.log_every),
            checkpoint_every=number("checkpoint_every", self.checkpoint_every, zero=True),
            compile=False if self.compile == "auto" and is_brief else self.compile,
        )

    @property
    def may_use_newton(self) -> bool:
        return self.method == "auto" and self.settings.lr is None

    @property
    def is_observed(self) -> bool:
        """Whether anything takes readings of the steps."""
        observers = (self.logdir, self.reference, self.metrics, self.callback, self.runs)
        return self.progress or any(each is not None for each in observers)

    def team(self, like: Tensor, runs: int) -> Team:
        if self.split is None:
            return Team()
        if self.split not in SPLITS:
            raise ValueError(unknown("split", self.split, SPLITS))
        from .._runtime.distributed import join

        return join(self.split, like.device, runs)

    def fixed(self, problem: Problem) -> dict[str, Any]:
        """What a resumed run may not change."""

        def plain(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: plain(part) for name, part in value.items()}
            return value if value is None or isinstance(value, bool) else exact(value).tolist()

        smoothing = None if problem.chooses_radius else problem.sampler.smoothing
        return {
            "method": choose.describe(self.method),
            "leaders": list(problem.game.leaders) or None,
            "seed": self.seed,
            "runs": problem.all_runs,
            "batch": self.budget.batch,
            "dtype": str(problem.like.dtype).removeprefix("torch."),
            "device": problem.like.device.type,
            "smoothing": smoothing and f"{type(smoothing).__name__}({plain(smoothing.radius)})",
            "gradient": "values" if problem.by_values else None,
            "scenarios": problem.tree and (problem.scenarios if problem.tree.is_drawn else "all"),
            "split": problem.team.split,
            "processes": problem.team.size,
            **{name: plain(value) for name, value in vars(self.settings).items()},
        }


def check_kinds(game: Any, smoothing: Any, compile: Any) -> None:
    if not isinstance(game, Game):
        hint = "; call the function to get one" if callable(game) else ""
        raise TypeError(f"a Game is needed, got {game!r}{hint}")
    if smoothing is not None and not isinstance(smoothing, Smoothing):
        raise TypeError(f"smoothing must be MSR(radius) or MCR(radius), got {smoothing!r}")
    if not isinstance(compile, bool) and compile != "auto":
        raise ValueError(f"compile must be True, False or 'auto', got {compile!r}")


def as_begun(request: Request, logdir: str | PathLike[str]) -> Request:
    """A run goes on summing its scenarios, or sampling them, as it began."""
    from .._monitors.checkpoint import options_in
    from .._monitors.folder import CHECKPOINT

    team = request.team
    options = team.collect(options_in(Path(logdir, CHECKPOINT)) if team.rank == 0 else None)[0]
    if options is None:
        return request
    if (scenarios := options.get("scenarios")) is None:
        return replace(request, may_sum=False)
    return replace(request, samples=None if scenarios == "all" else request.samples or scenarios)


def check_agreement(request: Request, options: Options, others: dict[str, Any]) -> None:
    """Ranks that differ would meet at different places, and hang."""
    smoothing = request.smoothing
    asked = {
        "method": request.method,
        **options.budget.stored(),
        **vars(options.settings),
        "seed": request.seed,
        "split": request.team.split,
        "seconds": options.budget.seconds is not None,
        "smoothing": smoothing and (type(smoothing).__name__, smoothing.radius),
        "gradient": options.gradient,
        "resume": options.resume,
        "log_every": options.log_every,
        "logdir": options.logdir is not None,
        **others,
    }
    first, *rest = request.team.collect({name: repr(value) for name, value in asked.items()})
    for rank, other in enumerate(rest, 1):
        for name in (name for name in first if first[name] != other[name]):
            raise ValueError(
                f"all ranks must call solve alike, but {name} is {first[name]} on rank 0 and "
                f"{other[name]} on rank {rank}"
            )
