"""Methods that take one step for each batch of fresh samples."""

import torch
from torch import Tensor

from .._problem.diagnosis import diagnose
from .._problem.draws import Draws
from .._problem.problem import Problem
from .._runtime.control_flow import State
from .base import MANY_RUNS, Budget, Claim, Judge, Method

DEFAULT_STEPS, STEPS_WITH_TOL = 4000, 100_000
_BLOCK_STEPS, _BLOCK_ELEMENTS = 256, 2**21


class Streaming(Method):
    """Samples are drawn for a block of steps at once. `total` sums the map between readings."""

    SAVED = (*Method.SAVED, "x", "total", "summed", "next_check", "passed_with")
    divisible = True

    def __init__(self, problem: Problem, budget: Budget, judge: Judge) -> None:
        super().__init__(problem, budget, judge)
        self.x, self.total, self.summed = problem.start, torch.zeros_like(problem.start), 0
        self.batch = (budget.batch or 1) if problem.noisy else 0
        self._spendable = budget.spendable(problem)
        default = DEFAULT_STEPS if budget.tol is None else STEPS_WITH_TOL
        capped = budget.samples is not None and problem.noisy
        self._most_steps = budget.steps or (budget.samples if capped else default) or default
        # An explicit length is honoured in full, unless a tolerance was asked for too.
        self._stops_early = budget.tol is not None or not (problem.noisy or budget.steps)
        self.next_check, self.passed_with = 64, 0
        width = max(self.batch * problem.sample_size, problem.layout.size)
        self.block = max(1, min(_BLOCK_STEPS, _BLOCK_ELEMENTS // (problem.space.most_runs * width)))
        self._block_index, self._draws = -1, Draws()

    def _take_steps(self, first: int, count: int) -> list[State]:
        """(x, total) after the steps from row `first` of the block, and after each if one fails."""
        raise NotImplementedError

    def _rewind(self) -> None:
        """Bring any copy of the point in line with `self.x`."""

    def steps_left(self) -> int:
        left = self._most_steps - self.steps
        return int(min(left, (self._spendable - self.drawn) / self.batch) if self.batch else left)

    def planned_steps(self) -> int:
        return self.steps + self.steps_left()

    def certain_steps(self) -> int:
        """How long the run will last at least."""
        planned = self.planned_steps()
        return min(planned, self.next_check) if self._stops_early else planned

    def _load_block(self) -> int:
        """Draw this step's block, as (steps, runs, batch, ...), and return the step's row."""
        index, row = divmod(self.steps, self.block)
        if index != self._block_index and self.batch:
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
        row = self._load_block()
        count = min(most, self.block - row)
        if self._stops_early:
            count = min(count, self.next_check - self.steps)
        trail = [(self.x, self.total), *self._take_steps(row, count)]
        x, self.total = trail[-1]
        broken = self.broken(trail[-1])
        x = torch.where(self.failed, self.x, x)
        if self.problem.team.any(broken):
            x = self._last_finite(trail, broken, x, row)
            self.failed = self.failed | broken
            self.finished = self.problem.team.all(self.failed)
        self.x = x
        self._rewind()
        self.steps, self.summed = self.steps + count, self.summed + count
        self.drawn += count * self.batch
        if self._stops_early and self.steps == self.next_check and not self.finished:
            self._check()

    def broken(self, state: State) -> Tensor:
        """The runs that were alive and are no longer finite."""
        return ~self.problem.space.peak(state[0] + state[1]).isfinite() & ~self.failed

    def _last_finite(self, trail: list[State], broken: Tensor, x: Tensor, row: int) -> Tensor:
        pending = broken
        for index, state in enumerate(trail[1:]):
            now, before = pending & self.broken(state), trail[index][0]
            if now.any() and not self.failure:
                step, draws = self.steps + index + 1, self._batch_at(row + index)
                self.failure = diagnose(
                    self.problem, step, now, before, state[1] + 0 * before, draws
                )
            x, pending = torch.where(now, before, x), pending & ~now
        return x

    def _check(self) -> None:
        problem = self.problem
        self.next_check = self.steps * 2 if problem.noisy else self.steps * 5 // 4
        count = min(max(self.drawn, 64), 16 * Budget().fresh(problem)) if problem.noisy else 0
        if count > (self._spendable - self.drawn) / 2:
            return
        claim = self._claim(problem.draw(count, "check", self.steps))
        self.drawn += count
        self.finished = problem.team.all(self.judge(claim).passed | claim.stuck | self.failed)
        self.passed_with = count if self.finished else 0

    def _claim(self, fresh: Draws) -> Claim:
        problem, space, lost = self.problem, self.problem.space, torch.zeros_like(self.failed)
        if not problem.noisy:
            # Stuck: whatever the map's pull, the step is lost to rounding.
            pull = self.stepsizes() * problem.field(self.x, ())
            lost = space.peak(space.project(self.x - pull) - self.x) <= problem.eps * space.peak(
                self.x
            )
        advice = (
            f"The steps are too small to change x in {self.x.dtype}. "
            "Use a larger stepsize, float64 or method='auto'."
        )
        return Claim(self.x, lost, advice, fresh=fresh, effort=self.steps)

    def take_reading(self) -> Tensor:
        mean = self.total / max(self.summed, 1)
        self.total, self.summed = torch.zeros_like(self.total), 0
        return mean

    def recent_draws(self) -> Draws:
        rows = (self.steps - 1) % self.block + 1
        recent = slice(max(0, rows - max(1, 8 // max(self.batch, 1))), rows)
        return tuple(leaf[recent].transpose(1, 2).flatten(0, 1)[:8] for leaf in self._draws)

    def reopen(self) -> None:
        self.finished, self.passed_with = self.problem.team.all(self.failed), 0
        self.next_check = max(self.next_check, self.steps + 1)

    def claim(self) -> Claim:
        problem = self.problem
        if self.passed_with:
            # The check that ended the run drew fresh samples at this very point.
            claim = self._claim(problem.draw(self.passed_with, "check", self.steps))
            claim.counted = True
            return claim
        # Many runs are judged on their pooled samples.
        most = 32 if problem.space.most_runs >= MANY_RUNS else max(self.drawn, 64)
        return self._claim(problem.draw(min(self.budget.fresh(problem), most), "fresh", self.steps))


def _padded(leaf: Tensor, rows: int) -> Tensor:
    """A compiled loop has one shape, also for a block that the budget cuts short."""
    missing = rows - len(leaf)
    return torch.cat([leaf, leaf[:1].expand(missing, *leaf.shape[1:])]) if missing else leaf
