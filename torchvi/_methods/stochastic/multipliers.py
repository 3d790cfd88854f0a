"""The multipliers of trained players' constraints, by proportional and integral control.

Gradient ascent alone, λ ← Π(λ + η·g), circles with the weights around the solution. As in an
augmented Lagrangian, the players therefore face a μ that also answers the present excess:

    e = (g − b)/σ,   λ ← Π(λ + I·s·e),   μ = λ + P·s·e, within [0, 2λ] for an inequality.

σ is the running root mean square of g, and the unit s is ‖∇f‖/‖∇g‖ + |λ|/4, so no rate depends on
the units of a cost or a constraint. I falls as 1/√k, and with the budget that is left. P falls with
the root of the latter, which keeps the damping.

b is the bias of one batch's g. A constraint such as |gap| ≤ limit is not a mean over the samples,
and is higher on a batch than on all the data. So b compares some batches with their union.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._noise.draws import Draws, length
from ..._sampled.problem import Problem
from .. import formats
from ..formats import Stateful
from .landing import Rows, landed


@dataclass(frozen=True)
class MultiplierSettings:
    # I is this over √(k + delay).
    integral: float = 0.3
    delay: int = 50
    proportional: float = 0.4
    # How much of σ² each step leaves.
    memory: float = 0.995
    # A single e counts up to this.
    largest_error: float = 10.0
    # s has this share of |λ|, up to a λ of this multiple of ‖∇f‖/‖∇g‖.
    growth: float = 0.25
    most_growth: float = 100.0
    # A constraint binds if its λ is over this share of ‖∇f‖/‖∇g‖.
    binding: float = 0.05
    # A move of this share of a typical decision is small.
    small_move: float = 0.01
    # The slopes and b are measured after so many steps, and leave this share of what was known.
    review: int = 64
    review_memory: float = 0.5
    # ‖∇g‖ comes from so many random moves, of eps to this power times the point's size.
    moves: int = 3
    move: float = 1 / 3
    # They come from at most so many batches, and so many of their numbers.
    batches: int = 16
    held: int = 2**22


SETTINGS = MultiplierSettings()


class Multipliers(Stateful):
    """A point holds λ, and holds μ only from `press` to `step`. Tensors are (runs, prices)."""

    RECORD = formats.MULTIPLIERS

    def __init__(self, problem: Problem, rates: Mapping[str, float]) -> None:
        """`rates` are the players', as far as the caller has set them."""
        self._problem = problem
        layout = problem.layout
        self._still = [block.span for block in layout.players if rates.get(block.name) == 0]
        zeros = problem.start.new_zeros(problem.runs, layout.prices)
        self.seen = 0
        self.squares = zeros  # σ²
        self.excess = zeros  # the last g − b
        self.error = zeros  # the last e
        self.noise = zeros  # the variance of g from one batch to the next
        self.bias = zeros
        self.cost_slopes = zeros[:, :1]  # ‖∇f‖²
        self.slopes = zeros  # ‖∇g‖²
        self.held: list[Draws] = []
        self._integrals = zeros
        # This rank's prices are the last of its coordinates.
        positions = problem.space.positions
        self._first = int((positions < layout.decisions).sum())
        self._mine = (positions[self._first :] - layout.decisions).to(zeros.device)

    def press(self, x: Tensor, draws: Draws, share: float) -> None:
        """Put μ in `x`, before a step on `draws` with this `share` of the budget left."""
        self._integrals = self._prices(x).clone()
        self._review(x, draws)
        gain = SETTINGS.proportional * share**0.5
        push = gain * self._units() * self.error
        # Cut off at μ = 0 alone, the noise would push a slack row's players on average.
        cut = self._problem.layout.inequalities
        push[:, :cut] = push[:, :cut].minimum(self._integrals[:, :cut])
        self._put(x, self._integrals + push)

    def step(self, x: Tensor, value: Tensor, share: float) -> None:
        """Put the next λ in `x`. `value` is the map, which has −g at the prices."""
        excess = -self._prices(value) - self.bias
        # σ does not include this g, which would bias e if g is skewed.
        spread = self.squares.sqrt() if self.seen else excess.abs()
        error = (excess / spread).nan_to_num(0.0)
        self.error = error.clamp(-SETTINGS.largest_error, SETTINGS.largest_error)
        rate = SETTINGS.integral * share / (self.seen + SETTINGS.delay) ** 0.5
        self._put(x, self._integrals + rate * self._units() * self.error)
        self.seen += 1
        weight = (1 - SETTINGS.memory) / (1 - SETTINGS.memory**self.seen)
        self.squares = self.squares.lerp(excess.square(), weight)
        self.noise = self.noise.lerp((excess - self.excess).square() / 2, weight)
        self.excess = excess

    def landed(self, x: Tensor, drawn: int) -> Tensor:
        """`x` at the end of a run that has drawn so many samples."""
        problem = self._problem
        if not problem.formulation.in_batches:
            return x
        binds = self._prices(x) > SETTINGS.binding * self._ratios()
        binds[:, problem.layout.inequalities :] = True
        known = Rows(binds, self.noise.sqrt(), self.slopes.sqrt())
        return landed(problem, x, known, self._still, drawn)

    def warnings(self, x: Tensor, violations: Mapping[str, Tensor]) -> list[str]:
        """Of the constraints that are broken by more than noise, and than a small move mends."""
        problem = self._problem
        size = _typical(problem.space.gather(x)[:, : problem.layout.decisions])
        allowed = self.noise.sqrt().maximum(SETTINGS.small_move * size * self.slopes.sqrt())
        found = []
        for rows in problem.formulation.rows:
            excess = violations.get(rows.constraint.name)
            if excess is not None and not (excess <= allowed[:, rows.span].amax(-1)).all():
                found.append(
                    f"The steps have not met {rows.constraint.label}, which is broken by "
                    f"{float(excess.max()):.2g}. Raise steps=, or check its sign and its limit."
                )
        return found

    def _prices(self, local: Tensor) -> Tensor:
        return self._problem.space.gather(local)[:, self._problem.layout.decisions :]

    def _put(self, x: Tensor, prices: Tensor) -> None:
        domain = self._problem.layout.blocks[-1].domain
        nearest = domain._project(prices[..., None])[..., 0]
        x[:, self._first :] = nearest.index_select(-1, self._mine)

    def _ratios(self) -> Tensor:
        """‖∇f‖/‖∇g‖, or 1 where either is still zero."""
        ratios = (self.cost_slopes / self.slopes).sqrt()
        return torch.where(ratios.isfinite() & (ratios > 0), ratios, 1.0)

    def _units(self) -> Tensor:
        ratios = self._ratios()
        size = self._integrals.abs().minimum(SETTINGS.most_growth * ratios)
        return ratios + SETTINGS.growth * size

    def _review(self, x: Tensor, draws: Draws) -> None:
        problem = self._problem
        size = max(sum(leaf.numel() for leaf in draws), 1)
        room = min(SETTINGS.held // size, problem.oracle.largest_batch // max(length(draws), 1))
        ahead = -self.seen % SETTINGS.review
        if problem.formulation.in_batches and ahead < min(SETTINGS.batches, room):
            self.held.append(tuple(leaf.clone() for leaf in draws))
        if ahead:
            return
        whole = problem.space.gather(x)
        union = self._union()
        # The first review has one batch to go by, so the second replaces what it found.
        weight = 1 - SETTINGS.review_memory if self.seen > SETTINGS.review else 1.0
        self._measure_cost_slopes(whole, draws, weight)
        self._measure_slopes(whole, union or draws, weight)
        if union:
            self._measure_bias(whole, union)
        self.held = []

    def _union(self) -> Draws:
        """Of the batches that are held, unless they are padded to different lengths."""
        shapes = {tuple(leaf.shape[1:] for leaf in draws) for draws in self.held}
        if len(self.held) < 2 or len(shapes) > 1:
            return ()
        return tuple(torch.cat(column) for column in zip(*self.held, strict=True))

    def _measure_cost_slopes(self, whole: Tensor, draws: Draws, weight: float) -> None:
        space = self._problem.space
        layout = self._problem.layout
        without_prices = space.local(layout.padded(whole[:, : layout.decisions]))
        gradient = space.gather(self._problem.oracle(without_prices, draws))
        squares = gradient[:, : layout.decisions].square().sum(-1, keepdim=True)
        self.cost_slopes = self.cost_slopes.lerp(squares, weight)

    def _measure_slopes(self, whole: Tensor, draws: Draws, weight: float) -> None:
        """Along a move d of random signs, the mean of (∇g·d)² is ‖∇g‖²."""
        problem = self._problem
        layout = problem.layout
        reach = problem.eps**SETTINGS.move * _typical(whole[:, : layout.decisions])
        shape = (SETTINGS.moves, 1, layout.size)
        signs = problem.sampler.uniform(shape, "multipliers", self.seen).sign()
        points = torch.cat([whole[None], whole + reach * signs])
        rows = problem.oracle.constraints(points, draws=draws)
        # A move may leave the domain, where a constraint need not be defined.
        slopes = ((rows[1:] - rows[0]) / reach).square().nanmean(0)
        self.slopes = torch.where(slopes.isfinite(), self.slopes.lerp(slopes, weight), self.slopes)

    def _measure_bias(self, whole: Tensor, union: Draws) -> None:
        constraints = self._problem.oracle.constraints
        each = torch.stack([constraints(whole, draws=draws) for draws in self.held])
        bias = (each.nanmean(0) - constraints(whole, draws=union)).nan_to_num(0.0, 0.0, 0.0)
        self.bias = bias.lerp(self.bias, SETTINGS.review_memory)


def _typical(decisions: Tensor) -> Tensor:
    size = decisions.square().mean(-1, keepdim=True).sqrt()
    return torch.where(size > 0, size, 1.0)
