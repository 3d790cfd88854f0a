"""The ways that `auto` has to get near a solution. Each says when its point is worth a polish."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._linear.system import LinearModel, System
from ..._runtime.vectors import inf_norm, positive_or
from .. import formats
from ..formats import Stateful
from . import averse, fischer, interior, start
from .active_set import ActiveSet, Polished, polish
from .directions import Iterate
from .following import follow
from .settings import PHASE


class Trial(NamedTuple):
    """Where a step has led. Masks are (runs, 1)."""

    z: Tensor
    is_ripe: Tensor  # worth a polish
    is_over: Tensor  # the phase has no more to give
    length: Tensor  # of the step
    active: ActiveSet | None = None
    trust_radius: float = math.inf  # for the polish
    steps: int = 1
    broken: Tensor | None = None  # where the steps have led to an undefined cost
    failure: str = ""
    spare: bool = False  # whether a phase on the first system has turned to the spare one


class Phase(Stateful):
    def __init__(self, system: System) -> None:
        self.system = system

    def begin(self, z: Tensor) -> None:
        raise NotImplementedError

    def step(self, working: Tensor, most: int) -> Trial:
        """Move the runs that are `working`, by at most `most` steps."""
        raise NotImplementedError

    def known_value(self) -> Tensor | None:
        """The map at the present point, if the user's functions need not be called for it."""
        return None


class Warm(Phase):
    """No step at all: a start that is near a solution needs only the polish."""

    RECORD = formats.WARM

    def __init__(self, system: System, *, is_trusted: bool = False) -> None:
        super().__init__(system)
        self._z = system.lower
        self._trust_radius = math.inf if is_trusted else PHASE.warm

    def begin(self, z: Tensor) -> None:
        self._z = z

    def step(self, working: Tensor, most: int) -> Trial:
        return Trial(
            self._z,
            working,
            working,
            torch.ones_like(self._z[:, :1]),
            trust_radius=self._trust_radius,
        )


class Following(Warm):
    """For a start that was given: Newton's path from it, however long that is."""

    def __init__(self, system: System, *, is_lost: bool = False) -> None:
        super().__init__(system)
        self._is_lost = is_lost

    def step(self, working: Tensor, most: int) -> Trial:
        system = self.system
        if not (self._is_lost or system.is_iterative):
            stepped = LinearModel(system, self._z) if system.is_affine else system
            self._z = follow(stepped, self._z, working).z
        # At a multiple root, or among many solutions, the polish may do what the path has not.
        return super().step(working, most)


class Patience(Stateful):
    """Notes the runs in which none of some measures has halved for a while."""

    RECORD = formats.PATIENCE

    def __init__(self) -> None:
        self._best: Tensor | float = math.inf
        self._waited: Tensor | int = 0
        self._age = 0

    def is_spent(self, *measures: Tensor) -> Tensor:
        values = torch.cat(measures, -1)
        halved = values < self._best / 2
        self._best = torch.where(halved, values, self._best)
        self._waited = torch.where(halved.any(-1, keepdim=True), 0, self._waited + 1)
        self._age += 1
        is_old = self._age >= PHASE.most_steps
        return (self._waited > PHASE.patience) | is_old | ~inf_norm(values).isfinite()

    def forget(self, runs: Tensor) -> None:
        self._best = torch.where(runs, torch.inf, self._best)


class Interior(Phase):
    """With `on_model`, a matrix and a vector stand in for the code of an affine map."""

    RECORD = formats.INTERIOR

    def __init__(
        self,
        system: System,
        *,
        on_model: bool = False,
        balanced: bool = False,
        retreats: int = PHASE.most_retreats,
    ) -> None:
        super().__init__(system)
        self._most_retreats = retreats
        self._balanced = balanced
        self._on_model = on_model and system.is_affine
        self._stepped = system
        self._first = system.lower
        self._iterate: list[Tensor] = []
        self._patience = Patience()
        # By run: the μ at which the next polish is due, the polishes so far, the short steps in a
        # row, the retreats from the bounds, and the steps for which a polish has been put off.
        self._due = self._tries = self._cramped = self._retreats = self._waited = system.lower

    def begin(self, z: Tensor) -> None:
        self._first = start.first_point(self.system, z)
        self._build_model()
        if self.system.unknowns.of_risk.any():
            self._iterate = list(averse.begin(self._stepped, self._first))
        else:
            self._iterate = list(start.begin(self._stepped, self._first, balanced=self._balanced))
        self._tries = self._cramped = self._retreats = self._waited = torch.zeros_like(z[:, :1])
        self._due = self._tries + torch.inf

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._stepped = self.system

    def _build_model(self) -> None:
        if self._on_model and self._stepped is self.system:
            with self.system.problem.work.uncounted():
                self._stepped = LinearModel(self.system, self._first)

    def known_value(self) -> Tensor | None:
        # The line search has ended there, and the next step begins there.
        with self.system.problem.work.uncounted():
            return self._stepped.value(self._iterate[0])

    def step(self, working: Tensor, most: int) -> Trial:
        self._build_model()
        waiting = working & (self._waited > 0)
        working = working & ~waiting
        progress = interior.step(self._stepped, Iterate(*self._iterate), working)
        retreating = self._retreat_if_cramped(progress, working)

        # The error stops at rounding, while μ goes on to sort out the smallest unknowns.
        measure = positive_or(progress.mu, progress.error)
        is_due = working & self._is_polish_due(progress, measure)
        self._due = torch.where(is_due, measure / PHASE.riper, self._due)
        self._tries = self._tries + is_due
        is_exhausted = working & self._is_exhausted(progress, measure)
        self._patience.forget(retreating)

        # A polish would fail where GMRES has, so such a run goes straight to the next phase.
        has_failed = working & progress.is_inexact
        if has_failed.any():
            self.system.jacobians.check_memory()
        is_over = is_exhausted | has_failed
        is_ripe = ((is_due | is_exhausted) & ~progress.is_inexact) | waiting
        is_ripe = self._after_waiting_for_others(is_ripe, working, is_over)
        return Trial(progress.iterate.z, is_ripe, is_over, progress.length, progress.active)

    def _is_polish_due(self, progress: interior.Progress, measure: Tensor) -> Tensor:
        """Once the error is small, and then whenever `measure` has fallen by a factor."""
        small = PHASE.ripe if self.system.is_float64 else PHASE.ripe_in_float32
        return (progress.error < small) & (measure <= self._due)

    def _is_exhausted(self, progress: interior.Progress, measure: Tensor) -> Tensor:
        is_stuck = self._patience.is_spent(progress.mu, progress.residual) | (progress.length == 0)
        return is_stuck | (self._tries >= PHASE.most_tries) | (measure == 0)

    def _after_waiting_for_others(
        self, is_ripe: Tensor, working: Tensor, is_over: Tensor
    ) -> Tensor:
        """The runs to polish now. A batch shares its polish, so ripe runs wait for the rest."""
        others_go_on = (working & ~is_ripe & ~is_over).any() & ~is_over.any()
        waits = others_go_on & (self._waited.max() < PHASE.most_waited)
        self._waited = (self._waited + 1) * (is_ripe & waits)
        return is_ripe & ~waits

    def _retreat_if_cramped(self, progress: interior.Progress, working: Tensor) -> Tensor:
        """Take over the new iterate, or one further inside. Gives the runs that retreat."""
        self._cramped = (self._cramped + 1) * (progress.room < PHASE.short)
        # Near a solution, short steps are a matter of rounding. A μ that has risen shows one is
        # far.
        is_far = (self._tries == 0) | (progress.mu > PHASE.riper * self._due)
        may_retreat = (self._retreats < self._most_retreats) & is_far
        retreating = working & (self._cramped >= 2) & may_retreat
        iterate = progress.iterate
        if retreating.any():
            iterate = start.further_inside(self._stepped, iterate, retreating)
            self._cramped = self._cramped * ~retreating
            self._retreats = self._retreats + retreating
        self._iterate = list(iterate)
        return retreating


class LeastSquares(Phase):
    RECORD = formats.LEAST_SQUARES

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._fit: list[Tensor] = []
        self._patience = Patience()

    def begin(self, z: Tensor) -> None:
        self._fit = list(fischer.begin(self.system, start.first_point(self.system, z)))

    def step(self, working: Tensor, most: int) -> Trial:
        before = fischer.Fit(*self._fit)
        fit = fischer.step(self.system, before, working)
        self._fit = list(fit)
        moved = inf_norm((fit.z - before.z) / fit.columns)
        is_still = moved <= 10 * self.system.eps * inf_norm(fit.z / fit.columns)
        is_over = self._patience.is_spent(fit.misfit) | is_still
        return Trial(self.system.clamp(fit.z), is_over, is_over, 1 / (1 + fit.damping))


def solve_aside(
    system: System,
    z: Tensor,
    working: Tensor,
    *,
    on_model: bool = False,
    suffices: Callable[[Tensor], bool] = lambda z: False,
) -> Polished:
    """Interior steps and polishes in one go, for the problems that serve a larger one.

    An iterate that no polish improves to rounding is taken as it is, if it `suffices`.
    """
    phase = Interior(system, on_model=on_model)
    phase.begin(z)
    best = Polished.not_yet(z)
    while working.any():
        trial = phase.step(working, 1)
        is_ripe = working & trial.is_ripe
        if is_ripe.any():
            best = best.or_better(polish(system, trial.z, is_ripe, trial.active))
        is_solved = best.residual <= system.rounding
        if (is_ripe & ~is_solved).any() and suffices(trial.z):
            return Polished.not_yet(trial.z)
        working = working & ~trial.is_over & ~is_solved
    return best
