"""The unknowns of the MCP, their bounds, and their names in the user's words.

Unknown i goes with row i of the map. In a scenario and in the whole alike, the order is:

    decisions | multipliers: prices, of the sets' rows, of epigraphs | variables | weights, levels

A *variable* is an added one, such as an epigraph's. Each section consists of `Span`s. In the whole,
a span that differs between scenarios or nodes has one copy for each, side by side.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._graph.lifting import Added
from .._graph.lifts import Role
from .._graph.structure import Source
from .._runtime.devices import widest
from .._runtime.vectors import padded
from .._sets import ConvexSet
from .._sets.repeated import Repeated
from .constraints import Rows
from .domains import Domains
from .groups import Groups
from .packing import Part
from .placement import Placement
from .scenario import Scenario


@dataclass(frozen=True, eq=False)
class SetRows:
    """The rows of one variable's domain. Without a `player` they are those of the joint set."""

    domain: ConvexSet
    player: str | None
    part: Part | None

    def values(self, x: Tensor, by_player: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The inequalities and the equalities, each (..., members, rows), at local decisions."""
        if self.player is None:
            return self.domain._rows(x[..., None, :])
        entries = by_player[self.player]
        return self.domain._rows(entries if self.part is None else entries[..., self.part.span])


@dataclass(eq=False)
class Span:
    """Unknowns of one meaning. Bounds broadcast against one copy."""

    role: Role
    size: int  # of one copy
    copy: Tensor | None  # which one each scenario sees; None if there is one for all
    source: Any  # what it belongs to
    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf
    first: int = 0  # its position in the whole
    copies: int = 1

    @property
    def whole(self) -> slice:
        return slice(self.first, self.first + self.copies * self.size)


@dataclass(frozen=True)
class Limit:
    """The source of the level, the excess and the multiplier of a constraint on CVaR."""

    rows: int  # its place among the constraints


@dataclass(frozen=True)
class Aversion:
    """The source of the shares and the level of a player's risk measure."""

    player: str


class Unknowns:
    """`index` (scenarios, local size) has the positions that each scenario sees, if not all."""

    def __init__(
        self, placement: Placement, scenario: Scenario, domains: Domains, added: list[Added]
    ) -> None:
        self._formulation = formulation = placement.formulation
        self._scenario = scenario
        self.like = widest(placement.like)
        self.decisions = formulation.layout.decisions
        self._each = torch.arange(formulation.scenarios, device="cpu")
        spans = [
            *map(self._prices, formulation.rows),
            *self._set_multipliers(placement, domains),
            *map(self._lift, added),
            *self._limits(),
            *self._aversions(),
        ]
        self.spans = sorted(spans, key=lambda span: _SECTIONS[span.role])
        self.size = self.decisions
        for span in self.spans:
            span.first = self.size
            self.size = span.whole.stop
        self.lower = self._bounds(domains.lower, [span.lower for span in self.spans])
        self.upper = self._bounds(domains.upper, [span.upper for span in self.spans])
        self.is_decision = torch.arange(self.size, device=self.like.device) < self.decisions
        self.is_weight = self.mask(span for span in self.spans if span.role is Role.WEIGHT)
        self.is_variable = self.mask(span for span in self.spans if span.role is Role.VARIABLE)
        self.is_multiplier = self.mask(span for span in self.spans if span.role is Role.MULTIPLIER)
        self.has_multipliers = any(span.role is Role.MULTIPLIER for span in self.spans)
        # Those in which the Lagrangian is maximised.
        self.is_dual = self.is_multiplier | self.is_weight
        self.of_constraints = self.mask(
            span for span in self.spans if isinstance(span.source, Rows | SetRows)
        )
        self.of_risk = self.mask(span for span in self.spans if isinstance(span.source, Aversion))
        is_shared = scenario.index is None and all(span.copy is None for span in self.spans)
        self.index = None if is_shared else self._index().to(self.like.device)

    def _span(self, role: Role, size: int, in_each: bool, source: Any, *bounds: float) -> Span:
        span = Span(role, size, self._each if in_each else None, source, *bounds)  # type: ignore[arg-type]
        span.copies = len(self._each) if in_each else 1
        return span

    def _prices(self, rows: Rows) -> Span:
        lower = -math.inf if rows.constraint.equal else 0.0
        return self._span(Role.MULTIPLIER, math.prod(rows.shape_in_one), rows.in_each, rows, lower)

    def _set_multipliers(self, placement: Placement, domains: Domains) -> Iterator[Span]:
        x = self._scenario.in_first(placement.trial)
        by_player = self._scenario.split(x)
        for rows, copy, copies in self._sets(domains):
            below, equal = rows.values(x, by_player)
            lower = torch.cat([torch.zeros_like(below), torch.full_like(equal, -torch.inf)], -1)
            if lower.numel():
                yield Span(
                    Role.MULTIPLIER, lower.numel(), copy, rows, lower.flatten(), copies=copies
                )

    def _sets(self, domains: Domains) -> Iterator[tuple[SetRows, Tensor | None, int]]:
        formulation = self._formulation
        for region in domains.with_rows:
            name = region.name
            if name is None or not formulation.game.players[name]._has_parts:
                yield SetRows(region.domain, name, None), None, 1
                continue
            for whole, local in zip(
                formulation.parts[name], self._scenario.parts[name], strict=True
            ):
                domain = Repeated(local.bound.set, local.copies, local.size)
                yield (
                    SetRows(domain, name, local),
                    self._scenario.copy_of(local),
                    whole.copies // local.copies,
                )

    def _lift(self, added: Added) -> Span:
        role, lower, upper, _ = added.unknown
        return self._span(
            role, added.size, Source.SCENARIO in added.kink.sources, added, lower, upper
        )

    def _limits(self) -> Iterator[Span]:
        for place, rows in enumerate(self._formulation.rows):
            if rows.measure is not None and rows.measure.weight:
                size = math.prod(rows.shape)
                yield self._span(Role.VARIABLE, size, False, Limit(place))
                yield self._span(Role.VARIABLE, size, True, Limit(place), 0)
                yield self._span(Role.MULTIPLIER, size, True, Limit(place), 0)

    def _aversions(self) -> Iterator[Span]:
        for name, risk in self._formulation.risks.items():
            members = self._formulation.game.players[name]._members
            yield self._span(Role.WEIGHT, members, True, Aversion(name), 0, risk._most)
            yield self._span(Role.LEVEL, members, False, Aversion(name))

    def _bounds(self, of_decisions: Tensor, of_spans: list[Tensor | float]) -> Tensor:
        bounds = padded(of_decisions.to(self.like), self.size)
        for span, bound in zip(self.spans, of_spans, strict=True):
            bounds[span.whole].view(span.copies, span.size)[:] = bound
        return bounds

    def mask(self, spans: Iterator[Span]) -> Tensor:
        marks = torch.zeros(self.size, dtype=torch.bool, device=self.like.device)
        for span in spans:
            marks[span.whole] = True
        return marks

    def _index(self) -> Tensor:
        count = len(self._each)
        decisions = self._scenario.index
        if decisions is None:
            decisions = torch.arange(self.decisions, device="cpu").expand(count, -1)
        parts = [decisions]
        for span in self.spans:
            shift = 0 if span.copy is None else span.size * span.copy[:, None]
            parts.append(
                (span.first + shift + torch.arange(span.size, device="cpu")).expand(count, -1)
            )
        return torch.cat(parts, 1)

    @cached_property
    def is_common(self) -> Tensor:
        """For each local unknown, whether all the scenarios see the same one."""
        if self.index is None:
            return torch.ones_like(self.is_decision)
        return (self.index == self.index[0]).all(0)

    @cached_property
    def sightings(self) -> Tensor:
        """For each unknown, how many scenarios see it."""
        if self.index is None:
            return torch.ones_like(self.is_decision, dtype=torch.long)
        return torch.bincount(self.index.flatten(), minlength=self.size)

    @cached_property
    def members(self) -> Groups:
        """A group for each player and member, and one for each other unknown."""
        labels = self._formulation.layout.member_labels()
        count = int(labels[-1]) + 1
        rest = count + torch.arange(self.size - self.decisions, device="cpu")
        return Groups(torch.cat([labels, rest]), count + len(rest), self.like)

    @cached_property
    def by_span(self) -> Groups:
        """A group for the decisions, and one for each span."""
        sizes = [self.decisions, *(span.copies * span.size for span in self.spans)]
        labels = torch.repeat_interleave(torch.tensor(sizes, device="cpu"))
        return Groups(labels, len(sizes), self.like)

    def member_blocks(self) -> list[Tensor]:
        """By player, each member's decisions and the multipliers of its domain: (members, k)."""
        positions = torch.arange(self.size, device=self.like.device)
        blocks = []
        for block in self._formulation.layout.players:
            of_sets = [
                s
                for s in self.spans
                if isinstance(s.source, SetRows) and s.source.player == block.name
            ]
            rows = (positions[s.whole].view(s.copies, block.members, -1) for s in of_sets)
            blocks.append(
                torch.cat([block.of(positions), *(r.transpose(0, 1).flatten(1) for r in rows)], 1)
            )
        return blocks

    def describe(self, position: int) -> str:
        formulation = self._formulation
        if position < formulation.layout.size:
            return formulation.describe(position)
        span = next(span for span in self.spans if position < span.whole.stop)
        source = span.source
        if isinstance(source, Aversion):
            return f"{formulation.risks[source.player]} of player {source.player!r}"
        if isinstance(source, Limit):
            return formulation.rows[source.rows].constraint.label
        if isinstance(source, Added):
            labels = [f"player {name!r}" for name in formulation.game.players]
            labels += [rows.constraint.label for rows in formulation.rows]
            function = source.kink.node.meta["function"]
            return f"the kink of {function} in {labels[source.kink.outputs[0]]}"
        entry = (position - span.first) % span.size
        if source.player is None:
            return f"row {entry} of the joint set"
        block = next(block for block in formulation.layout.players if block.name == source.player)
        member, row = divmod(entry, span.size // block.members)
        who = f"player {block.name!r}" + f" (member {member})" * (block.members > 1)
        return f"row {row} of the domain of {who}"


_SECTIONS = {Role.MULTIPLIER: 0, Role.VARIABLE: 1, Role.WEIGHT: 2, Role.LEVEL: 2}
