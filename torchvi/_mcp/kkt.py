"""The map F in one scenario: the KKT conditions of all the players. It is written here alone.

With the Lagrangian L = Σ costs + Σ multipliers·g, the rows are

    ∂L/∂x   for the decisions and the added variables,
    −g      for the multipliers of the constraints g ≤ 0 and g = 0,

and those of the kinks' weights and the risk measures, which `_graph/lifts` and `risk` give.

This is no potential. Each cost reads its player's decision from x and its rivals' from a second
tensor, `others`, which has the same values but is not differentiated. So one backward pass gives
every player the gradient of its own Lagrangian.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._graph.lifting import Added, Lifted
from .._graph.lifts import Role
from .._graph.structure import Source
from .constraints import Rows
from .placement import Placement
from .risk import averse_members, limit_rows, risk_terms
from .scenario import Scenario
from .unknowns import Aversion, Limit, SetRows, Span, Unknowns

# Gives the costs and the constraints' rows, from (own, others, *data).
GameFunction = Callable[..., Sequence[Tensor]]
# Applies a function of one point and one sample to all of them, from (function, *points).
Evaluate = Callable[..., Tensor]


class Conditions:
    """Local vectors lie along the last axis. `lifted` is None if no kink is rewritten."""

    def __init__(
        self, placement: Placement, scenario: Scenario, unknowns: Unknowns, lifted: Lifted | None
    ) -> None:
        self._formulation = placement.formulation
        self._like = placement.like
        self._scenario = scenario
        self._lifted = lifted
        by_role = {role: [s for s in unknowns.spans if s.role is role] for role in Role}
        self._multipliers = by_role[Role.MULTIPLIER]
        self._variables = by_role[Role.VARIABLE]
        self._weights = [s for s in unknowns.spans if s.role in (Role.WEIGHT, Role.LEVEL)]
        self._sets = [s.source for s in self._multipliers if isinstance(s.source, SetRows)]
        self._prices = _size([s for s in self._multipliers if isinstance(s.source, Rows)])
        self._added_rows = _size(
            [s for s in self._multipliers if isinstance(s.source, Added | Limit)]
        )
        sections = (self._multipliers, self._variables, self._weights)
        self._sizes = [scenario.size, *map(_size, sections)]
        self.is_averse = bool(self._formulation.risks)
        if self.is_averse:
            self._sort_for_risk()

    def rows(
        self,
        local: Tensor,
        others: Tensor,
        widths: Tensor,
        evaluate: Evaluate,
        game_function: GameFunction,
        *,
        create_graph: bool,
    ) -> tuple[Tensor, Tensor]:
        """F at `local`, with the rivals at `others`, and the sum of the costs.

        `local` must require a gradient. With `create_graph`, F is differentiable in both.
        """
        # One split costs a backward pass one copy, where each slice would cost one of its own.
        x, multipliers, variables, weights = local.split_with_sizes(self._sizes, -1)
        given = [each.to(self._like.dtype) for each in (x, others, variables, weights, widths)]
        outputs = evaluate(partial(self._at_one_sample, game_function), *given).to(local.dtype)
        cost, priced, added, weight_rows, risk_weights = self._unpacked(outputs)
        g = _joined([priced, *self._set_rows(x), added], x)
        primal = [x, variables] if self._variables else [x]

        def slopes(*parts: Tensor) -> Tensor:
            total = sum((part.sum() for part in parts[1:]), parts[0].sum())
            if not total.requires_grad:
                return _joined([torch.zeros_like(each) for each in primal], x)
            found = torch.autograd.grad(
                total,
                primal,
                create_graph=create_graph,
                retain_graph=create_graph or self.is_averse,
                materialize_grads=True,
            )
            return _joined(list(found), x)

        if self.is_averse:
            gradient = self._averse_gradient(slopes, cost, multipliers * g, risk_weights)
        else:
            gradient = slopes(cost, multipliers * g) if self._multipliers else slopes(cost)
        of_x, of_variables = gradient.split_with_sizes([self._sizes[0], self._sizes[2]], -1)
        return _joined([of_x, -g, of_variables, weight_rows], x), cost

    def _unpacked(self, outputs: Tensor) -> Sequence[Tensor]:
        """The five parts that `_at_one_sample` has joined, so that they are averaged as one."""
        sizes = [1, self._prices, self._added_rows, self._sizes[-1]]
        return outputs.split_with_sizes([*sizes, outputs.shape[-1] - sum(sizes)], -1)

    def _set_rows(self, x: Tensor) -> list[Tensor]:
        by_player = self._scenario.split(x) if self._sets else {}
        return [torch.cat(rows.values(x, by_player), -1).flatten(-2) for rows in self._sets]

    def _at_one_sample(
        self,
        game_function: GameFunction,
        own: Tensor,
        others: Tensor,
        variables: Tensor,
        weights: Tensor,
        widths: Tensor,
        *data: Tensor,
    ) -> Tensor:
        """The sum of the costs, the priced rows, the added rows, the weights' rows, and τ."""
        formulation = self._formulation
        risks = formulation.risks
        # `MCP.batch` has put each risk measure's k, in this scenario, after the user's data.
        steepness = data[-1] if risks else None
        data = data[:-1] if risks else data
        value = _by_span(self._variables, variables) | _by_span(self._weights, weights)
        row: dict[Span, Tensor] = {}
        if self._lifted is None:
            outputs = list(game_function(own, others, *data))
        else:
            outputs = self._with_lifted_kinks([own, others, *data], widths, value, row)
        players = list(formulation.game.players)
        costs = outputs[: len(players)]
        priced = outputs[len(players) :]

        for multiplier in (span for span in self._multipliers if isinstance(span.source, Limit)):
            place = multiplier.source.rows
            level, excess = (
                value[span] for span in self._variables if span.source == multiplier.source
            )
            measure: Any = formulation.rows[place].measure
            priced[place], row[multiplier] = limit_rows(measure, priced[place], level, excess)

        risk_weights = []
        for place, (name, risk) in enumerate(risks.items()):
            assert steepness is not None
            shares, level_span = (span for span in self._weights if span.source == Aversion(name))
            found = risk_terms(
                risk, costs[players.index(name)], value[shares], value[level_span], steepness[place]
            )
            row[shares] = found.share_rows
            row[level_span] = found.level_rows
            risk_weights.append(found.weights)

        total = _joined(costs, own).sum(0, keepdim=True)
        rows = [row[span] for span in (*self._multipliers, *self._weights) if span in row]
        return _joined([total, *priced, *rows, *risk_weights], own)

    def _with_lifted_kinks(
        self,
        inputs: list[Tensor],
        widths: Tensor,
        value: dict[Span, Tensor],
        row: dict[Span, Tensor],
    ) -> list[Tensor]:
        """The costs and the constraints. The kinks' own rows are entered in `row`."""
        assert self._lifted is not None
        spans = self._lifted_spans
        found = self._lifted(inputs, [value.get(span) for span in spans], widths)
        with_rows = (span for span in spans if span.role is not Role.VARIABLE)
        row.update(zip(with_rows, found.rows, strict=True))
        return found.outputs

    @cached_property
    def _lifted_spans(self) -> list[Span]:
        """In the order of the lifted program's blocks."""
        assert self._lifted is not None
        spans = (*self._multipliers, *self._variables, *self._weights)
        by_source = {id(span.source): span for span in spans}
        return [by_source[id(added)] for added in self._lifted.added]

    # Risk. See `risk` for the formulation.

    def _sort_for_risk(self) -> None:
        """Tell what is decided within a scenario from what is decided before it."""
        formulation = self._formulation
        device = self._like.device
        owners = [averse_members(formulation, self._scenario)]
        parts = self._scenario.parts.items()
        is_recourse = [
            self._scenario.by_part(
                {n: [p.is_recourse for p in each] for n, each in parts}, torch.bool
            )
        ]
        for span in self._variables:
            owner = torch.zeros(span.size, dtype=torch.long, device="cpu")
            if isinstance(span.source, Added):
                by_entry = torch.from_numpy(span.source.kink.owners).long()
                owner = by_entry.repeat_interleave(span.size // len(by_entry))
            owners.append(owner)
            is_recourse.append(
                torch.full((span.size,), self._is_within_scenario(span), device="cpu")
            )
        owner = torch.cat(owners)
        recourse = torch.cat(is_recourse)
        self._owner_before = (owner * ~recourse).to(device)
        self._owner_within = (owner * recourse).to(device)
        within = [
            torch.full((span.size,), self._is_within_scenario(span), device="cpu")
            for span in self._multipliers
        ]
        self._is_met_within = torch.cat([recourse[:0], *within]).to(device)

    def _is_within_scenario(self, span: Span) -> bool:
        """Whether a span belongs to a scenario's own problem of recourse."""
        source = span.source
        if isinstance(source, Rows):
            return source.in_each and source.constraint.on_recourse
        if isinstance(source, SetRows):
            return source.part is not None and source.part.is_recourse
        if not isinstance(source, Added) or Source.RECOURSE not in source.kink.sources:
            return False
        costs = len(self._formulation.game.players)
        reached = (
            self._multipliers[place - costs] for place in source.kink.outputs if place >= costs
        )
        return source.kink.outputs[0] < costs or any(map(self._is_within_scenario, reached))

    def _averse_gradient(
        self, slopes: Callable[..., Tensor], cost: Tensor, products: Tensor, risk_weights: Tensor
    ) -> Tensor:
        """The Lagrangian is τ·A + B, where A is that of the scenario's own problem and B the rest.

        The first stage has the row τ·∂A + ∂B. For recourse that is divided by τ.
        """
        of_scenario = slopes(cost, products.where(self._is_met_within, 0.0))
        of_rest = slopes(products.where(~self._is_met_within, 0.0))
        # A player that is not risk-averse has the label 0, and the weight 1.
        tau = torch.nn.functional.pad(risk_weights, (1, 0), value=1.0)
        return tau[..., self._owner_before] * of_scenario + of_rest / tau[..., self._owner_within]


def _size(spans: list[Span]) -> int:
    return sum(span.size for span in spans)


def _by_span(spans: list[Span], vector: Tensor) -> dict[Span, Tensor]:
    parts = vector.split_with_sizes([span.size for span in spans]) if spans else ()
    return dict(zip(spans, parts, strict=True))


def _joined(parts: list[Tensor], like: Tensor) -> Tensor:
    filled = [part for part in parts if part.shape[-1]]
    return like[..., :0] if not filled else filled[0] if len(filled) == 1 else torch.cat(filled, -1)
