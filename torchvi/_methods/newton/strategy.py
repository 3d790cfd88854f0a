"""`auto`'s strategy: a warm start, interior steps, and then the fallbacks in turn.

Each phase brings the point near a solution, a polish takes it the rest of the way, and the judge
says whether it will do. All runs are in one phase, which ends when each is solved or has used it
up.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._linear.system import KKTSystem, System
from ..._mcp.mcp import Data
from ..._responses.players import unproved_players
from ..._responses.walls import Walls, within
from ..._runtime.vectors import positive_or, repeated
from .. import formats
from ..base import Dynamics, Flaw, Guess, Judge, Judgement, Start
from ..formats import Stateful
from .active_set import polish
from .first_order import FirstOrder
from .following import has_left
from .incumbent import Incumbent, Trouble
from .nearby import unknowns_of_start
from .phases import Following, Interior, LeastSquares, Phase, Trial, Warm
from .play import Play, can_play, has_bent_constraints
from .responding import Refutations, Responding
from .settings import LEAST_SQUARES, STRATEGY


class Kind(Enum):
    WARM = auto()
    PLAY = auto()
    MAIN = auto()  # interior steps, on the linear model if the map is affine
    INTERIOR = auto()
    SQUARES = auto()
    FIRST_ORDER = auto()
    RESPONSES = auto()
    ESCAPE = auto()  # the same, but only from a better move that the judge has found


class Attempt(NamedTuple):
    kind: Kind
    spare: bool = False  # whether it works on the spare system
    scatter: float = 0.0  # how far its start is from the given one, in sizes of a member
    if_small: bool = False  # whether a large game skips it
    is_early: bool = False  # whether it goes before the interior steps


_ESCAPE = Attempt(Kind.ESCAPE)
_EARLY_PLAY = Attempt(Kind.PLAY, is_early=True)
_FIRST = (
    Attempt(Kind.WARM),
    _ESCAPE,
    _EARLY_PLAY,
    _ESCAPE,
    Attempt(Kind.MAIN),
    _ESCAPE,
    Attempt(Kind.INTERIOR, spare=True),
)
# After those, each has its own reason to succeed where they have failed:
#
#     PLAY          needs no monotone map, if the players' descent comes to rest
#     RESPONSES     needs no smooth cost, and is for games in which one is not proved convex
#     FIRST_ORDER   needs no regular Jacobian; it is skipped under risk
#     SQUARES       also finds a solution that repels the players: from the best point, on the spare
#                   system, and then from scattered starts, which take turns between the systems
#
# `_applies` skips those that cannot help. A checkpoint holds an index into this.
_FALLBACKS = (
    Attempt(Kind.FIRST_ORDER),
    Attempt(Kind.SQUARES),
    Attempt(Kind.SQUARES, spare=True),
    *(
        Attempt(Kind.SQUARES, index % 2 == 1, scatter, if_small=index > 0)
        for index, scatter in enumerate(STRATEGY.scatter)
    ),
)
ATTEMPTS = (
    *_FIRST,
    Attempt(Kind.PLAY),
    _ESCAPE,
    Attempt(Kind.RESPONSES),
    *(attempt for fallback in _FALLBACKS for attempt in (fallback, _ESCAPE)),
)

# Judges polished unknowns of the first system or the spare one, for the runs of a mask.
Appraise = Callable[[System, bool, Tensor, Tensor], Judgement]


class Strategy(Stateful):
    """`best` has each run's answer so far, and `shown` is the point that readings show.

    Masks are (runs, 1). A run has `ended` once it is solved or given up. Until then, a phase can be
    over for it while other runs still work in that phase.

    Under noise, `SampledAuto` calls `use`, `restart`, `move_to`, `keep_within` and
    `keep_to_spare`. The last of these sets `spare`, and every phase then works on the spare system.
    """

    RECORD = formats.STRATEGY

    def __init__(self, judge: Judge, appraise: Appraise) -> None:
        self._judge = judge
        self._appraise = appraise
        self._problem = judge.systems.problem
        self._data: Data | None = None
        self.spare = False
        self._is_lost = False
        self._walls: list[Tensor] | None = None
        self.restart(self._problem.start)

    def use(self, data: Data) -> None:
        """Work on the mean over these samples."""
        self._data = data

    def restart(
        self,
        x: Tensor,
        z: Tensor | None = None,
        *,
        is_trusted: bool = False,
        with_fallbacks: bool = True,
        ended: Tensor | None = None,
    ) -> None:
        """Begin at `x`, whose unknowns are `z`. A trusted start is polished however far it is."""
        self._index = 0
        self._last = len(ATTEMPTS if with_fallbacks else _FIRST)
        self._is_trusted = is_trusted
        self._guess = int(Guess.NONE)
        self._warm = x[:, :0]  # the unknowns of a start that was given
        self.has_left = torch.zeros_like(x[:, :1], dtype=torch.bool)
        self._phase: Phase | None = None
        self.origin = self.shown = x
        self.best = Incumbent(x, {} if z is None else {self.spare: z})
        self.trouble = Trouble(self._problem)
        self.refutations = Refutations(self._problem)
        self.length = torch.ones_like(x[:, :1])
        self._is_phase_over = torch.zeros_like(self.best.solved)
        # The polishes of this phase that have reached a solution, but no smaller error.
        self._idle_polishes = torch.zeros_like(self.length)
        self.ended = self._is_phase_over if ended is None else ended
        # Where the next phase begins, for the runs in which the judge has found a better point.
        self._escape = repeated(torch.nan, x)
        self._shown_value: Tensor | None = None

    def begin_with(self, start: Start) -> None:
        if start.guess is Guess.NONE:
            return
        self._guess = int(start.guess)
        self.spare = start.spare
        self._is_lost = start.is_lost
        system = self.system(self.spare)
        self._warm = unknowns_of_start(system, self.origin) if start.z is None else start.z

    @property
    def leavers(self) -> Tensor | None:
        """The runs that have left the equilibrium at their start, if a start was given."""
        return self.has_left if self._guess else None

    def end(self, runs: Tensor) -> None:
        self.ended = self.ended | runs

    def move_to(self, x: Tensor) -> None:
        """Take `x` as the answer."""
        self.best.move_to(x)
        self.shown = x

    def keep_to_spare(self) -> None:
        self.spare = True

    def keep_within(self, walls: Walls | None) -> None:
        self._walls = None if walls is None else list(walls)

    @property
    def is_over(self) -> bool:
        return bool(self.ended.all())

    def system(self, spare: bool) -> KKTSystem:
        system = within(self._judge.systems.get(spare), self._walls)
        return system if self._data is None else system.over(self._data)

    def advance(self, most: int) -> int:
        """Take one step, or one round of at most `most` first-order ones. Gives their number."""
        if self.is_over:
            return 0
        if self._phase is None:
            self._phase = self._new_phase()
            self._phase.begin(self._start(self._phase.system))
        working = ~self.ended & ~self._is_phase_over
        self._phase.system.tidy()
        trial = self._phase.step(working, most)
        self.length = torch.where(working, trial.length.to(self.length), self.length)
        if (working & trial.is_ripe).any():
            self._polish_and_judge(self._phase.system, trial, working & trial.is_ripe)
        self._show(self._phase, trial, working)
        self._is_phase_over = (
            self._is_phase_over
            | (working & trial.is_over)
            | (self._idle_polishes >= STRATEGY.futile)
        )
        if (self.ended | self._is_phase_over).all():
            self._next_phase()
        return trial.steps

    def _polish_and_judge(self, system: System, trial: Trial, ripe: Tensor) -> None:
        """Polish the trial, and have it judged if that has worked."""
        found = polish(
            system,
            trial.z,
            ripe,
            trial.active,
            trust_radius=trial.trust_radius,
            roughly=self._problem.noisy,
        )
        is_close = ripe & found.is_close(system)
        if self._is_own_start and not is_close[ripe].all() and unproved_players(system):
            # A search costs as much for one run as for all, and so do the steps that follow.
            is_close = torch.zeros_like(ripe)
        z = found.z if is_close.all() else torch.where(is_close, found.z, trial.z)
        error = torch.full_like(self.length, torch.inf)
        passed = torch.zeros_like(ripe)
        spare = self._is_on_spare or trial.spare
        x = system.mcp.point(z)
        asked = is_close & ~self.refutations.includes(x)
        if asked.any():
            system.tidy()
            self._note_leavers(system, z, asked)
            verdict = self._appraise(system, spare, found.z, asked)
            is_flawed = asked & (verdict.flaw != Flaw.NONE)
            passed = asked & verdict.passed
            error = torch.where(asked & ~is_flawed, verdict.error.to(error), error)
            self._escape = torch.where(is_flawed, verdict.escape, self._escape)
            self.refutations.add(x, is_flawed & (verdict.flaw != Flaw.TAIL))
        # Best responses lead to another point each time, and not to the same one again.
        if not isinstance(self._phase, Responding):
            is_idle = error.isfinite() & (error > self.best.error / 2)
            self._idle_polishes = self._idle_polishes + is_idle
        self.best.offer(system, spare, z, error, ripe, passed)
        self.end(passed)
        if not self._attempt.scatter:
            self.trouble.note(system, trial, ripe & ~passed)

    def _note_leavers(self, system: System, z: Tensor, runs: Tensor) -> None:
        """Newton's path keeps to the start's equilibrium. Another phase may or may not."""
        if not self._guess or self._attempt.kind is Kind.WARM:
            return
        start = self._warm
        if system.mcp.size != start.shape[-1]:
            start = system.mcp.embed(self.origin)
        is_refuted = self.refutations.has_any
        self.has_left = torch.where(runs, is_refuted | has_left(system, start, z), self.has_left)

    # The order of the phases.

    @property
    def _attempt(self) -> Attempt:
        return ATTEMPTS[self._index]

    @property
    def _is_own_start(self) -> bool:
        """Whether the game's own start is being polished, in case that is a solution."""
        return self._attempt.kind is Kind.WARM and not (self._guess or self._problem.noisy)

    @property
    def _is_on_spare(self) -> bool:
        return self.spare or (self._attempt.spare and self._judge.systems.has_spare)

    @property
    def _can_escape(self) -> Tensor:
        return ~self._escape[:, :1].isnan() & ~self.ended

    def _new_phase(self) -> Phase:
        kind = self._attempt.kind
        system = self.system(self._is_on_spare)
        if kind is Kind.WARM:
            if self._guess:
                return Following(system, is_lost=self._is_lost)
            return Warm(system, is_trusted=self._is_trusted)
        if kind is Kind.PLAY:
            return Play(system, Guess(self._guess))
        if kind in (Kind.RESPONSES, Kind.ESCAPE):
            spares = [False, True][: 1 + self._judge.systems.has_spare_kinks]
            has_moved = bool(self._can_escape.any())
            return Responding(list(map(self.system, spares)), self.refutations, has_moved=has_moved)
        if kind is Kind.MAIN and self._problem.is_averse:
            # Going further inside upsets the risk measures' weights, so the first try does not.
            return Interior(system, retreats=0)
        if kind is Kind.MAIN:
            return Interior(system, on_model=True)
        if kind is Kind.INTERIOR:
            # On the same affine system, only other units make a second try differ from the first.
            return Interior(system, balanced=system.is_affine and self._is_on_spare == self.spare)
        return LeastSquares(system) if kind is Kind.SQUARES else FirstOrder(system)

    def _start(self, system: System) -> Tensor:
        problem = self._problem
        attempt = self._attempt
        x = self.origin
        known = self.best.unknowns.get(self.spare)
        if self._guess and attempt.kind in (Kind.WARM, Kind.PLAY):
            return self._warm
        if attempt.kind is Kind.WARM and known is not None:
            return known
        if attempt.scatter:
            size = positive_or(problem.space.members.inf_norm(x), 1.0)
            size = size.minimum(problem.space.diameters)
            move = attempt.scatter * size * problem.probe(1, "start", self._index)[0]
            # A small scatter looks near zero, since the start itself has been tried.
            x = problem.space.project(min(attempt.scatter, 1) * x + move)
        elif attempt.kind is Kind.SQUARES and not attempt.spare:
            x = self.best.x
        x = torch.where(self._escape.isnan(), x, self._escape)
        self._escape = repeated(torch.nan, x)
        return system.mcp.embed(x)

    def _next_phase(self) -> None:
        self._phase = None
        self._is_phase_over = torch.zeros_like(self._is_phase_over)
        self._idle_polishes = torch.zeros_like(self._idle_polishes)
        if self.is_over:
            return
        if self._attempt.kind is Kind.MAIN:
            self._seek_contradictions()
        elif self._attempt.kind in (Kind.RESPONSES, Kind.ESCAPE):
            # The dynamics have already followed every move that the judge has found.
            self._escape = repeated(torch.nan, self._escape)
        self._index += 1
        while self._index < self._last and not self._applies(self._attempt):
            self._index += 1
        if self._index >= len(_FIRST):
            self.end(self.best.error < STRATEGY.pinned)
        if self._index >= self._last or self.trouble.is_infeasible:
            self.end(torch.ones_like(self.ended))
            # A point from which nobody gains is worth more than a refuted one.
            rests = self.best.error.isinf() & (self.refutations.dynamics == Dynamics.AT_REST)
            self.move_to(torch.where(rests, self.refutations.resting, self.best.x))

    def _applies(self, attempt: Attempt) -> bool:
        systems = self._judge.systems
        system = systems.get(self.spare)
        if attempt.kind is Kind.PLAY:
            return can_play(system) and attempt.is_early == self._plays_first(system)
        if attempt.kind is Kind.FIRST_ORDER:
            # Small steps add nothing where best responses have run their course.
            has_responded = self.ended | (self.refutations.dynamics != Dynamics.UNKNOWN)
            return not (self._problem.is_averse or has_responded.all())
        if attempt.kind in (Kind.RESPONSES, Kind.ESCAPE):
            is_called_for = attempt.kind is Kind.RESPONSES or bool(self._can_escape.any())
            is_called_for = is_called_for and not self.refutations.is_tired
            return is_called_for and not self._problem.noisy and bool(unproved_players(system))
        if attempt.kind is Kind.SQUARES:
            its_own = systems.get(self.spare or (attempt.spare and systems.has_spare))
            if its_own.mcp.size > LEAST_SQUARES.most_unknowns:
                return False
        if attempt.scatter:
            return system.jacobians.is_small or not attempt.if_small
        # The second interior phase must differ from the first: in its system, its units or its
        # retreats.
        differs = (
            (not self.spare and systems.has_spare) or system.is_affine or self._problem.is_averse
        )
        return attempt.kind is not Kind.INTERIOR or differs

    def _plays_first(self, system: System) -> bool:
        """Where interior steps could lose the start's equilibrium, or be misled by constraints."""
        if self._problem.noisy:
            return False
        # Convex players can have several equilibria too, but a large game gains more from speed.
        if self._guess == Guess.SOLUTION and system.jacobians.is_small:
            return True
        return has_bent_constraints(system) or bool(self._guess and unproved_players(system))

    def _seek_contradictions(self) -> None:
        if not self._problem.has_own_rows:
            if not self.best.error.isfinite().any() and (reason := self._judge.contradiction()):
                self.trouble.note_contradiction(reason)
            return
        runs = torch.arange(len(self.ended), device=self.ended.device)[:, None]
        for run in runs[self.best.error.isinf() & ~self.ended].tolist():
            if reason := self._judge.contradiction(run):
                self.trouble.note_failure(runs == run, reason)
                self.end(runs == run)

    def lost(self) -> tuple[Tensor, str]:
        """The runs that have ended where there seems to be no solution, and why."""
        return self.trouble.explanation(self.ended & self.best.error.isinf())

    # What readings show.

    def _show(self, phase: Phase, trial: Trial, working: Tensor) -> None:
        """The main phase's iterate, while a run has nothing better."""
        self.shown = self.best.x
        self._shown_value = None
        if self._attempt.kind is not Kind.MAIN:
            return
        mcp = phase.system.mcp
        is_moving = working & ~self.ended & ~trial.is_over & self.best.error.isinf()
        self.shown = torch.where(is_moving, mcp.point(trial.z, off_bounds=True), self.best.x)
        if is_moving.all() and not (mcp.domains.opaque or mcp.domains.with_rows):
            self._shown_value = phase.known_value()

    def shown_value(self) -> Tensor:
        """The map at the point that is shown. At a kink, its weight picks the slope."""
        if self._shown_value is not None and self._data is None:
            return self._shown_value[:, : self.shown.shape[-1]].to(self.shown)
        spare = bool(self.best.by_spare.any())
        mcp = self.system(spare).mcp
        z = mcp.embed(self.shown)
        if spare in self.best.unknowns:
            is_best = (self.shown == self.best.x).all(-1, keepdim=True) & (
                self.best.by_spare == spare
            )
            z = torch.where(is_best, self.best.unknowns[spare], z)
        return mcp.game_map(z)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "phase": self._phase and self._phase.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._shown_value = None
        self._phase = None if state["phase"] is None else self._new_phase()
        if self._phase is not None:
            self._phase.load_state_dict(state["phase"])
