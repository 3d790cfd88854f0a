"""The ways that `auto` has to get near a solution. Each says when its point is worth a polish."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import peak, rounding
from .._linear.system import Linear, System
from . import averse, fischer, interior
from .base import Stateful
from .polish import Held, Polished, polish

# The accuracy at which to polish first, and the gain in μ at which to try again.
_RIPE, _RIPE_IN_FLOAT32, _RIPER = 1e-8, 1e-4, 100
_MOST_TRIES, _MOST_WAITED = 12, 8
# A rung ends after so many steps, or after so many that halve nothing.
_MOST_STEPS, _PATIENCE = 200, 25
# After two steps that the bounds cut to this length, go further inside, at most so many times.
_SHORT, _MOST_RETREATS = 0.1, 5
# A start counts as warm if Newton's step moves no member by more than this share of its size.
_WARM = 0.1


class Trial(NamedTuple):
    """Masks are (runs, 1)."""

    z: Tensor
    ripe: Tensor
    over: Tensor
    length: Tensor  # of the step
    held: Held | None = None
    reach: float = math.inf  # for the polish
    steps: int = 1
    broken: Tensor | None = None  # where the steps have led to an undefined cost
    failure: str = ""


class Rung(Stateful):
    def __init__(self, system: System) -> None:
        self.system = system

    def begin(self, z: Tensor) -> None:
        raise NotImplementedError

    def step(self, working: Tensor, most: int) -> Trial:
        """Move the runs that are `working`, by at most `most` steps."""
        raise NotImplementedError

    def modelled(self) -> Tensor | None:
        """The map at the present point, if the user's functions need not be called for it."""
        return None


class Warm(Rung):
    """No step at all: a start that is near a solution needs only the polish."""

    SAVED = ("z",)

    def __init__(self, system: System, *, trusted: bool = False) -> None:
        super().__init__(system)
        self.z, self._reach = system.lower, math.inf if trusted else _WARM

    def begin(self, z: Tensor) -> None:
        self.z = z

    def step(self, working: Tensor, most: int) -> Trial:
        return Trial(self.z, working, working, torch.ones_like(self.z[:, :1]), reach=self._reach)


class Patience(Stateful):
    """Notes the runs in which none of some measures has halved for a while."""

    SAVED = ("best", "waited", "age")

    def __init__(self) -> None:
        self.best: Tensor | float = math.inf
        self.waited: Tensor | int = 0
        self.age = 0

    def spent(self, *measures: Tensor) -> Tensor:
        values = torch.cat(measures, -1)
        halved = values < 0.5 * self.best
        self.best = torch.where(halved, values, self.best)
        self.waited = torch.where(halved.any(-1, keepdim=True), 0, self.waited + 1)
        self.age += 1
        return (self.waited > _PATIENCE) | (self.age >= _MOST_STEPS) | ~peak(values).isfinite()


class Interior(Rung):
    """With `model`, an affine map is evaluated once, and then stands in for the user's code."""

    SAVED = ("first", "iterate", "due", "tries", "cramped", "retreats", "waited", "patience")

    def __init__(
        self, system: System, *, model: bool = False, retreats: int = _MOST_RETREATS
    ) -> None:
        super().__init__(system)
        self._most_retreats = retreats
        self._modelled, self._model = model and system.is_affine, system
        self.first = self.due = self.tries = self.cramped = self.retreats = self.waited = (
            system.lower
        )
        self.iterate: dict[str, Tensor] = {}
        self.patience = Patience()

    def begin(self, z: Tensor) -> None:
        self.first = interior.first_point(self.system, z)
        self._build()
        begin = averse.begin if self.system.flat.unknowns.of_risk.any() else interior.begin
        self.iterate = begin(self._model, self.first)._asdict()
        self.tries = self.cramped = self.retreats = self.waited = torch.zeros_like(z[:, :1])
        self.due = self.tries + torch.inf

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        with self.system.flat.problem.field.work.uncounted():
            self._build()

    def modelled(self) -> Tensor | None:
        return self._model.value(self.iterate["z"]) if self._model.is_model else None

    def _build(self) -> None:
        self._model = Linear(self.system, self.first) if self._modelled else self.system

    def step(self, working: Tensor, most: int) -> Trial:
        """A polish costs as much for one run as for all, so a ripe run waits for the others."""
        waiting = working & (self.waited > 0)
        working = working & ~waiting
        progress = interior.step(self._model, interior.Iterate(**self.iterate), working)
        self.cramped = (self.cramped + 1) * (progress.room < _SHORT)
        retreat = (
            working
            & (self.cramped >= 2)
            & (self.retreats < self._most_retreats)
            & (self.tries == 0)
        )
        iterate = progress.iterate
        if retreat.any():
            iterate = interior.further_inside(self._model, iterate, retreat)
            self.cramped, self.retreats = self.cramped * ~retreat, self.retreats + retreat
        self.iterate = iterate._asdict()
        # The accuracy stops at rounding, while μ goes on to sort out the smallest unknowns.
        measure = torch.where(progress.mu > 0, progress.mu, progress.accuracy)
        close = progress.accuracy < (_RIPE if self.system.eps < 1e-10 else _RIPE_IN_FLOAT32)
        ripe = working & close & (measure <= self.due)
        self.due, self.tries = torch.where(ripe, measure / _RIPER, self.due), self.tries + ripe
        over = self.patience.spent(progress.mu, progress.residual) | (progress.length == 0)
        self.patience.best = torch.where(retreat, torch.inf, self.patience.best)
        over = working & (over | (self.tries >= _MOST_TRIES) | (measure == 0))
        ripe, over = (
            (ripe | over) & ~progress.inexact | waiting,
            over | (progress.inexact & working),
        )
        waits = (working & ~ripe & ~over).any() & (self.waited.max() < _MOST_WAITED) & ~over.any()
        self.waited, ripe = (self.waited + 1) * (ripe & waits), ripe & ~waits
        held = progress.held() if ripe.any() else None
        return Trial(progress.iterate.z, ripe, over, progress.length, held)


class LeastSquares(Rung):
    SAVED = ("fit", "patience")

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.fit: dict[str, Tensor] = {}
        self.patience = Patience()

    def begin(self, z: Tensor) -> None:
        self.fit = fischer.begin(self.system, interior.first_point(self.system, z))._asdict()

    def step(self, working: Tensor, most: int) -> Trial:
        before = fischer.Fit(**self.fit)
        fit = fischer.step(self.system, before, working)
        self.fit = fit._asdict()
        still = peak((fit.z - before.z) / fit.columns) <= 10 * self.system.eps * peak(
            fit.z / fit.columns
        )
        over = self.patience.spent(fit.misfit) | still
        z = fit.z.clamp(self.system.lower, self.system.upper)
        return Trial(z, over, over, 1 / (1 + fit.damping))


def climb(system: System, z: Tensor, working: Tensor, *, model: bool = False) -> Polished:
    """Interior steps and polishes in one go, for the problems that serve a larger one."""
    rung, best = Interior(system, model=model), Polished(z, torch.full_like(z[:, :1], torch.inf))
    rung.begin(z)
    while working.any():
        trial = rung.step(working, 1)
        if (ripe := working & trial.ripe).any():
            best = best.or_better(polish(system, trial.z, ripe, trial.held))
        working = working & ~trial.over & ~(best.unmet <= rounding(system))
    return best
