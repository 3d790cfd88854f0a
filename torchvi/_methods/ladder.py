"""`auto`'s core: interior-point steps, then the fallbacks in turn, until the judge is content."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._linear.gauge import peak, rounding
from .._linear.system import SMALL, System
from .._problem.diagnosis import unbounded
from .._problem.flat import Average
from .._runtime import memory
from .base import Flaw, Judge, Judgement, Stateful
from .first_order import FirstOrder
from .polish import Polished, polish
from .rungs import Interior, LeastSquares, Rung, Trial, Warm

# Least squares needs a dense matrix, and so takes at most this many unknowns.
_MOST_FOR_SQUARES = 600
# Other starts lie at these multiples of a member's size. A large game gets only the first.
_SCATTER = (1.0, 10.0, 0.1, 1.0, 100.0, 0.01)
# Under this error a solution has been found, even if rounding keeps it from passing.
_PINNED = 0.1
# A decision that has outgrown its start, or 1, by this factor is running away.
_RUNAWAY = 1e8


class Kind(Enum):
    WARM = auto()
    MODEL = auto()  # interior steps, on the linear model if the map seems affine
    INTERIOR = auto()
    SQUARES = auto()
    FIRST_ORDER = auto()
    ESCAPE = auto()  # first-order steps, only from where a flaw has pointed


class Entry(NamedTuple):
    kind: Kind
    spare: bool = False
    scatter: float = 0.0
    if_small: bool = False  # whether a large game skips it


_MAIN = (Entry(Kind.WARM), Entry(Kind.MODEL), Entry(Kind.INTERIOR, spare=True))
# A checkpoint holds an index into this.
ENTRIES = (
    *_MAIN,
    Entry(Kind.FIRST_ORDER),
    Entry(Kind.SQUARES),
    Entry(Kind.SQUARES, spare=True),
    *(
        Entry(kind, index % 2 == 1, scatter, if_small=index > 0)
        for index, scatter in enumerate(_SCATTER)
        for kind in (Kind.INTERIOR, Kind.SQUARES, Kind.ESCAPE)
    ),
)
# Says how good a polished point is, for the runs of a mask.
Appraise = Callable[[System, bool, Polished, Tensor], Judgement]


class Ladder(Stateful):
    """All runs are on one rung, which ends when each is solved or has used it up.

    `x` is each run's best point so far, and `unknowns` go with it. Masks are (runs, 1).
    """

    SAVED = (
        *("index", "last", "spare", "trusted", "origin", "x", "shown", "length", "unknowns"),
        *("error", "residual", "solved", "ended", "spent", "escape", "grown", "by_spare"),
        *("futile", "broken", "failure", "infeasible"),
    )

    def __init__(self, judge: Judge, appraise: Appraise) -> None:
        self._judge, self._appraise, self._problem = judge, appraise, judge.systems.problem
        self.average: Average | None = None
        self.spare = self.infeasible = False
        self.failure = ""
        self.restart(self._problem.start)

    def restart(
        self, x: Tensor, z: Tensor | None = None, *, trusted: bool = False, short: bool = False
    ) -> None:
        """Begin at `x`, whose unknowns are `z`. A `trusted` start is polished however far it is."""
        self.index, self.last = 0, len(_MAIN if short else ENTRIES)
        self.origin = self.x = self.shown = x
        self.unknowns: dict[bool, Tensor] = {} if z is None else {self.spare: z}
        self.error = self.residual = torch.full_like(x[:, :1], torch.inf)
        self.length, self.futile = torch.ones_like(self.error), torch.zeros_like(self.error)
        self.solved = self.ended = self.spent = self.by_spare = self.broken = self.error < 0
        self.escape, self.grown = torch.full_like(x, torch.nan), torch.zeros_like(x)
        self.trusted = trusted
        self.shown_value: Tensor | None = None  # the map there, if the last step has left it
        self._rung: Rung | None = None

    @property
    def over(self) -> bool:
        return bool(self.ended.all())

    def system(self, spare: bool) -> System:
        system = self._judge.systems.lifted(spare)
        return system if self.average is None else system.over(self.average)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "rung": self._rung and self._rung.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._rung = None if state["rung"] is None else self._make()
        if self._rung is not None:
            self._rung.load_state_dict(state["rung"])

    def advance(self, most: int) -> int:
        """Take one step, or one round of at most `most` first-order ones. Gives their number."""
        if self.over:
            return 0
        if self._rung is None:
            self._rung = self._make()
            self._rung.begin(self._start(self._rung.system))
        system, working = self._rung.system, ~self.ended & ~self.spent
        system.forget()
        memory.release(self.x.numel())
        trial = self._rung.step(working, most)
        self.length = torch.where(working, trial.length.to(self.x), self.length)
        if (working & trial.ripe).any():
            self._finish(system, trial, working & trial.ripe)
        self.shown, self.shown_value = self.x, None
        if ENTRIES[self.index].kind is Kind.MODEL:
            moving = working & ~self.ended & ~trial.over & self.error.isinf()
            self.shown = torch.where(moving, system.flat.point(trial.z, off_bounds=True), self.x)
            if (
                system.flat.size == self.x.shape[-1]
                and not system.flat.unknowns.opaque
                and moving.all()
            ):
                self.shown_value = self._rung.modelled()
        self.spent = self.spent | (working & trial.over) | (self.futile >= 2)
        if (self.ended | self.spent).all():
            self._next_rung()
        return trial.steps

    @property
    def _lifts_spare(self) -> bool:
        return self.spare or (ENTRIES[self.index].spare and self._judge.systems.has_spare)

    def _make(self) -> Rung:
        kind, system = ENTRIES[self.index].kind, self.system(self._lifts_spare)
        if kind is Kind.WARM:
            return Warm(system, trusted=self.trusted)
        if kind is Kind.MODEL and self._problem.is_averse:
            # Going further inside upsets the risk measures' weights, so the first try does not.
            return Interior(system, model=True, retreats=0)
        if kind in (Kind.MODEL, Kind.INTERIOR):
            return Interior(system, model=kind is Kind.MODEL)
        return LeastSquares(system) if kind is Kind.SQUARES else FirstOrder(system)

    def _start(self, system: System) -> Tensor:
        problem, entry, x = self._problem, ENTRIES[self.index], self.origin
        if entry.kind is Kind.WARM and self.spare in self.unknowns:
            return self.unknowns[self.spare]
        if entry.scatter:
            size = problem.space.members.peak(x)
            size = torch.minimum(torch.where(size > 0, size, 1.0), problem.space.diameters)
            centre, spread = min(entry.scatter, 1) * x, entry.scatter * size
            x = problem.space.project(centre + spread * problem.probe(1, "start", self.index)[0])
        elif entry.kind is Kind.SQUARES and not entry.spare:
            x = self.x
        x = torch.where(self.escape.isnan(), x, self.escape)
        self.escape = torch.full_like(x, torch.nan)
        return system.flat.embed(x)

    def _finish(self, system: System, trial: Trial, ripe: Tensor) -> None:
        """Polish the trial, and have it appraised if that has worked."""
        found = polish(
            system, trial.z, ripe, trial.held, reach=trial.reach, roughly=self._problem.noisy
        )
        close = ripe & (found.unmet <= rounding(system) ** 0.5)
        z, error = torch.where(close, found.z, trial.z), torch.full_like(self.error, torch.inf)
        passed = stays = torch.zeros_like(ripe)
        if close.any():
            memory.release(z.numel())
            verdict = self._appraise(system, self._lifts_spare, found, close)
            flawed, passed = close & (verdict.flaw != Flaw.NONE), close & verdict.passed
            error = torch.where(close & ~flawed, verdict.error.to(error), error)
            self.escape = torch.where(flawed, verdict.escape, self.escape)
            if ENTRIES[self.index].kind is Kind.WARM:
                # Whoever starts on a saddle has asked about that point.
                still = peak(system.flat.point(z) - self.origin) == 0
                stays = flawed & (verdict.flaw == Flaw.SADDLE) & still
        # A solution that twice proves no better conditioned will not be so after more steps.
        self.futile = self.futile + (error.isfinite() & (error > self.error / 2))
        self._keep_best(system, z, error, ripe, passed)
        self.solved, self.ended = self.solved | passed, self.ended | passed | stays
        if not ENTRIES[self.index].scatter:
            self._note_trouble(system, trial, ripe & ~passed)

    def _keep_best(
        self, system: System, z: Tensor, error: Tensor, runs: Tensor, passed: Tensor
    ) -> None:
        """By the error where there is one, and else by the residual."""
        x, spare = system.flat.defined_point(z), self._lifts_spare
        residual = peak(z - (z - system.value(z)).clamp(system.lower, system.upper)).to(error)
        lower = self.error.isinf() & (residual < self.residual) & ~self._has_run_away(x)
        better = runs & (passed | (error < self.error) | lower) & peak(x).isfinite()
        self.x = torch.where(better, x, self.x)
        self.error = torch.where(better, error, self.error)
        self.residual = torch.where(better, residual, self.residual)
        self.by_spare = torch.where(better, spare, self.by_spare)
        kept = torch.where(better, z, self.unknowns.get(spare, z))
        self.unknowns = {**self.unknowns, spare: kept}

    def _note_trouble(self, system: System, trial: Trial, runs: Tensor) -> None:
        """Remember what would explain a failure of all the rungs."""
        x = trial.z[:, : self.x.shape[-1]].to(self.x)
        if (far := runs & self._has_run_away(x) & (peak(x) > peak(self.grown))).any():
            # Far from a solution, a monotone map pushes back.
            pushes = system.value(trial.z) * trial.z * system.flat.unknowns.is_decision
            self.grown = torch.where(far & (pushes.sum(-1, keepdim=True) < 0), x, self.grown)
        if trial.broken is not None and (broken := runs & trial.broken & ~far).any():
            self.broken, self.failure = self.broken | broken, trial.failure

    def _has_run_away(self, x: Tensor) -> Tensor:
        cut = self._problem.layout.decisions
        return peak(x[:, :cut]) > _RUNAWAY * peak(self._problem.start[:, :cut]).clamp(min=1)

    def _applies(self, entry: Entry) -> bool:
        systems = self._judge.systems
        system, spare = systems.lifted(self.spare), not self.spare and systems.has_spare
        if entry.kind in (Kind.FIRST_ORDER, Kind.ESCAPE) and self._problem.is_averse:
            return False
        if entry.kind is Kind.ESCAPE:
            return bool((~self.escape[:, :1].isnan() & ~self.ended).any())
        if entry.kind is Kind.SQUARES and system.flat.size > _MOST_FOR_SQUARES:
            return False
        if entry.scatter:
            # On an affine map, interior steps soon forget where they began.
            if entry.kind is Kind.INTERIOR and system.is_affine:
                return False
            return system.flat.size <= SMALL or not entry.if_small
        return (
            entry.kind is not Kind.INTERIOR or spare or system.is_affine or self._problem.is_averse
        )

    def _next_rung(self) -> None:
        self._rung, self.spent, self.futile = None, torch.zeros_like(self.spent), 0 * self.futile
        if self.over:
            return
        if ENTRIES[self.index].kind is Kind.MODEL:
            self._seek_contradictions()
        self.index += 1
        while self.index < self.last and not self._applies(ENTRIES[self.index]):
            self.index += 1
        if self.index >= len(_MAIN):
            self.ended = self.ended | (self.error < _PINNED)
        if self.index >= self.last or self.infeasible:
            self.ended = torch.ones_like(self.ended)

    def _seek_contradictions(self) -> None:
        if self._problem.has_own_rows:
            runs = torch.arange(len(self.ended), device=self.ended.device)[:, None]
            for run in runs[self.error.isinf() & ~self.ended].tolist():
                if reason := self._judge.contradiction(run):
                    self.failure, here = reason, runs == run
                    self.broken, self.ended = self.broken | here, self.ended | here
        elif not self.error.isfinite().any():
            self.failure = self._judge.contradiction()
            self.infeasible = bool(self.failure)

    def lost(self) -> tuple[Tensor, str]:
        """The runs that have ended where there seems to be no solution, and why."""
        if self.infeasible:
            return torch.ones_like(self.ended), self.failure
        hopeless = self.ended & self.error.isinf()
        gone, broken = hopeless & self._has_run_away(self.grown), hopeless & self.broken
        if not gone.any():
            return broken, self.failure if broken.any() else ""
        sizes = self.grown[int(gone.int().argmax()), : self._problem.layout.decisions].abs()
        return gone | broken, unbounded(self._problem, int(sizes.argmax()), float(sizes.max()))
