"""A game as one mixed complementarity problem (MCP): find z within its bounds such that

    F_i(z) = 0 where lower_i < z_i < upper_i,   F_i(z) ≥ 0 at lower_i,   F_i(z) ≤ 0 at upper_i.

F is the sum over the scenarios of their KKT conditions, weighted by their probabilities. Under
noise it is their mean over some draws. Unknowns are (runs, size), in the widest dtype of the
device; the user's functions see the solve's dtype.

The user's functions are only called at `inside(z)`: the nearest point of the domains, which for a
map that is not affine is a tiny *inset* off the bounds. F is built up in these layers:

    kkt.Conditions.rows   the KKT conditions in one scenario
    MCP.map               their sum over the scenarios, at `inside`; infinite rows made harmless
    MCP.value             plus the sample's offset, and the rows of sets known by a projection
    KKTSystem.value       continued linearly where z breaks a set's rows; methods solve this
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from .._graph.branches import has_fragile_branches
from .._graph.lifting import Added, Lifted
from .._graph.lifts import Role
from .._graph.structure import Treatment
from .._model.calling import Caller
from .._model.risk import Worst, by_scenario
from .._noise.draws import Draws, length, take
from .._runtime.clock import heed
from .._runtime.vectors import finite, padded, positive_or, repeated
from .bounds import is_pushed
from .constraints import Rows
from .derivative import Autograd, Derivative
from .domains import Domains
from .kkt import Conditions, GameFunction
from .placement import Placement
from .risk import weights_of
from .scenario import Scenario, gathered, scattered
from .starts import starts
from .traced import TracedGame
from .unknowns import Aversion, Limit, SetRows, Unknowns


@dataclass(frozen=True)
class MCPSettings:
    # The intermediate numbers of one batch of products with the Jacobian.
    elements_at_once: int = 2**22
    # A row that is under the inset to this power shows nothing but the inset.
    faint: float = 0.6
    # Robinson's stepsize is measured from this many points, spread over half a member's size.
    robinson_points: int = 4
    # A scenario with less than this share of the largest probability is rare.
    rare: float = 1e-3


SETTINGS = MCPSettings()


class Data(NamedTuple):
    """What the map of a noisy game depends on, beside the unknowns."""

    draws: Draws = ()
    offset: Tensor | None = None  # added to the rows of the decisions and prices
    widths: Tensor | None = None  # (runs, gaps), over which the kinks of the samples are rounded


class MCP:
    """`treated` are the treatments of kinks to apply. Other kinks stay as they are.

    With `even`, a rare scenario's barrier is as strong as any other's; see `first_units`.
    """

    def __init__(
        self,
        placement: Placement,
        scenario: Scenario,
        domains: Domains,
        traced: TracedGame,
        treated: set[Treatment],
        *,
        even: bool = False,
    ) -> None:
        self._is_even = even
        self.placement = placement
        self.scenario = scenario
        self.domains = domains
        self.traced = traced
        self.data = Data(placement.examples)
        self.layout = placement.formulation.layout
        self.kinks = [kink for kink in traced.structure.kinks if kink.treatment in treated]
        self._lifted = None
        if traced.program is not None and (self.kinks or has_fragile_branches(traced.program)):
            self._lifted = Lifted(traced.program, self.kinks, placement.like)
        self.unknowns = Unknowns(
            placement, scenario, domains, self._lifted.added if self._lifted else []
        )
        self.conditions = Conditions(placement, scenario, self.unknowns, self._lifted)
        self.lower = self.unknowns.lower
        self.upper = self.unknowns.upper
        self.size = self.unknowns.size
        is_fixed = self.lower == self.upper
        self._is_fixed = is_fixed if is_fixed.any() else None
        curved = any(region.domain._curved for region in domains.with_rows)
        self.is_affine = traced.structure.is_affine and not (
            curved or domains.opaque or self.conditions.is_averse
        )

    def over(self, data: Data) -> "MCP":
        """The same unknowns, with other data."""
        other = copy.copy(self)
        other.data = data
        return other

    def placed(self, placement: Placement, scenario: Scenario, traced: TracedGame) -> "MCP":
        """The same unknowns, in a placement that differs only in the data of its runs."""
        other = copy.copy(self)
        other.placement = placement
        other.scenario = scenario
        other.traced = traced
        return other

    def reading(self, data: Draws) -> "MCP":
        """With these tensors for the data of its runs."""
        placement = replace(self.placement, caller=self.placement.caller.with_data(data))
        return self.placed(placement, self.scenario.placed(placement), self.traced)

    @property
    def is_rewritten(self) -> bool:
        """Whether F comes from a rewritten graph, and not from the user's functions as they are."""
        return self._lifted is not None

    @property
    def has_lifted_kinks(self) -> bool:
        return bool(self._lifted and self._lifted.added)

    @property
    def has_rounded_kinks(self) -> bool:
        return bool(self._lifted and self._lifted.width_count)

    @property
    def has_mirrored_rows(self) -> bool:
        """Whether all that follows the decisions are prices of limits that bind everyone.

        The rows of those in the Jacobian are then their columns, negated.
        """
        sources = [span.source for span in self.unknowns.spans]
        are_shared = all(
            isinstance(each, Rows) and not (each.constraint.owner or each.constraint.exempt)
            for each in sources
        )
        is_direct = not (self.domains.opaque or self.placement.radius is not None)
        return bool(sources) and are_shared and is_direct and not self.conditions.is_averse

    @property
    def samples(self) -> int:
        """How many samples or scenarios one evaluation passes through."""
        return max(length(self.data.draws), self.placement.formulation.scenarios)

    @property
    def products_at_once(self) -> int:
        each = self.placement.elements * max(length(self.data.draws), 1) + 8 * self.size
        return max(1, SETTINGS.elements_at_once // (each * len(self.placement.start)))

    @cached_property
    def _mean_probability(self) -> Tensor:
        """For each unknown, the mean probability of its scenarios, over that of all scenarios."""
        index = self.unknowns.index
        if index is None:
            return repeated(1.0, self.lower)
        by_scenario = (len(index) * self.probabilities)[:, None, None].expand(-1, 1, index.shape[1])
        return scattered(by_scenario, index, self.size)[0] / self.unknowns.sightings.clamp(min=1)

    @cached_property
    def has_rare_scenarios(self) -> bool:
        """Whether a rare scenario can count for much: by its constraints, or as the worst."""
        formulation = self.placement.formulation
        has_worst = any(isinstance(risk, Worst) for risk in formulation.risks.values())
        if not (has_worst or any(rows.in_each for rows in formulation.rows)):
            return False
        return bool(self.probabilities.min() < SETTINGS.rare * self.probabilities.max())

    @cached_property
    def likelihood(self) -> Tensor:
        """For each unknown, the weight of its barrier."""
        is_raised = self._is_even and self.has_rare_scenarios
        return self._mean_probability.clamp(min=1) if is_raised else self._mean_probability

    def first_units(self, ones: Tensor) -> tuple[Tensor, Tensor]:
        """The scales of the rows and the columns from which to equilibrate.

        A barrier that is weighted as its scenario's rows are lets all scenarios converge together.
        But where a rare one holds the first stage back, its multipliers are of the order 1/p, and
        steps under so weak a barrier never get there. So the even barrier starts them at that size.
        """
        if not (self._is_even and self.has_rare_scenarios):
            return ones / self.likelihood, ones
        unknowns = self.unknowns
        rows = ones / self._mean_probability.where(unknowns.is_dual, self.likelihood)
        raised = (self.likelihood / self._mean_probability).where(unknowns.is_multiplier, 1.0)
        return rows, ones * raised

    # From unknowns to points and back.

    def inside(self, z: Tensor) -> tuple[Tensor, bool]:
        """Where the map is evaluated for `z`, and whether `z` breaks the rows of a set."""
        return self.domains.nearest(z, off_bounds=not self.is_affine)

    def within_rows(self, z: Tensor) -> Tensor:
        """As `inside`, but without the inset, and leaving Robinson's unknowns as they are."""
        return z if self.domains.opaque else self.domains.nearest(z, off_bounds=False)[0]

    def point(self, z: Tensor, *, off_bounds: bool = False) -> Tensor:
        """The decisions, in their domains, and the prices, in the solve's dtype."""
        point = self.domains.nearest(z[:, : self.layout.size], off_bounds=off_bounds)[0]
        return point.to(self.placement.like.dtype)

    def defined_point(self, z: Tensor, *, with_slopes: bool = False) -> Tensor:
        """As `point`, but inset where a cost is undefined on the bound, as x·log x is at 0.

        An infinite slope that holds it on the bound, as that of √x does, counts as undefined only
        `with_slopes`, or under noise.
        """
        x = self.point(z)
        inner = x if self.is_affine else self.point(z, off_bounds=True)
        if torch.equal(x, inner):
            return x
        first = self.over(self.data._replace(draws=take(self.data.draws, 0, 1)))
        value = first.map(self.domains.nearest(z, off_bounds=False)[0])
        is_held = is_pushed(z, value, self.lower, self.upper)
        is_defined = value.isfinite() | (is_held & (not with_slopes and not self.data.draws))
        return torch.where(is_defined.all(-1, keepdim=True), x, inner)

    def embed(self, point: Tensor, *, central: bool = False) -> Tensor:
        """The unknowns that go with decisions and prices. Other multipliers are zero.

        The added unknowns reproduce the kinks and the risk measures, or are `central`: well inside
        their bounds.
        """
        z = padded(point.to(self.unknowns.like), self.size)
        spans = [
            span
            for span in self.unknowns.spans
            if isinstance(span.source, Added | Aversion | Limit)
        ]
        if spans:
            x = point[:, : self.layout.decisions].to(self.placement.like)
            for span, values in starts(
                self.placement, self.scenario, self._lifted, spans, x, central
            ):
                z[:, span.whole] = finite(values).flatten(1)
        return z

    @property
    def origin(self) -> Tensor:
        """A point of the domains that goes with the start."""
        return self.inside(self.embed(self.placement.start, central=True))[0]

    # The map.

    def value(self, z: Tensor, inside: Tensor) -> Tensor:
        """F(z), for a `z` that keeps to the sets' rows. `inside` is where to evaluate for it."""
        value = self._without_inset(self.map(inside), z, inside)
        if self.data.offset is not None:
            value = value + padded(self.data.offset, self.size)
        if self.domains.opaque:
            value = value + torch.where(self.gamma > 0, (z - inside) / self.gamma, 0.0)
        return value

    def map(self, inside: Tensor) -> Tensor:
        """The KKT conditions at a point of the domains, by the user's functions if they serve."""
        return self._over_ranks(self._rows(*self._leaves(inside), create_graph=False).detach())

    def with_graph(self, z: Tensor, *, inset: bool = True) -> Tensor:
        """F at z, differentiable in whatever the user's functions capture."""
        inside = self.inside(z) if inset else self.domains.nearest(z, off_bounds=False)
        use_trace = self.traced.has_same_gradients
        if self.is_rewritten and not use_trace and self.traced.has_lost_gradients:
            raise ValueError(
                "the equilibrium cannot be differentiated: its kinks are read from a graph, which "
                "does not keep a no_grad block or a custom backward. Apply those to the tensor "
                "before the solve, or use detach()"
            )
        return self._rows(*self._leaves(inside[0]), create_graph=True, use_trace=use_trace)

    def derivative(self, inside: Tensor) -> Derivative:
        """Autograd's products with the Jacobian of `map`."""
        leaves = self._leaves(inside)
        value = self._rows(*leaves, create_graph=True, use_trace=True)
        return Autograd(value, *leaves, self._over_ranks)

    def unguarded(self, z: Tensor, *, create_graph: bool) -> Autograd:
        """F at z itself, from the graph. It reads no value, and so can be traced."""
        leaves = self._leaves(z)
        value = self._rows(*leaves, create_graph=create_graph, use_trace=True, is_raw=True)
        return Autograd(value, *leaves, self._over_ranks)

    def infinite_rows(self, inside: Tensor) -> Tensor:
        """Those that an infinite bound in a constraint or a kink makes constant."""
        rows = self._over_ranks(
            self._rows(*self._leaves(inside), create_graph=False, is_raw=True).detach()
        )
        return rows.isinf() & ~self.unknowns.is_decision

    def game_map(self, z: Tensor) -> Tensor:
        """The rows of the decisions and prices, with the kinks' weights and without the sets."""
        of_sets = self.unknowns.mask(
            s for s in self.unknowns.spans if isinstance(s.source, SetRows)
        )
        value = self.map(self.inside(z)[0].masked_fill(of_sets, 0))
        return value[:, : self.layout.size].to(self.placement.like)

    def _leaves(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """What players and multipliers move, and the decisions as rivals see them."""
        return z.detach().requires_grad_(), z[:, : self.layout.decisions].detach().requires_grad_()

    def _over_ranks(self, value: Tensor) -> Tensor:
        """Each rank that divides the samples or the scenarios has a mean over its own."""
        return self.placement.team.mean(value, "samples")

    def batch(self) -> tuple[Caller, Draws]:
        """This rank's samples or scenarios. Under risk, the k of `risk` is their last leaf."""
        formulation = self.placement.formulation
        caller, draws = self.scenario.batch(self.data.draws)
        if formulation.tree is None:
            return caller, draws
        if formulation.risks:
            probabilities = formulation.tree.probabilities
            steepness = torch.stack(
                [risk._steepness(probabilities) for risk in formulation.risks.values()], -1
            )
            draws = (*draws, steepness[:, None].expand(-1, draws[0].shape[1], -1))
        mine = self._my_scenarios
        return caller, tuple(leaf[mine] for leaf in draws)

    @property
    def _my_scenarios(self) -> slice:
        team = self.placement.team
        count = self.placement.formulation.scenarios
        return team.share(count, "samples") if count >= team.size else slice(0, count)

    def my_scenarios(self) -> tuple[slice, Tensor]:
        """This rank's, with weights that make the mean over the ranks the sum over all."""
        tree = self.placement.formulation.tree
        assert tree is not None
        mine = self._my_scenarios
        ranks = 1 if mine == slice(0, tree.count) else self.placement.team.size
        return mine, ranks * self.probabilities[mine]

    @cached_property
    def probabilities(self) -> Tensor:
        """They sum to 1 in the unknowns' dtype, so a row that all scenarios share is exact."""
        tree = self.placement.formulation.tree
        given = self.lower.new_ones(1) if tree is None else tree.probabilities.to(self.lower)
        return given / given.sum()

    def game_function(self, caller: Caller, *, use_trace: bool) -> GameFunction:
        """The traced graph has second derivatives where the user's functions may not."""
        program = self.traced.program
        return (
            program if use_trace and program is not None else partial(self.scenario.outputs, caller)
        )

    def widths(self, runs: int) -> Tensor:
        if self.data.widths is not None:
            return self.data.widths
        return self.placement.like.new_zeros(runs, self._lifted.width_count if self._lifted else 0)

    @torch.enable_grad()
    def _rows(
        self,
        z: Tensor,
        others: Tensor,
        *,
        create_graph: bool,
        use_trace: bool = False,
        is_raw: bool = False,
    ) -> Tensor:
        heed()
        caller, draws = self.batch()
        mine, probabilities = (
            self.my_scenarios() if self.placement.formulation.tree else (None, None)
        )
        rows = partial(
            self.conditions.rows,
            game_function=self.game_function(caller, use_trace=use_trace),
            create_graph=create_graph,
        )
        widths = self.widths(len(z))

        def in_each(function: Callable[..., Tensor], *given: Tensor) -> Tensor:
            return caller.on_draws(function, given, draws, moved=True)

        def mean(function: Callable[..., Tensor], *given: Tensor) -> Tensor:
            values = caller.on_draws(function, given, draws)
            if probabilities is not None:
                return (by_scenario(probabilities, values) * values).sum(0)
            return values.mean(0) if len(values) > 1 else values[0]

        if self.unknowns.index is None:
            value, cost = rows(z, others, widths, mean)
        else:
            assert probabilities is not None
            index = self.unknowns.index[mine]
            local = gathered(z, index)
            rivals = gathered(others, index[:, : self.scenario.size])
            value, cost = rows(local, rivals, widths.expand(len(index), -1, -1), in_each)
            value = scattered(by_scenario(probabilities, value) * value, index, self.size)
            cost = cost.sum(0)
        return value if is_raw else self._guarded(value, cost)

    def _guarded(self, value: Tensor, cost: Tensor) -> Tensor:
        if (value.detach().sum() + cost.detach().sum()).isfinite():
            return value
        is_decision = self.unknowns.is_decision
        # An infinite row holds its unknown on a bound as any other constant would.
        has_bound = torch.where(value > 0, self.lower, self.upper).isfinite()
        value = torch.where(value.isinf() & has_bound & ~is_decision, value.detach().sign(), value)
        if self._is_fixed is not None:
            value = value.masked_fill(self._is_fixed & ~value.isfinite(), 0)
        # A cost can be NaN while its gradient is finite. Let the map show it.
        return value.masked_fill(~cost.isfinite() & is_decision, torch.nan)

    def _without_inset(self, value: Tensor, z: Tensor, inside: Tensor) -> Tensor:
        """A row of decisions that are all on their bounds must not show the inset."""
        cut = self.layout.decisions
        if self.is_affine:
            return value
        faint = (value != 0) & (value.abs() < self.domains.inset**SETTINGS.faint)
        if not faint.any():
            return value
        # A decision that the inset pushes against its bound is held there in any case.
        faint = faint & ~(is_pushed(z, value, self.lower, self.upper) & self.unknowns.is_decision)
        faint[:, :cut] &= z[:, :cut] != inside[:, :cut]
        if not faint.any() or torch.equal(z[:, :cut], inside[:, :cut]):
            return value
        on_bounds = self.map(self.domains.nearest(z, off_bounds=False)[0])
        return value.masked_fill(faint & (on_bounds == 0), 0)

    @cached_property
    def gamma(self) -> Tensor:
        """For Robinson's unknowns, a stepsize that moves a member by about its size; else 0."""
        placement = self.placement
        members = self.unknowns.members
        trial = self.layout.padded(placement.trial).expand_as(placement.start)
        size = positive_or(members.inf_norm(padded(trial, self.size)), 1.0)
        moves = placement.random((SETTINGS.robinson_points, 1, self.layout.size), "robinson").to(
            trial
        )
        points = placement.project(trial + 0.5 * size[:, : self.layout.size] * moves)
        example = self.over(Data(placement.examples))
        values = finite(torch.stack([example.map(self.inside(self.embed(x))[0]) for x in points]))
        change = members.inf_norm(values - values[:1]).amax(0) + 0.01 * members.inf_norm(
            values
        ).amax(0)
        steps = (size / positive_or(change, size))[0]
        gamma = torch.zeros_like(self.lower)
        for region in self.domains.opaque:
            gamma[region.span] = steps[region.span] if region.name else steps[region.span].min()
        return gamma

    # Under noise.

    def group_means(self, z: Tensor, draws: Draws, groups: int) -> Tensor:
        """The rows of a point, averaged over equal parts of `draws`: (groups, runs, rows)."""
        inside = self.inside(z)[0]
        runs = len(z)
        each = length(draws) // groups
        samples = min(each, max(1, self.placement.room // runs))
        at_once = max(1, self.placement.room // (runs * samples))
        parts = [
            leaf[: each * groups].unflatten(0, (groups, each)).transpose(0, 1) for leaf in draws
        ]
        means = z.new_zeros(groups, runs, self.layout.size)
        for first, start in product(range(0, groups, at_once), range(0, each, samples)):
            # The groups come as further copies of the runs.
            some = [part[start : start + samples, first : first + at_once] for part in parts]
            count, copies = some[0].shape[:2]
            widths = self.widths(runs).repeat(copies, 1)
            part = self.over(Data(tuple(leaf.flatten(1, 2) for leaf in some), None, widths))
            value = part._rows(*self._leaves(inside.repeat(copies, 1)), create_graph=False).detach()
            value = value[:, : self.layout.size].unflatten(0, (copies, runs))
            means[first : first + copies] += value * (count / each)
        return self._over_ranks(means)

    def gaps(self, point: Tensor, draws: Draws) -> Tensor:
        """How far the kinks that are rounded are from each sample: (samples, runs, gaps)."""
        lifted = self._lifted
        assert lifted is not None
        heed()
        x = point[:, : self.layout.decisions]
        return self.placement.caller.on_draws(
            lambda x, *data: lifted.gaps([x, x, *data]), [x], draws
        )

    # Under risk.

    def risk_weights(self, z: Tensor) -> Tensor:
        """Risk-adjusted probabilities over true ones: (runs, scenarios, averse members)."""
        formulation = self.placement.formulation
        assert formulation.tree is not None
        found = []
        for span in self.unknowns.spans:
            if isinstance(span.source, Aversion) and span.role is Role.WEIGHT:
                risk = formulation.risks[span.source.player]
                shares = z[:, span.whole].unflatten(1, (span.copies, span.size))
                found.append(
                    weights_of(
                        risk, shares, risk._steepness(formulation.tree.probabilities)[:, None]
                    )
                )
        return torch.cat(found, -1).to(self.placement.like)
