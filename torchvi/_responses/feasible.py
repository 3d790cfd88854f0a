"""Each deviator's feasible set, and how to pull a move back onto it.

A move may break no constraint by more than the fixed point does. With v(y) for the excess of its
rows, a point returns by Polyak's step on the cut that they give together:

    y ← Π(y − ‖v‖²/(g·d)·d),   g = ∇‖v‖²/2.

The direction d is g, less what would undo the step before (Camerini, Fratta and Maffioli's rule).
On linear equalities that is the method of conjugate gradients.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.clock import heed
from .._runtime.vectors import finite, inf_norm, positive_or
from .deviations import Deviations


@dataclass(frozen=True)
class FeasibleSettings:
    # A row may be off by so many roundings of its terms. Those grow with the point, but count
    # only up to eps to this power times their size at x.
    roundings: float = 32.0
    most_growth: float = -0.4
    # The terms are measured by so many moves, of this share of a size.
    moves: int = 4
    move_share: float = 0.1
    # A point gets at most so many steps, and gives up after so many that do not halve ‖v‖².
    most_steps: int = 80
    patience: int = 8
    # An inequality is aimed at from inside, by this share of the worst excess. That ends in a few
    # steps, where its edge would take one for each digit or so.
    inside: float = 0.1
    # On constraints that are not convex the steps may lead nowhere. There each stage of a search
    # may compute so many numbers for them, and a step counts as at least so many points.
    numbers: int = 2**29
    least_points: int = 256


SETTINGS = FeasibleSettings()


def has_constraints(deviations: Deviations) -> bool:
    problem = deviations.problem
    owners = {None, *deviations.names}
    has_rows = any(rows.constraint.owner in owners for rows in problem.formulation.rows)
    return (has_rows and problem.layout.prices > 0) or problem.game._joint is not None


def colours_of(deviations: Deviations) -> Tensor:
    """Deviators of one colour share no constraint, so they can try their moves together."""
    problem = deviations.problem
    placed = problem.formulation.rows
    binds_all = any(rows.constraint.owner is None for rows in placed)
    colours = deviations.members * (binds_all or problem.game._joint is not None)
    if any(rows.measure is not None for rows in placed):
        colours = colours * (problem.scenarios + 1) + deviations.scenarios + 1
    return colours


class FeasibleSets:
    """Of those deviators that move. If they `may_bend`, the steps have an allowance."""

    def __init__(self, deviations: Deviations, *, may_bend: bool = False) -> None:
        self._most_numbers = SETTINGS.numbers if may_bend else math.inf
        self._numbers = 0
        self.was_cut_short = False
        self._deviations = deviations
        self._problem = problem = deviations.problem
        self.is_whole_domain = not has_constraints(deviations)
        self.copies = 0  # how many evaluations of the constraints one point takes
        self.violation = torch.zeros_like(deviations.x[:, :1])  # the largest at x, over its terms
        if self.is_whole_domain:
            return
        x = deviations.x
        colours = colours_of(deviations)
        used = colours[deviations.labels[deviations.labels < deviations.count]].unique()
        self._has_colour = colours == used[:, None]
        self.copies = len(used)

        nudges = SETTINGS.move_share * deviations.sizes * deviations.random(SETTINGS.moves, "rows")
        points = torch.cat([x[None], deviations.projected(x + nudges)])
        # The rivals move too, since their terms are rounded as well.
        rows = self._rows(points, deviations.others + (points - x))
        place = torch.arange(rows.shape[-1], device=x.device)
        self._is_equality = (place >= problem.layout.inequalities) & (place < problem.layout.prices)
        self._limits = torch.where(self._is_equality, rows[0], rows[0].clamp(min=0))
        slopes = finite(rows[1:] - rows[0]).abs().mean(0) / SETTINGS.move_share
        terms = slopes + finite(rows[0]).abs()
        self._terms = positive_or(terms, 1.0)
        self._rounding = SETTINGS.roundings * problem.eps * (terms > 0)
        self.violation = inf_norm(self._limits / self._terms)
        self._bound = self._deviator_of_each_row(rows.shape[-1])

    @property
    def is_spent(self) -> bool:
        return self._numbers >= self._most_numbers

    def begin_stage(self) -> None:
        self._numbers = 0

    def _rows(self, points: Tensor, others: Tensor) -> Tensor:
        """Those of the constraints, and then those of the joint set."""
        problem = self._problem
        heed()
        found = [points[..., :0]]
        if problem.layout.prices:
            own, rest = (problem.layout.padded(each.expand_as(points)) for each in (points, others))
            found.append(problem.oracle.constraints(own, rest, self._deviations.draws))
        if (joint := problem.game._joint) is not None:
            flat = points.flatten(0, -2)
            if joint._described:
                rows = torch.vmap(joint._inequalities)(flat)
            else:
                rows = (flat - joint._project(flat.detach())).norm(dim=-1, keepdim=True)
            found.append(rows.unflatten(0, points.shape[:-1]))
        return torch.cat(found, -1)

    def _excess(self, points: Tensor) -> Tensor:
        return self._rows(points, self._deviations.others) - self._limits

    def _deviator_of_each_row(self, count: int) -> Tensor:
        """(colours, rows): the one of that colour whom the row binds, or the number of all."""
        deviations = self._deviations
        problem = self._problem
        device = deviations.x.device
        first_members = {}
        members = 0
        for block in problem.layout.players:
            first_members[block.name] = members
            members += block.members
        # Each row's member and scenario, or −1 if it is for all.
        member = torch.full((count,), -1, device=device)
        scenario = member.clone()
        for rows in problem.formulation.rows:
            constraint = rows.constraint
            place = torch.arange(math.prod(rows.shape), device=device)
            if rows.in_each:
                scenario[rows.span] = place // math.prod(rows.shape_in_one)
            if constraint.owner is not None:
                size = math.prod(constraint.shape)
                each = size // problem.game.players[constraint.owner]._members
                member[rows.span] = first_members[constraint.owner] + place % size // each

        # The last column is for those who move in all the scenarios.
        table = torch.full((members, problem.scenarios + 1), deviations.count, device=device)
        table[deviations.members, deviations.scenarios] = torch.arange(
            deviations.count, device=device
        )
        one_of_colour = self._has_colour.int().argmax(1, keepdim=True)
        member = torch.where(member < 0, deviations.members[one_of_colour], member)
        own_scenario = deviations.scenarios[one_of_colour]
        scenario = torch.where((scenario < 0) | (own_scenario < 0), own_scenario, scenario)
        bound = table[member, scenario]
        is_of_colour = torch.nn.functional.pad(self._has_colour, (0, 1)).gather(1, bound)
        return torch.where(is_of_colour, bound, deviations.count)

    def _squared_excess(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """By deviator: ‖v‖² if `points` require a gradient, and whether all its rows are met."""
        deviations = self._deviations
        x = deviations.x
        squares = points.new_zeros(*points.shape[:2], deviations.count + 1)
        worst = torch.zeros_like(squares)
        growth = deviations.largest(points.detach() / deviations.sizes)
        growth = growth.clamp(1, self._problem.eps**SETTINGS.most_growth)
        growth = torch.nn.functional.pad(growth, (0, 1))
        at_once = max(1, self._problem.oracle.room // points.shape[:2].numel())
        pairs = zip(self._has_colour.split(at_once), self._bound.split(at_once), strict=True)
        for has_colour, bound in pairs:
            alone = torch.where(deviations.spread(has_colour)[:, None, None], points, x)
            excess = self._excess(alone) / self._terms
            excess = excess.movedim(0, -2).flatten(-2)
            labels = bound.flatten()
            is_equality = self._is_equality.repeat(len(bound))
            sizes = torch.where(is_equality, excess.abs(), excess).detach()
            allowed = self._rounding.repeat(1, len(bound)) * growth.index_select(-1, labels)
            sizes = sizes.nan_to_num(torch.inf, torch.inf).masked_fill(sizes <= allowed, 0.0)
            worst.scatter_reduce_(-1, labels.expand(sizes.shape), sizes, "amax")
            if excess.requires_grad:
                aimed = excess + SETTINGS.inside * worst.index_select(-1, labels)
                aimed = torch.where(is_equality, excess, aimed.clamp(min=0))
                squares = squares.index_add(-1, labels, finite(aimed).square())
        return squares[..., :-1], worst[..., :-1] == 0

    def restored(self, points: Tensor, held: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Points near these points of the domains, and for which deviators they are feasible.

        Variables that are `held` or on a bound stay there if the others can do the work, since
        leaving a bound may cost a fixed fee.
        """
        deviations = self._deviations
        if self.is_whole_domain:
            return points, points.new_ones(*points.shape[:2], deviations.count, dtype=torch.bool)
        none = torch.zeros_like(points, dtype=torch.bool)
        chosen = none if held is None else held | none
        masks = [chosen | deviations.is_on_bound(points), chosen, none]
        found = points
        is_feasible = self._squared_excess(points)[1]
        for index, is_fixed in enumerate(masks):
            lacking = ~is_feasible.flatten(1).all(1)
            if not lacking.any():
                break
            if self.is_spent:
                self.was_cut_short = True
                break
            if index and torch.equal(is_fixed[lacking], masks[index - 1][lacking]):
                continue
            begun = torch.where(deviations.spread(is_feasible), found, points)
            found = found.clone()
            found[lacking], is_feasible[lacking] = self._pulled(begun[lacking], is_fixed[lacking])
        return found, is_feasible

    def _pulled(self, points: Tensor, is_fixed: Tensor) -> tuple[Tensor, Tensor]:
        deviations = self._deviations
        points = points.clone()
        is_feasible = points.new_zeros(*points.shape[:2], deviations.count, dtype=torch.bool)
        # The rest is kept only for the points that still move.
        moving = torch.arange(len(points), device=points.device)
        last = torch.zeros_like(points)
        least = torch.full_like(is_feasible, torch.inf, dtype=points.dtype)
        waited = torch.zeros_like(least)
        for _ in range(SETTINGS.most_steps):
            self._numbers += max(len(moving), SETTINGS.least_points) * self.copies * deviations.work
            with torch.enable_grad():
                here = points[moving].requires_grad_()
                squares, is_met = self._squared_excess(here)
                slope = _gradient(squares.sum() / 2, here)
            here = here.detach()
            squares = squares.detach()
            is_feasible[moving] = is_met
            waited = torch.where(squares < least / 2, 0.0, waited + 1)
            least = torch.where(waited == 0, squares, least)
            slope = finite(slope) * deviations.sizes * ~is_fixed[moving]
            is_working = ~is_met & (waited < SETTINGS.patience) & (deviations.largest(slope) > 0)
            goes_on = is_working.flatten(1).any(1)
            if not goes_on.any() or self.is_spent:
                break
            moved, last = self._step(here, squares * is_working, slope, last, is_fixed[moving])
            points[moving] = torch.where(deviations.spread(is_working), moved, here)
            moving, last, least, waited = (v[goes_on] for v in (moving, last, least, waited))
        return points, is_feasible

    def _step(
        self, y: Tensor, squares: Tensor, g: Tensor, last: Tensor, is_fixed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next point and its direction. `g` and the directions are in units of the sizes."""
        deviations = self._deviations
        sizes = deviations.sizes

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return deviations.spread(deviations.total(a * b))

        excess = deviations.spread(squares)
        # What the domain lets through of a plain step.
        plain = finite(excess / dot(g, g))
        d = finite((y - deviations.projected(y - plain * sizes * g, is_fixed)) / (plain * sizes))
        d = d - finite(dot(d, last).clamp(max=0) / dot(last, last)) * last
        length = finite(excess / dot(g, d)).clamp(min=0)
        return deviations.projected(y - length * sizes * d, is_fixed), d


def _gradient(total: Tensor, points: Tensor) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(total, points, materialize_grads=True)[0]
