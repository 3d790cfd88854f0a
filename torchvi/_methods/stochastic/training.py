"""`auto` for networks, and for other games that Newton's steps do not suit.

    y = Π(x − k·γ·F(x)/√v),   x ← Π(x − γ·F(y)/√v),

with both values of the map from one batch. v is Adam's running mean of their squares, and the rate
γ falls to zero with the budget. There is no momentum, which would feed a rotation.

A lone player's gradient cannot rotate, so it takes Adam's step instead, which needs one value of
the map. The prices of constraints follow `Multipliers`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._mcp.layout import PRICES
from ..._noise.draws import Draws
from ..._runtime.control_flow import State
from ..._sampled.problem import Problem
from .. import formats
from ..base import Budget, Judge
from .lengths import Lengths
from .multipliers import Multipliers
from .optimizers import Optimizers
from .stepper import Factory
from .streaming import SETTINGS as STREAMING
from .streaming import Streaming


@dataclass(frozen=True)
class TrainingSettings:
    # The rate as a share of a decision's length, which for weights is their first size, and a
    # floor.
    rate: float = 0.02
    least_weight_rate: float = 3e-3
    # The share for a lone player's weights, which chase no rival.
    lone_rate: float = 0.06
    # A decision is steady if it covers this share of the way that its steps could. Its rate then
    # grows by this factor, up to these shares of its size.
    steady: float = 0.5
    growth: float = 1.5
    fastest: float = 0.2
    fastest_weights: float = 0.03
    # How much of v each value of the map leaves.
    memory: float = 0.99
    # How much of a lone player's momentum each step leaves.
    momentum: float = 0.9
    # k grows until the look ahead changes the map by this share, which is what damps a rotation.
    turn: float = 0.3
    farthest: float = 30.0
    adaptation: float = 0.05
    # The samples of one step, if only the costs' values are known.
    values_batch: int = 1024


SETTINGS = TrainingSettings()


class Training(Streaming):
    """`rates` fixes the first γ of some players, and `factories` hands some to torch optimizers."""

    RECORD = formats.TRAINING
    stepsizes_are_fixed = False

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        judge: Judge,
        factories: Mapping[str, Factory] | None = None,
        rates: Mapping[str, float] | None = None,
        drawn: int = 0,
    ) -> None:
        few = problem.game.batched or problem.networks or not problem.by_values
        batch = problem.oracle.caller.batch or (problem.batch if few else SETTINGS.values_batch)
        super().__init__(problem, budget, judge, batch=batch, checks=False)
        self.drawn = drawn
        self._lengths = Lengths(problem)
        self.squares = torch.zeros_like(self.x)
        self.rates = torch.zeros_like(self.x)
        self.seen = 0
        self.lookahead = torch.ones_like(self.failed, dtype=self.x.dtype)
        members = sum(block.members for block in problem.layout.players)
        is_alone = members == 1 and problem.game._has_costs
        self.momentum = torch.zeros_like(self.x) if is_alone else None
        share = SETTINGS.lone_rate if is_alone else SETTINGS.rate
        self._least = (share * self._lengths.typical(self.x)).clamp(min=SETTINGS.least_weight_rate)
        self.anchor = self.x
        self._shared = problem.space.scaled_together
        factories = factories or {}
        rates = rates or {}
        self.multipliers = Multipliers(problem, rates) if problem.layout.prices else None
        self._optimizers = Optimizers(problem, factories, rates) if factories else None
        self._fixed = _by_coordinate(problem, {**rates, **dict.fromkeys([*factories, PRICES], 0.0)})
        self._handed_over = [b.span for b in problem.layout.players if b.name in factories]

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        if self.momentum is not None:
            state["momentum"] = self.momentum
        if self._optimizers is not None:
            state["optimizers"] = self._optimizers.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self._optimizers is not None:
            resumed_steps = 0 if self.steps else state["steps"]
            self._optimizers.load_state_dict(state["optimizers"], resumed_steps)
        super().load_state_dict(state)
        self.momentum = state.get("momentum", self.momentum)

    def move_to(self, x: Tensor) -> None:
        self.x = self.problem.space.local(x)
        self.finished = False

    def _review(self) -> None:
        """A decision that keeps to one direction speeds up, and any other slows down."""
        lengths = self._lengths
        is_weight = self._lengths.is_weight
        length = lengths.of(self.problem.space.members.inf_norm(self.x), self.progress())
        reach = STREAMING.review * self.rates * (1 - self.progress())
        steady = lengths.typical(self.x - self.anchor) > SETTINGS.steady * reach
        rates = torch.where(steady, self.rates * SETTINGS.growth, self.rates / SETTINGS.growth)
        most = torch.where(
            is_weight, SETTINGS.fastest_weights * lengths.typical(self.x), SETTINGS.fastest * length
        )
        rates = rates.minimum(most).maximum(
            torch.where(is_weight, self._least, SETTINGS.rate * length)
        )
        rates = torch.where(self._fixed.isnan(), rates, self._fixed)
        self.rates = rates if self._shared is None else self._shared.mean(rates)
        self.anchor = self.x

    def _scaled(self, value: Tensor) -> Tensor:
        """The stepsizes γ/√v, once `value` has entered v."""
        self.seen += 1
        weight = (1 - SETTINGS.memory) / (1 - SETTINGS.memory**self.seen)
        if self._shared is None:
            self.squares.mul_(1 - weight).addcmul_(value, value, value=weight)
        else:
            self.squares.lerp_(self._shared.mean(value.square()), weight)
        least = torch.finfo(self.x.dtype).tiny
        return self.squares.clamp(min=least).rsqrt_().mul_(self.rates)

    def stepsizes(self) -> Tensor:
        rates = self.rates * (1 - self.progress())
        return self._optimizers.write_rates(rates) if self._optimizers else rates

    def _step(self, x: Tensor, draws: Draws, share: float) -> tuple[Tensor, Tensor]:
        """The next point, and the map at `x`. `share` is that of the budget which is left."""
        oracle = self.problem.oracle
        if self.multipliers is not None:
            x = x.clone()
            self.multipliers.press(x, draws, share)
        with oracle.caller.learning():
            value = oracle(x, draws)
        if self.momentum is None:
            point = self._with_lookahead(x, value, draws, share)
        else:
            self.momentum.lerp_(value, 1 - SETTINGS.momentum)
            steps = self._scaled(value)
            share_of_sum = share / (1 - SETTINGS.momentum**self.seen)
            point = torch.addcmul(x, steps, self.momentum, value=-share_of_sum, out=steps)
        if self._optimizers is not None:
            self._optimizers.x.copy_(x)
            self._optimizers.step_with(draws, value)
            for span in self._handed_over:
                point[:, span] = self._optimizers.x[:, span]
        point = self._projected(point)
        if self.multipliers is not None:
            self.multipliers.step(point, value, share)
        return point, value

    def _with_lookahead(self, x: Tensor, value: Tensor, draws: Draws, share: float) -> Tensor:
        """x − γ·F(y)/√v, and a new k."""
        oracle = self.problem.oracle
        steps = self._scaled(value)
        ahead = self._projected(torch.addcmul(x, steps * value, self.lookahead, value=-share))
        with oracle.caller.looking_ahead():
            later = oracle(ahead, draws)
        steps = self._scaled(later)
        # Over the coordinates that move, as a bound hides the rest of the map.
        weights = steps * (ahead != x)
        squares = torch.stack([later - value, value]).square()
        turn, size = self.problem.space.total(weights * squares)
        shortfall = (SETTINGS.turn**2 * size / turn).nan_to_num(1.0).clamp(1 / 16, 16)
        factor = shortfall ** (SETTINGS.adaptation / 2)
        self.lookahead = (self.lookahead * factor).clamp(1, SETTINGS.farthest)
        return torch.addcmul(x, steps, later, value=-share)

    def _projected(self, x: Tensor) -> Tensor:
        """The steps leave the prices as they are."""
        space = self.problem.space
        return x if space.has_free_decisions else space.project(x)

    def _take_steps(self, first: int, count: int) -> State:
        x = self.x
        if self.steps % STREAMING.review == 0 or not self.seen:
            self._review()
        for index in range(count):
            draws = self._batch_at(first + index)
            x, self.last_value = self._step(x, draws, 1 - self.progress(index))
            self.total += self.last_value
        return x, self.total

    def _longest_piece(self) -> int:
        return STREAMING.review - self.steps % STREAMING.review


def _by_coordinate(problem: Problem, rates: Mapping[str, float]) -> Tensor:
    """From rates by block. Those of the other blocks are NaN."""
    each = problem.like.new_full((problem.layout.size,), torch.nan)
    for block in problem.layout.blocks:
        each[block.span] = rates.get(block.name, torch.nan)
    return problem.space.local(each)
