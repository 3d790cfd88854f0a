"""Projected steps with the paper's stepsizes: HSA, ASA and DASA."""

from collections.abc import Sequence

from torch import Tensor

from ..._noise.draws import swapped
from ..._runtime.control_flow import State
from ..._sampled.problem import Problem
from ...optim._rules import projected_step
from ...optim._schedules import Schedule
from .. import formats
from ..base import Budget, Judge
from ..repeater import Repeater
from .streaming import Streaming


class Scheduled(Streaming):
    """Coordinate i steps by r_i·δ_k, as in Theorem 1(a). `ratios` holds r, or None for all ones.

    Several schedules divide the runs evenly, so that a study compares them in one batch.
    """

    RECORD = formats.SCHEDULED

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        judge: Judge,
        repeater: Repeater,
        schedules: Sequence[Schedule],
        ratios: Tensor | None = None,
        drawn: int = 0,
        *,
        guarded: bool = True,
    ) -> None:
        """If `guarded`, eager steps also look for a cost that is NaN with a finite gradient."""
        super().__init__(problem, budget, judge)
        self._guarded = guarded
        self._repeater = repeater
        self._schedules = schedules
        self.ratios = ratios
        self.drawn = drawn
        self._whole_batches = self.batch > 1 or bool(self._epochs)
        # Each schedule's stepsize at the start of the present block.
        self.upcoming = [schedule.first for schedule in schedules]
        self._table_index = -1
        self._table = problem.like
        self._after = self.upcoming

    def _stepsize_table(self) -> Tensor:
        """The present block's stepsizes, (steps, runs or 1, 1)."""
        index = self.steps // self.block
        if index != self._table_index:
            columns = []
            for schedule, step in zip(self._schedules, self.upcoming, strict=True):
                column = [step]
                for taken in range(index * self.block + 1, (index + 1) * self.block + 1):
                    column.append(schedule.following(column[-1], taken))
                columns.append(column)
            table = self.problem.placed(columns).T[:-1, :, None]
            if len(columns) > 1:
                table = table.repeat_interleave(self.problem.runs // len(columns), 1)
            self._table_index = index
            self._table = table
            self._after = [column[-1] for column in columns]
        return self._table

    def stepsizes(self) -> Tensor:
        step = self._stepsize_table()[self.steps % self.block]
        return (step if self.ratios is None else step * self.ratios).expand_as(self.x)

    def _step(self, state: State, fixed: State, row: State, guard: bool = False) -> State:
        (x, total) = state
        (step, *sample) = row
        oracle = self.problem.oracle
        with oracle.caller.learning():
            if self._whole_batches:
                value = oracle(x, swapped(sample))
            else:
                value = oracle.one_sample(x, tuple(sample), guard=guard)
        ratios = fixed[0] if fixed else None
        step = step if ratios is None else step * ratios
        point = projected_step(x, value, step, lambda z: self.problem.space.project(z, ratios))
        return point, total + value

    def _take_steps(self, first: int, count: int) -> State:
        reached = self._reached(first, count)
        if first + count == self.block:
            self.upcoming = self._after
        return reached

    def _reached(self, first: int, count: int) -> State:
        draws = self._draws if self._whole_batches else tuple(leaf[:, :, 0] for leaf in self._draws)
        stream = (self._stepsize_table(), *draws)
        state: State = (self.x, self.total)
        fixed = () if self.ratios is None else (self.ratios,)
        if self._repeater.pays(self.certain_steps(), max(self.batch, 1)):
            reached = self._repeater.compiled(self._step, state, fixed, stream, first, count)
            if reached is not None:
                self.problem.work.count(count * max(self.batch, 1))
                return reached
        for row in zip(*(leaf[first : first + count].unbind() for leaf in stream), strict=True):
            state = self._step(state, fixed, row, guard=self._guarded)
        return state
