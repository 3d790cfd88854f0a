"""Methods that take one step for each batch of fresh samples."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._noise.draws import Draws, length
from ..._noise.loader import Epochs
from ..._runtime.clock import until
from ..._runtime.control_flow import State
from ..._sampled.diagnosis import diagnose
from ..._sampled.problem import Problem
from .. import formats
from ..base import BUDGET, Budget, Claim, Judge, Method
from .lengths import Lengths
from .multipliers import Multipliers


@dataclass(frozen=True)
class StreamingSettings:
    # The steps of a run, without a tolerance and with one.
    steps: int = 4000
    steps_with_tol: int = 100_000
    # Samples are drawn for at most so many steps at once, and so many numbers.
    block_steps: int = 256
    block_elements: int = 2**21
    # A run that may stop early is first judged after so many steps.
    first_check: int = 64
    # Lengths are measured anew after so many steps.
    review: int = 16
    # An automatic smoothing radius shrinks between these shares of a member's length.
    first_radius: float = 0.2
    last_radius: float = 0.01
    # The batches that close a run whose error cannot be bounded: one for so many steps.
    closing_batches: int = 8
    steps_per_closing: int = 4


SETTINGS = StreamingSettings()
# The steps of a run that only its seconds limit.
_ENDLESS = 2**53
STEPS_ARE_LOST = "The steps are too small to change x."


class Streaming(Method):
    """Samples are drawn for a block of steps at once. `total` sums the map between readings.

    Nothing is read from the device between readings, not even whether the steps are still finite.
    If `settle` finds that they are not, it takes them again one at a time, up to the failure.
    """

    RECORD = formats.STREAMING
    divisible = True
    multipliers: Multipliers | None = None
    # The map at the start of the last step, if the method keeps it.
    last_value: Tensor | None = None

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        judge: Judge,
        *,
        batch: int | None = None,
        checks: bool = True,
    ) -> None:
        """`batch` serves if the caller gives none. With `checks` a run may stop early."""
        super().__init__(problem, budget, judge)
        self.x = problem.start
        self.total = torch.zeros_like(problem.start)
        self.summed = 0
        loader = problem.sampler.loader
        batch = budget.batch or (loader and loader.size) or batch or problem.oracle.caller.batch
        self.batch = (batch or 1) if problem.noisy else 0
        self._epochs = [Epochs(loader) for _ in range(problem.runs)] if loader else []
        checks = checks and not (judge and judge.traits.unjudged)
        self._spendable = budget.spendable(problem)
        default = SETTINGS.steps_with_tol if checks and budget.tol is not None else SETTINGS.steps
        default = default if budget.seconds is None else _ENDLESS
        capped = budget.samples is not None and problem.noisy
        self._most_steps = budget.steps or (budget.samples if capped else default) or default
        # An explicit length is honoured in full, unless a tolerance was asked for too.
        self._stops_early = checks and (
            budget.tol is not None or not (problem.noisy or budget.steps)
        )
        self.next_check = SETTINGS.first_check
        self.passed_with = 0
        width = max(self.batch * problem.sample_size, problem.layout.size)
        self.block = max(
            1,
            min(SETTINGS.block_steps, SETTINGS.block_elements // (problem.space.most_runs * width)),
        )
        self.block = 1 if loader else self.block
        self._block_index = -1
        self._draws = Draws()
        # How far an earlier call had come, where time decides that.
        self._resumed_at = 0.0
        self._sizes = Lengths(problem) if problem.chooses_radius else None
        self._shrink_radius()
        # The state and the evaluations before the first step that has not been checked.
        self._checked: tuple[dict[str, Any], int] | None = None
        # Where the runs that have failed stay, if there are such.
        self._stopped_at: Tensor | None = None

    def state_dict(self) -> dict[str, Any]:
        """What only some games have is under a key of its own, which others leave out."""
        self.settle()
        oracle = self.problem.oracle
        extra = {
            "epochs": [[each.epoch, each.index] for each in self._epochs],
            "buffers": oracle.caller.buffers if any(oracle.caller.buffers) else None,
            "windows": oracle.caller.windows,
            "multipliers": self.multipliers and self.multipliers.state_dict(),
            "radius": [oracle.radius] if self._sizes else None,
            "progress": self.progress() if self.budget.seconds else None,
        }
        return {**super().state_dict(), **{key: value for key, value in extra.items() if value}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        oracle = self.problem.oracle
        for each, place in zip(self._epochs, state.get("epochs", ()), strict=False):
            each.go_to(*place)
        oracle.caller.use_buffers(state.get("buffers", oracle.caller.buffers))
        oracle.caller.use_windows(state.get("windows", oracle.caller.windows))
        if self.multipliers is not None and "multipliers" in state:
            self.multipliers.load_state_dict(state["multipliers"])
        self._stopped_at = self.x.clone() if self.failed.any() else None
        self._rewind()
        oracle.smooth_over(*state.get("radius", [oracle.radius]))
        # A run that had come to its end takes steps of half the first size again.
        self._resumed_at = reached if (reached := state.get("progress", 0.0)) < 0.95 else 0.5

    def progress(self, ahead: int = 0) -> float:
        """The share of the budget that has gone, `ahead` steps from now."""
        by_time = self._resumed_at + (1 - self._resumed_at) * self.time_used
        by_steps = (self.steps + ahead) / max(self.steps + self.steps_left(), 1)
        return min(1.0, max(by_steps, by_time if self.budget.seconds else 0.0))

    def _shrink_radius(self) -> None:
        if self._sizes is not None:
            space = self.problem.space
            progress = self.progress()
            length = self._sizes.of(space.members.sum(self.x.square()).sqrt(), progress)
            share = (
                SETTINGS.first_radius * (SETTINGS.last_radius / SETTINGS.first_radius) ** progress
            )
            self.problem.oracle.smooth_over(space.gather(share * length * ~space.is_price))

    def _longest_piece(self) -> int:
        return SETTINGS.review - self.steps % SETTINGS.review if self._sizes else self.block

    def counters(self) -> dict[str, float]:
        counters: dict[str, float] = {"epoch": self._epochs[0].epoch} if self._epochs else {}
        if self._sizes and (radius := self.problem.oracle.radius) is not None:
            for block in self.problem.layout.players:
                counters[f"radius/{block.name}"] = float(radius[:, block.span].mean())
        return counters

    def warnings(self, violations: Mapping[str, Tensor]) -> list[str]:
        return self.multipliers.warnings(self.x, violations) if self.multipliers else []

    def _take_steps(self, first: int, count: int) -> State:
        """(x, total) after the steps from row `first` of the block."""
        raise NotImplementedError

    def _rewind(self) -> None:
        """Bring any copy of the point in line with `self.x`."""

    def steps_left(self) -> int:
        left = self._most_steps - self.steps
        return int(min(left, (self._spendable - self.drawn) / self.batch) if self.batch else left)

    def planned_steps(self) -> int | None:
        planned = self.steps + self.steps_left()
        return None if planned == _ENDLESS else planned

    def certain_steps(self) -> int:
        """How long the run will last at least."""
        planned = self.steps + self.steps_left()
        return min(planned, self.next_check) if self._stops_early else planned

    def _load_block(self) -> int:
        """Draw this step's block, as (steps, runs, batch, ...), and return the step's row."""
        index, row = divmod(self.steps, self.block)
        if self._epochs:
            sampler = self.problem.sampler
            layout = self.problem.layout
            drawn = sampler.next_batch(layout, self._epochs, self.batch, index)
            self._draws = tuple(leaf.transpose(0, 1)[None] for leaf in drawn)
        elif index != self._block_index and self.batch:
            rows = self.block
            if self.budget.samples is not None:
                rows = int(min(rows, row + (self._spendable - self.drawn) / self.batch))
            drawn = self.problem.draw(rows * self.batch, "block", index)
            leaves = (leaf.unflatten(0, (rows, self.batch)).transpose(1, 2) for leaf in drawn)
            self._draws = tuple(_padded(leaf, self.block) for leaf in leaves)
        self._block_index = index
        return row

    def _batch_at(self, row: int) -> Draws:
        return tuple(leaf[row].transpose(0, 1) for leaf in self._draws)

    def advance(self, most: int) -> None:
        most = min(most, self._longest_piece())
        if self._stops_early:
            most = min(most, self.next_check - self.steps)
        if most:
            # An optimizer that is stopped within a step cannot go on.
            with until(None):
                self._run(most)
        if self._stops_early and self.steps == self.next_check:
            self.settle()
            if not self.finished:
                self._check()

    def _run(self, most: int) -> None:
        if self._checked is None:
            self._checked = copy.deepcopy(self.state_dict()), self.problem.work.evaluations
        try:
            self._take_piece(most)
        except Exception:
            # The user's code may refuse a point that is no longer finite. Other ranks would not.
            if self.problem.team.size > 1 or not self._broken().any():
                self._checked = None
                raise
            self._retrace(self.steps + most)

    def _take_piece(self, most: int) -> Draws:
        """Steps up to the end of the block, and gives the draws of the first."""
        if self.steps % SETTINGS.review == 0:
            self._shrink_radius()
        row = self._load_block()
        count = min(most, self.block - row)
        self.x, self.total = self._take_steps(row, count)
        if self._stopped_at is not None:
            self.x = torch.where(self.failed, self._stopped_at, self.x)
            self._rewind()
        draws = self._batch_at(row)
        self.steps += count
        self.summed += count
        self.drawn += count * length(draws)
        return draws

    def settle(self) -> None:
        if self._checked is None:
            return
        if self.problem.team.any(self._broken()):
            with until(None):
                self._retrace(self.steps)
        self._checked = None
        # Later steps may change their own point in place.
        self.x = self.x.clone()

    def finish(self) -> None:
        if self.multipliers is not None and not self.problem.team.any(self.failed):
            self.x = self.multipliers.landed(self.x, self.drawn)
            self._rewind()

    def _broken(self) -> Tensor:
        """The runs that were alive and are no longer finite."""
        return ~self.problem.space.inf_norm(self.x + self.total).isfinite() & ~self.failed

    def _retrace(self, last: int) -> None:
        """Take the unchecked steps again. A run that fails keeps its last finite point."""
        assert self._checked is not None
        problem = self.problem
        state, evaluations = self._checked
        self._checked = None
        resumed_at = self._resumed_at
        self.load_state_dict(state)
        self._resumed_at = resumed_at
        problem.work.reset(evaluations)
        while self.steps < last and not self.finished:
            before = self.x.clone()
            draws = self._take_piece(1)
            broken = self._broken()
            if not problem.team.any(broken):
                continue
            if broken.any() and not self.failure:
                symptom = self.total + 0 * before
                self.failure = diagnose(
                    problem, self.steps, broken, before, symptom, draws, self.steering
                )
            self.x = self._stopped_at = torch.where(broken, before, self.x)
            self._rewind()
            self.failed = self.failed | broken
            self.finished = problem.team.all(self.failed)

    def _check(self) -> None:
        problem = self.problem
        count = min(max(self.drawn, 64), 16 * Budget().fresh(problem)) if problem.noisy else 0
        if count <= (self._spendable - self.drawn) / 2:
            claim = self._claim(problem.draw(count, "check", self.steps))
            self.finished = problem.team.all(self.judge(claim).passed | claim.stuck | self.failed)
            self.drawn += count
            self.passed_with = count if self.finished else 0
        self.next_check = self.steps * 2 if problem.noisy else self.steps * 5 // 4

    def _claim(self, fresh: Draws) -> Claim:
        problem = self.problem
        space = self.problem.space
        lost = torch.zeros_like(self.failed)
        if not problem.noisy and self.stepsizes_are_fixed:
            # Stuck: whatever the map's pull, the step is lost to rounding.
            pull = self.stepsizes() * problem.oracle(self.x, ())
            lost = space.inf_norm(
                space.project(self.x - pull) - self.x
            ) <= problem.eps * space.inf_norm(self.x)
        return Claim(self.x, lost, STEPS_ARE_LOST, fresh=fresh, steps_so_far=self.steps)

    def take_reading(self) -> Tensor:
        """The mean along the way hides a circling run, so only many noisy runs make do with it."""
        problem = self.problem
        value = self.total / max(self.summed, 1)
        self.total = torch.zeros_like(self.total)
        self.summed = 0
        if problem.noisy and problem.all_runs > 1:
            return value
        if problem.game.batched and problem.noisy and self.last_value is not None:
            # Another pass over the last batch would cost as much as a step.
            return self.last_value
        with problem.work.uncounted():
            return problem.oracle(
                self.x, self._latest(min(SETTINGS.block_steps, problem.oracle.room))
            )

    def _latest(self, count: int) -> Draws:
        """About `count` of the last draws, in whole batches."""
        rows = (self.steps - 1) % self.block + 1
        recent = slice(max(0, rows - max(1, count // max(self.batch, 1))), rows)
        return tuple(leaf[recent].transpose(1, 2).flatten(0, 1) for leaf in self._draws)

    def recent_draws(self) -> Draws:
        return self._latest(8)

    def reopen(self) -> None:
        self.finished = self.problem.team.all(self.failed)
        self.passed_with = 0
        self.next_check = max(self.next_check, self.steps + 1)

    def glimpse(self) -> Claim:
        return Claim(
            self.x, torch.zeros_like(self.failed), fresh=self._latest(SETTINGS.block_steps)
        )

    def claim(self) -> Claim:
        problem = self.problem
        if self.passed_with:
            # The check that ended the run drew fresh samples at this very point.
            claim = self._claim(problem.draw(self.passed_with, "check", self.steps))
            claim.counted = True
            return claim
        # Many runs are judged on their pooled samples.
        most = 32 if problem.space.most_runs >= BUDGET.many_runs else max(self.drawn, 64)
        count = self.budget.fresh(problem)
        whole = problem.oracle.caller.batch or 1
        # A tail, or a violation, needs more samples than a mean does.
        if self.judge.traits.unjudged and not problem.formulation.in_batches:
            batches = min(SETTINGS.closing_batches, self.steps // SETTINGS.steps_per_closing)
            most = max(batches, 2) * max(self.batch, 32)
        count = max(1, min(count, most) // whole) * whole
        return self._claim(problem.draw(count, "fresh", self.steps))


def _padded(leaf: Tensor, rows: int) -> Tensor:
    """A compiled loop has one shape, also for a block that the budget cuts short."""
    missing = rows - len(leaf)
    return torch.cat([leaf, leaf[:1].expand(missing, *leaf.shape[1:])]) if missing else leaf
