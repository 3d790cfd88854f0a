"""A game as one complementarity problem: find z within its bounds where F(z) pushes only on them.

Points are (runs, size), in the widest dtype of the device. The user's functions see the solve's
dtype, and only points of the domains: beyond a set's rows, F goes on linearly from the nearest
such point. For a set known by its projection alone, the unknown is Robinson's u, with x = Π(u) and
the row F(x) + (u − x)/γ.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.clock import heed
from .across import dividing
from .derivative import Autograd, Derivative, Differences, ThroughProjections
from .draws import Draws, length, take
from .kinks import Catcher, Lifted, Rounded, Supply, Treatment
from .problem import Problem
from .survey import Plan, run_game
from .unknowns import Region, Unknowns

# The intermediate numbers of one batch of Jacobian products.
_ELEMENTS = 2**22
# How near to a bound of zero the map is evaluated. Its slope under a logarithm is still finite.
_INSET = {torch.float64: 1e-32, torch.float32: 1e-18}
# A set's row may be off by this share of the point, which is rounding in a linear solve.
_ROW_SLACK = 1e-12


class Average(NamedTuple):
    """What the map of a noisy game is the mean of."""

    draws: Draws = ()
    offset: Tensor | None = None  # added to the decisions' rows
    widths: Tensor | None = None  # (runs, gaps), over which the kinks of the samples are rounded


class FlatProblem:
    def __init__(self, problem: Problem, plan: Plan, average: Average) -> None:
        self.problem, self.plan, self.average = problem, plan, average
        self.unknowns = unknowns = Unknowns(problem, plan)
        self.lower, self.upper, self.size = unknowns.lower, unknowns.upper, unknowns.size
        lower, upper = (b[: unknowns.decisions].to(problem.like) for b in (self.lower, self.upper))
        inset = torch.minimum(lower.new_tensor(_INSET[lower.dtype]), (upper - lower) / 4)
        self._inner = (
            torch.maximum(lower.nextafter(upper), lower + inset),
            torch.minimum(upper.nextafter(lower), upper - inset),
        )
        self.by_differences = False
        self._ahead: tuple[Tensor, Derivative, int] | None = None

    def over(self, average: Average) -> "FlatProblem":
        """The same unknowns, and the mean over other samples."""
        other = copy.copy(self)
        other.average, other._ahead = average, None
        return other

    @property
    def products_at_once(self) -> int:
        each = self.problem.elements * max(length(self.average.draws), 1) + 8 * self.size
        return max(1, _ELEMENTS // (each * self.problem.space.most_runs))

    def value(self, z: Tensor) -> Tensor:
        inside, outside = self._located(z)
        if outside:
            # That takes the derivative, which the next step is likely to ask for.
            self._ahead, before = None, self.problem.field.work.evaluations
            derivative = self._extended(z, inside, outside)
            self._ahead = z, derivative, self.problem.field.work.evaluations - before
            return derivative.value
        with torch.enable_grad():
            value = self._map(*self._leaves(inside), graph=False).detach()
        return self._finished(value, z, inside)

    def derivative(self, z: Tensor) -> Derivative:
        ahead, self._ahead = self._ahead, None
        if ahead is not None and ahead[0] is z:
            # A resumed run has to evaluate again, and must reach the same count.
            self.problem.field.work.evaluations += ahead[2]
            return ahead[1]
        del ahead
        return self._extended(z, *self._located(z))

    def _extended(self, z: Tensor, inside: Tensor, outside: bool) -> Derivative:
        derivative = self._derivative_inside(inside)
        value = self._finished(derivative.value, z, inside)
        if outside:
            value = value + derivative.push((self._robinson(z) - inside)[None])[0].nan_to_num()
        if self.unknowns.opaque:
            derivative = ThroughProjections(derivative, self._tangent(z), 1 / self.gamma)
        derivative.value = value
        return derivative

    def with_graph(self, z: Tensor) -> Tensor:
        """F at z, differentiable in whatever the user's functions capture."""
        with torch.enable_grad():
            return self._map(*self._leaves(self._located(z)[0]), graph=True)

    def game_map(self, z: Tensor) -> Tensor:
        """The map of decisions and prices, as the kinks' weights give it, without the sets."""
        inside, size = self._located(z)[0], self.problem.layout.size
        inside[:, size : self.unknowns.first_lift] = 0
        value = self._map(*self._leaves(inside), graph=False).detach()[:, :size]
        return self.problem.team.mean(value, "samples").to(self.problem.like)

    def group_means(self, z: Tensor, draws: Draws, groups: int) -> Tensor:
        """The rows that samples can move, over equal parts of `draws`: (groups, runs, rows)."""
        problem, inside, each = self.problem, self._located(z)[0], length(draws) // groups
        runs, widths = len(z), self.average.widths
        samples = min(each, max(1, problem.field.room // runs))
        at_once = max(1, problem.field.room // (runs * samples))
        parts = [
            leaf[: each * groups].unflatten(0, (groups, each)).transpose(0, 1) for leaf in draws
        ]
        means = z.new_zeros(groups, runs, problem.layout.size)
        for first, start in product(range(0, groups, at_once), range(0, each, samples)):
            some = tuple(p[start : start + samples, first : first + at_once] for p in parts)
            count, copies = some[0].shape[:2]
            as_runs = tuple(leaf.flatten(1, 2) for leaf in some)
            part = self.over(
                Average(as_runs, None, None if widths is None else widths.repeat(copies, 1))
            )
            value = part._map(*self._leaves(inside.repeat(copies, 1)), graph=False).detach()
            problem.field.work.evaluations += count * (copies - 1)
            value = value[:, : problem.layout.size].unflatten(0, (copies, runs))
            means[first : first + copies] += value * (count / each)
        return problem.team.mean(means, "samples")

    def point(self, z: Tensor, *, off_bounds: bool = False) -> Tensor:
        """The decisions, in their domains, and the prices, in the solve's dtype."""
        inside = self._located(z, off_bounds=off_bounds)[0]
        return inside[..., : self.problem.layout.size].to(self.problem.like.dtype)

    def defined_point(self, z: Tensor) -> Tensor:
        """On a bound, unless a cost is undefined there, as x log x is at 0."""
        x, inner = self.point(z), self.point(z, off_bounds=True)
        if torch.equal(x, inner):
            return x
        value = self.problem.field(x, take(self.average.draws, 0, 1))
        return torch.where(value.isfinite().all(-1, keepdim=True), x, inner)

    def within_rows(self, z: Tensor) -> Tensor:
        """The nearest unknowns at which the map is the user's own, and not its extension."""
        return z if self.unknowns.opaque else self._located(z, off_bounds=False)[0]

    def moves(self, z: Tensor, directions: Tensor) -> Tensor:
        """How `point` changes with the unknowns. The map is its own transpose."""
        return self._tangent(z)(directions) if self.unknowns.opaque else directions

    def embed(self, point: Tensor, *, central: bool = False) -> Tensor:
        """The unknowns that go with decisions and prices. The sets' multipliers are zero."""
        unknowns = self.unknowns
        z = torch.nn.functional.pad(point.to(unknowns.like), (0, self.size - point.shape[-1]))
        if self.plan.lifted:
            z[:, unknowns.first_lift :] = self._lifts(
                point[:, : unknowns.decisions].to(self.problem.like), central
            )
        return z

    def gaps(self, point: Tensor, draws: Draws) -> Tensor:
        """How far the kinks that are rounded are from each sample: (samples, runs, gaps)."""

        def of_sample(x: Tensor, *sample: Tensor) -> Tensor:
            catcher = Catcher(lambda n: Rounded(None) if n in self.plan.rounded else None)
            run_game(self.problem, catcher, x, x, sample)
            gaps = [gap.flatten() for _, site in catcher.sites.values() for gap in site.gaps]
            return torch.cat([x[:0], *gaps])

        return self._batched(of_sample, [point[:, : self.unknowns.decisions]], draws)

    def _batched(
        self, function: Callable[..., Tensor], given: list[Tensor], draws: Draws
    ) -> Tensor:
        heed()
        return self.problem.field.caller.on_draws(function, given, draws)

    def _lifts(self, x: Tensor, central: bool) -> Tensor:
        def of_run(x: Tensor, *sample: Tensor) -> Tensor:
            catcher = Catcher(lambda n: Treatment() if n in self.plan.lifted else None)
            run_game(self.problem, catcher, x, x, sample)
            added = [u for _, site in catcher.sites.values() for u in site.unknowns]
            return torch.cat([(u.central if central else u.natural).flatten() for u in added])

        return self._batched(of_run, [x], self.problem.example_draws())[0].nan_to_num(0.0, 0.0, 0.0)

    def tilts(self, z: Tensor) -> Tensor:
        """Risk-adjusted probabilities over true ones: (runs, scenarios, averse members)."""

        def of_run(x: Tensor, lifts: Tensor, *sample: Tensor) -> Tensor:
            supply = Supply(lifts)
            catcher = Catcher(lambda n: Lifted(supply) if n in self.plan.lifted else None)
            run_game(self.problem, catcher, x, x, sample)
            return torch.cat([tilt.reshape(len(tilt), -1) for tilt in catcher.tilts.values()], 1)

        given = z[:, : self.unknowns.decisions], z[:, self.unknowns.first_lift :]
        return self._batched(of_run, [part.to(self.problem.like) for part in given], ())[0]

    def _leaves(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """What players and multipliers move, and the decisions as rivals see them."""
        return z.detach().requires_grad_(), z[
            :, : self.unknowns.decisions
        ].detach().requires_grad_()

    def _derivative_inside(self, z: Tensor) -> Derivative:
        mean = lambda value: self.problem.team.mean(value, "samples")  # noqa: E731
        if self.by_differences:
            plain = lambda z: mean(self._map(*self._leaves(z), graph=False).detach())  # noqa: E731
            return Differences(plain, z, self.lower, self.upper, self.problem.eps)
        with torch.enable_grad():
            leaves = self._leaves(z)
            return Autograd(self._map(*leaves, graph=True), *leaves, mean)

    def _without_inset(self, value: Tensor, z: Tensor, inside: Tensor) -> Tensor:
        """A constraint among decisions that are all on their bounds must not show the inset."""
        cut = self.unknowns.decisions
        rows = value[:, cut:]
        faint = (rows != 0) & (rows.abs() < _INSET[self.problem.like.dtype] ** 0.6)
        if not faint.any() or torch.equal(z[:, :cut], inside[:, :cut]):
            return value
        exact = self._map(*self._leaves(self._located(z, off_bounds=False)[0]), graph=False)
        return torch.cat([value[:, :cut], rows.masked_fill(faint & (exact[:, cut:] == 0), 0)], -1)

    def _finished(self, value: Tensor, z: Tensor, inside: Tensor) -> Tensor:
        value = self.problem.team.mean(self._without_inset(value, z, inside), "samples")
        offset = self.average.offset
        if offset is not None:
            value = value + torch.nn.functional.pad(offset, (0, self.size - offset.shape[-1]))
        if self.unknowns.opaque:
            value = value + torch.where(self.gamma > 0, (z - inside) / self.gamma, 0.0)
        return value

    @torch.enable_grad()
    def _map(self, z: Tensor, others: Tensor, *, graph: bool) -> Tensor:
        """The Lagrangian's gradient for the decisions, and its own row for each other unknown."""
        problem, unknowns, (draws, _, widths) = self.problem, self.unknowns, self.average
        cut, prices = unknowns.decisions, problem.layout.prices
        problem.field.work.evaluations += max(length(draws), problem.scenarios)
        # One split costs a backward pass one copy, where each slice would cost one of its own.
        first = unknowns.first_lift
        x, multipliers, lifts = z.split_with_sizes([cut, first - cut, self.size - first], -1)
        given = [x, others, lifts, z.detach()[:, :0] if widths is None else widths]
        with dividing(problem.team):
            outputs = self._batched(self._of_sample, [v.to(problem.like) for v in given], draws)
        outputs = outputs.mean(0) if length(draws) > 1 else outputs.squeeze(0)
        cost, shared, lifted = outputs.to(z).split_with_sizes([1, prices, self.size - first], -1)
        of_sets = [self._set_rows(region, x) for region, _, _ in unknowns.multipliers]
        rows = torch.cat([shared, *of_sets], -1) if of_sets else shared
        loss = cost.sum() + (multipliers * rows).sum()
        (gradient,) = torch.autograd.grad(loss, x, create_graph=graph)
        # A cost can be NaN while its gradient is finite. Let the map show it.
        if not cost.isfinite().all():
            gradient = torch.where(cost.isfinite(), gradient, torch.nan)
        return torch.cat([gradient, -rows, lifted.nan_to_num(torch.nan, 1.0, -1.0)], -1)

    @staticmethod
    def _set_rows(region: Region, z: Tensor) -> Tensor:
        return torch.cat(region.domain._rows(region.of(z)), -1).flatten(-2)

    def _of_sample(
        self, own: Tensor, others: Tensor, lifts: Tensor, widths: Tensor, *sample: Tensor
    ) -> Tensor:
        plan, supplies = self.plan, (Supply(lifts), Supply(widths))

        def treat(number: int) -> Treatment | None:
            if number in plan.lifted:
                return Lifted(supplies[0])
            return Rounded(supplies[1]) if number in plan.rounded and len(widths) else None

        catcher = Catcher(treat) if plan.lifted or len(widths) else None
        cost, shared = run_game(self.problem, catcher, own, others, sample)
        sites = catcher.sites.values() if catcher else ()
        return torch.cat([cost[None], *shared, *(r.flatten() for _, s in sites for r in s.rows)])

    def _robinson(self, z: Tensor) -> Tensor:
        if self.unknowns.opaque:
            z = z.clone()
            for region in self.unknowns.opaque:
                nearest = region.domain._project(region.of(z).to(self.problem.like))
                z[:, region.span] = nearest.flatten(-2)
        return z

    def _located(self, z: Tensor, *, off_bounds: bool = True) -> tuple[Tensor, bool]:
        """Where to evaluate for `z`, and whether that is elsewhere because of a set's rows.

        Just off a bound, slopes are those of the inside, and logarithms and roots are finite.
        """
        z, cut = self._robinson(z), self.unknowns.decisions
        x, broken = z[:, :cut], self.breaks_rows(z)
        if outside := bool(self.unknowns.multipliers) and bool(broken.any()):
            point = z[:, : self.problem.layout.size]
            point = point.to(self.problem.like) if self.unknowns.opaque else point
            x = torch.where(broken, self.problem.space.project(point)[:, :cut].to(z), x)
        bounds = self._inner if off_bounds else (self.lower[:cut], self.upper[:cut])
        return torch.cat([x.clamp(*(bound.to(x) for bound in bounds)), z[:, cut:]], -1), outside

    def breaks_rows(self, z: Tensor) -> Tensor:
        """The runs whose decisions are outside their sets' rows."""
        broken = torch.zeros_like(z[:, :1], dtype=torch.bool)
        for region, _, _ in self.unknowns.multipliers:
            x = region.of(z)
            # A slack of two sides in the point serves rows of any scale.
            slack = max(_ROW_SLACK, 2 * self.problem.eps) * x.abs().amax(-1, keepdim=True)
            swing = slack * (1 + 2 * (torch.arange(x.shape[-1], device=x.device) % 2))
            here, moved = region.domain._rows(x), region.domain._rows(x + swing)
            room = [
                torch.maximum((a - b).abs(), slack * 1e-3) for a, b in zip(here, moved, strict=True)
            ]
            excess = torch.cat([here[0] - room[0], here[1].abs() - room[1]], -1)
            broken = broken | (excess > 0).flatten(1).any(1, keepdim=True)
        return broken

    def _tangent(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        like = self.problem.like
        parts = [(r, r.domain._tangent(r.of(z).to(like))) for r in self.unknowns.opaque]

        def tangent(directions: Tensor) -> Tensor:
            moves = directions.clone()
            for region, derivative in parts:
                moves[..., region.span] = derivative(region.of(directions).to(like)).flatten(-2)
            return moves

        return tangent

    @cached_property
    def gamma(self) -> Tensor:
        """For Robinson's unknowns, a stepsize that moves a member by about its size; else 0."""
        problem, groups = self.problem, self.problem.space.members
        trial = problem.layout.padded(torch.cat([v.flatten() for v in problem.trial.values()]))
        size = groups.peak(trial)
        size = torch.where(size > 0, size, 1.0)
        points = problem.space.project(trial + 0.5 * size * problem.probe(4, "robinson"))
        draws = tuple(leaf[:, :1] for leaf in problem.example_draws())
        values = problem.field(points, draws).nan_to_num(0.0, 0.0, 0.0)
        change = groups.peak(values - values[:1]).amax(0) + 0.01 * groups.peak(values).amax(0)
        steps = (size / torch.where(change > 0, change, size))[0]
        gamma = self.unknowns.like.new_zeros(self.size)
        for region in self.unknowns.opaque:
            gamma[region.span] = steps[region.span] if region.name else steps[region.span].min()
        return gamma
