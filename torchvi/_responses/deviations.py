"""Who can deviate alone: each member of the game, or each member within one scenario.

Every cost reads its rivals from the fixed point x. So all the deviators try a move in one call.
Here a point has the decisions alone, and many points are (points, runs, decisions).
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise.draws import Draws, length
from .._runtime.clock import heed
from .._runtime.vectors import finite, inf_norm, positive_or
from .._sampled.problem import Problem
from .._sampled.space import own_domains


@dataclass(frozen=True)
class DeviationSettings:
    # A member counts as at zero under this share of the largest decision, or eps to this power.
    negligible: float = 1e-12
    least: float = 1.9
    # A held variable is pushed so many sizes out before a projection, which is exact to eps to
    # this power.
    push: float = 100.0
    blur: float = 0.75
    # A batch in which a factorisation fails is halved so often, to find the points that work.
    most_halvings: int = 5
    # The search itself passes about so often over each point.
    passes: int = 16


SETTINGS = DeviationSettings()


class Positions(NamedTuple):
    """Of one player's decisions in a point. Each has a row for whoever can move those alone."""

    whole: Tensor  # (members, entries)
    before: Tensor | None  # with recourse: what is decided before the scenario is known
    within: Tensor | None  # and (scenarios·members, entries), what is decided within one


def positions_of(problem: Problem, names: list[str]) -> Iterator[Positions]:
    every = torch.arange(problem.layout.decisions, device=problem.like.device)
    for block in (block for block in problem.layout.players if block.name in names):
        rows = block.of(every)
        later = [
            rows[:, part.span].unflatten(1, (part.copies, -1))
            for part in block.parts
            if part.is_recourse
        ]
        if later:
            before = [rows[:, part.span] for part in block.parts if not part.is_recourse]
            within = torch.cat(later, 2).transpose(0, 1).flatten(0, 1)
            yield Positions(rows, torch.cat([rows[:, :0], *before], 1), within)
        else:
            yield Positions(rows, None, None)


class Deviations:
    """Of the members of the players `names` from `x`, with their costs averaged over `draws`.
    The rivals are at `others`, which is `x` unless it is given.

    `labels` has each position's deviator, or `count` if it has none. `ranks` numbers each one's
    variables that are worth moving singly, and is −1 for the others.
    """

    def __init__(
        self,
        problem: Problem,
        names: list[str],
        x: Tensor,
        draws: Draws,
        others: Tensor | None = None,
    ) -> None:
        self.problem = problem
        self.names = names
        self.x = x[:, : problem.layout.decisions]
        self.others = self.x if others is None else others
        self.draws = draws
        self._domains = own_domains(problem.layout)
        self.labels = torch.full_like(self.x[0], -1, dtype=torch.long)
        self.ranks = self.labels.clone()
        self.count = 0
        self.entries = 0  # the most variables of one deviator
        firsts = []
        for moved, singly in self._blocks():
            numbers = torch.arange(max(moved.shape), device=x.device)
            self.labels[moved] = self.count + numbers[: len(moved), None]
            self.ranks[singly] = numbers[: singly.shape[1]]
            self.count += len(moved)
            self.entries = max(self.entries, moved.shape[1])
            firsts.append(moved[:, 0])
        self.labels[self.labels < 0] = self.count
        self.singles = int(self.ranks.max()) + 1
        # Each deviator's member, among those of all the players.
        self.members = problem.layout.member_labels().to(x.device)[torch.cat(firsts)]

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """By player, with a row for each deviator: all its positions, and those to move singly."""
        for whole, before, _ in positions_of(self.problem, self.names):
            yield whole, whole if before is None else before

    @property
    def scenarios(self) -> Tensor:
        """Each deviator's scenario, or −1 if it moves in all."""
        return torch.full_like(self.members, -1)

    @property
    def probabilities(self) -> Tensor | float:
        """Of each deviator's scenario."""
        return 1.0

    def only(self, kept: Tensor) -> "Deviations":
        """The same deviators, of which only those that are `kept` move."""
        fewer = copy.copy(self)
        moves = self.spread(kept)
        fewer.labels = torch.where(moves, self.labels, self.count)
        fewer.ranks = torch.where(moves, self.ranks, -1)
        return fewer

    def on(self, draws: Draws) -> "Deviations":
        other = copy.copy(self)
        other.draws = draws
        return other

    # Between positions and deviators.

    def total(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(*values.shape[:-1], self.count + 1)
        return sums.index_add_(-1, self.labels, values)[..., :-1]

    def largest(self, values: Tensor) -> Tensor:
        """Each deviator's ∞-norm."""
        found = values.new_zeros(*values.shape[:-1], self.count + 1)
        index = self.labels.expand(values.shape)
        return found.scatter_reduce_(-1, index, values.abs(), "amax")[..., :-1]

    def spread(self, values: Tensor) -> Tensor:
        """Each deviator's value at its positions, and zero at the others."""
        return torch.nn.functional.pad(values, (0, 1)).index_select(-1, self.labels)

    def picked(self, points: Tensor, index: Tensor) -> Tensor:
        """For each deviator, its part of the point that `index` names along the first axis."""
        return points.gather(0, self.spread(index)[None])[0]

    def has_moved(self, points: Tensor) -> Tensor:
        return self.largest(points - self.x) > 0

    def normalised(self, directions: Tensor) -> Tensor:
        return finite(directions / self.spread(self.largest(directions)))

    # The domains.

    def projected(self, points: Tensor, held: Tensor | None = None) -> Tensor:
        """The nearest points of the deviators' domains. Whoever is no deviator stays at x.

        Variables that are `held` on their bounds stay there if the others can make up for it.
        """
        if self.has_only_boxes:
            return torch.where(self.labels < self.count, self._domains._project(points), self.x)
        lower, upper = self.bounds
        if held is not None:
            outwards = (points >= upper).to(points) - (points <= lower).to(points)
            points = points + SETTINGS.push * self.sizes * held * outwards
        points = self._domains._project(points)
        # Rounding must not lift a variable off its bound, where a fee may begin.
        for end in self.bounds:
            points = torch.where((points - end).abs() < self.blur * self.sizes, end, points)
        return torch.where(self.labels < self.count, points, self.x)

    @cached_property
    def is_in_box(self) -> Tensor:
        marks = torch.zeros_like(self.labels, dtype=torch.bool)
        for block in self.problem.layout.players:
            marks[block.span] = block.domain._separable
        return marks

    @property
    def has_only_boxes(self) -> bool:
        return all(block.domain._separable for block in self.problem.layout.players)

    @property
    def blur(self) -> float:
        """The share of a size by which a projected point may be off its domain."""
        return 0.0 if self.has_only_boxes else float(self.problem.eps**SETTINGS.blur)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """Those of a set that is known by its projection alone are infinite."""
        lower = torch.full_like(self.x[0], -torch.inf)
        upper = -lower
        for block in self.problem.layout.players:
            if block.domain._described:
                low, high = block.domain._bounds()
                block.of(lower).copy_(low)
                block.of(upper).copy_(high)
        return lower, upper

    def is_on_bound(self, points: Tensor) -> Tensor:
        lower, upper = self.bounds
        return (points <= lower) | (points >= upper)

    @cached_property
    def member_sizes(self) -> Tensor:
        """At each position, its member's largest decision, or 0 if that is only rounding."""
        problem = self.problem
        sizes = problem.space.members.inf_norm(problem.layout.padded(self.x))[:, : len(self.labels)]
        least = (SETTINGS.negligible * inf_norm(sizes)).clamp(min=problem.eps**SETTINGS.least)
        return sizes * (sizes > least)

    @cached_property
    def sizes(self) -> Tensor:
        """The unit of each variable's moves: its member's largest decision, within its bounds.

        A member at zero takes the width of its bounds, or else the game's largest decision.
        """
        lower, upper = self.bounds
        width = upper - lower
        overall = inf_norm(self.member_sizes)
        otherwise = torch.where(width.isfinite(), width, positive_or(overall, 1.0))
        return positive_or(positive_or(self.member_sizes, otherwise).minimum(width), 1.0)

    def random(self, count: int, *key: object) -> Tensor:
        """Numbers in [−1, 1], (count, 1, decisions), the same in every solve with this seed."""
        return self.problem.sampler.uniform((count, 1, len(self.labels)), "responses", *key)

    # The costs.

    @property
    def work(self) -> int:
        """The numbers that are computed for one point: in its costs, and to make and value it."""
        problem = self.problem
        each = problem.elements * max(length(self.draws), 1) + SETTINGS.passes * len(self.labels)
        return problem.space.most_runs * each

    def costs(self, points: Tensor) -> Tensor:
        """What each pays at `points`: (points, runs, deviators). It is infinite if undefined."""
        costs = _where_defined(self._costs, points, self.count)
        return costs.nan_to_num(torch.inf, torch.inf, torch.inf)

    def slopes(self, points: Tensor) -> Tensor:
        """The gradient of each one's cost in its own positions, or zeros where it has none."""
        return finite(_where_defined(self._slopes, points, points.shape[-1]))

    def _costs(self, points: Tensor) -> Tensor:
        padded = self.problem.layout.padded
        costs = self.problem.oracle.costs(
            padded(points), self.draws, others=padded(self.others), regularized=True
        )
        return torch.cat([costs[name].reshape(*points.shape[:2], -1) for name in self.names], -1)

    def _slopes(self, points: Tensor) -> Tensor:
        padded = self.problem.layout.padded
        slopes = self.problem.oracle(padded(points), self.draws, others=padded(self.others))
        return slopes[..., : points.shape[-1]]


class ScenarioDeviations(Deviations):
    """A gain in one scenario's recourse would be lost among the losses in the others."""

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        for _, _, within in positions_of(self.problem, self.names):
            assert within is not None
            yield within, within

    @property
    def scenarios(self) -> Tensor:
        every = torch.arange(self.problem.scenarios, device=self.x.device)
        players = self.problem.game.players
        return torch.cat([every.repeat_interleave(players[name]._members) for name in self.names])

    @property
    def probabilities(self) -> Tensor | float:
        assert self.problem.tree is not None
        # However rare a scenario is, a gain in it must not round to none.
        least = torch.finfo(self.x.dtype).tiny ** 0.5
        return self.problem.tree.probabilities[self.scenarios].to(self.x).clamp(min=least)

    def _costs(self, points: Tensor) -> Tensor:
        problem = self.problem
        caller = problem.oracle.caller

        def of_run(own: Tensor, others: Tensor, *data: Tensor) -> Tensor:
            decisions = problem.layout.split(own), problem.layout.split(others)
            paid = problem.formulation.scenario_costs(
                self.names, *decisions, caller.case(data), regularized=True
            )
            return torch.cat([costs.flatten() for costs in paid]).to(own.dtype)

        def of_some(some: Tensor) -> Tensor:
            heed()
            return caller.on_draws(of_run, [some, self.others.expand_as(some)], (), moved=True)

        at_once = max(1, problem.oracle.room // len(self.x))
        return torch.cat([of_some(some) for some in points.split(at_once)])

    def _slopes(self, points: Tensor) -> Tensor:
        with torch.enable_grad():
            own = points.detach().requires_grad_()
            return torch.autograd.grad(self._costs(own).sum(), own)[0]


def _where_defined(
    function: Callable[[Tensor], Tensor],
    points: Tensor,
    width: int,
    halvings: int = SETTINGS.most_halvings,
) -> Tensor:
    """Where a logarithm gives NaN, a Cholesky factor raises an error for its whole batch."""
    try:
        return function(points).detach()
    except torch.linalg.LinAlgError:
        if not halvings or len(points) == 1:
            return points.new_full((*points.shape[:2], width), torch.nan)
    halves = points.chunk(2)
    return torch.cat([_where_defined(function, half, width, halvings - 1) for half in halves])


def deviations_of(
    problem: Problem, names: list[str], x: Tensor, draws: Draws
) -> Iterator[Deviations]:
    """Of whole members, and then of those with recourse within each scenario."""
    yield Deviations(problem, names, x, draws)
    if later := with_recourse(problem, names):
        yield ScenarioDeviations(problem, later, x, draws)


def with_recourse(problem: Problem, names: list[str]) -> list[str]:
    pairs = zip(names, positions_of(problem, names), strict=True)
    return [name for name, positions in pairs if positions.within is not None]
