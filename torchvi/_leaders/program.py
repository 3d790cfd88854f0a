"""The unknowns and the rows of a game with leaders, and whose they are.

The unknowns z are those of the lower level's MCP, in which the leaders' decisions u are entries
too. Leader i solves a program with complementarity constraints (an MPEC):

    minimise f_i(z)   over its own decision and all the followers' unknowns,
    such that c_i(z) ≤ 0, and each follower's unknown z_j is complementary to its row F_j(z).

It also chooses among the followers' equilibria, and so gets the one that is best for it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._graph.forms import to_numpy
from .._linear.system import KKTSystem
from .._linear.systems import Systems
from .._mcp.unknowns import SetRows, Span
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .functions import Array, Functions
from .games import lower_level
from .settings import DESCENT, STEP


class Leader(NamedTuple):
    """One that moves alone: a player, or a member of a population."""

    name: str
    words: str
    decisions: Array  # their positions in z
    cost_row: int
    rows: Array  # those of its constraints and its set


class Program:
    """`whole` is the problem of the whole game, which was made for `request`; see `games`."""

    def __init__(self, whole: Problem, request: Request) -> None:
        self.whole = whole
        formulation = lower_level(whole.formulation)
        decided = replace(request, start={})
        lower = decided.problem(formulation.game, whole.like, formulation, whole.recorder)
        lower.work = whole.work
        # Where the followers' prices, and the leaders', are in a point of the whole game.
        placed = whole.formulation.rows
        owned = np.array([rows.constraint.owner in whole.game.leaders for rows in placed], bool)
        is_upper = owned.repeat([rows.span.stop - rows.first for rows in placed])
        self._lower_prices = whole.layout.decisions + np.flatnonzero(~is_upper)
        self._upper_prices = whole.layout.decisions + np.flatnonzero(is_upper)
        self._lower_point = np.r_[np.arange(whole.layout.decisions), self._lower_prices]
        lower.start = whole.start[:, self._lower_point]
        systems = Systems(lower)
        self.has_spare_kinks = systems.has_spare_kinks
        self.system = system = _factored_system(systems)
        self.size = system.mcp.size
        self.decisions = whole.layout.decisions
        self.eps = whole.eps
        # A row that is off by this share of its terms is met.
        self.rounding = STEP.accepted * whole.eps
        self.members = whole.layout.member_labels().numpy()
        self.lower = to_numpy(system.lower)
        self.upper = to_numpy(system.upper)
        start = np.abs(to_numpy(whole.start[0, : self.decisions]))
        self._far = DESCENT.runaway * start.max(initial=1)
        self.functions = Functions(whole, system)
        self.leaders, self.is_equality = self._leaders()
        # A leader's set is among its constraints, so the MCP's multipliers of it are not used.
        self.is_unused = to_numpy(system.unknowns.mask(self._spans_of_leaders_sets())) > 0
        self.is_multiplier = to_numpy(system.unknowns.is_multiplier) > 0
        self.is_leading = np.zeros(self.size, bool)
        self.is_leading[np.concatenate([each.decisions for each in self.leaders])] = True
        self.is_following = ~self.is_leading & ~self.is_unused & (self.lower < self.upper)

    def _spans_of_leaders_sets(self) -> Iterator[Span]:
        for span in self.system.unknowns.spans:
            if isinstance(span.source, SetRows) and span.source.player in self.whole.game.leaders:
                yield span

    def _leaders(self) -> tuple[list[Leader], Array]:
        """And for each of the rows after F, whether it is an equality."""
        blocks = self.functions.blocks
        first = np.cumsum([0, *(block.members for block in blocks)])
        first_of = {block.name: first[place] for place, block in enumerate(blocks)}
        owners = [np.full(first[-1], -1)]
        is_equality = [np.zeros(first[-1], bool)]
        for rows in self.functions.upper_level.rows:
            constraint = rows.constraint
            members = np.zeros(constraint.shape, int)
            if constraint.of_members:
                members = np.indices(constraint.shape)[0]
            members = members + first_of[str(constraint.owner)]
            owners.append(np.broadcast_to(members, rows.shape).ravel())
            is_equality.append(np.full(len(owners[-1]), constraint.equal))
        for block in blocks:
            of_set = block.domain._rows(block.of(self.whole.trial_decisions))
            for equal, values in enumerate(of_set):
                owners.append(np.indices(values.shape)[0].ravel() + first_of[block.name])
                is_equality.append(np.full(values.numel(), bool(equal)))
        owner = np.concatenate(owners)
        leaders = []
        for block in blocks:
            for member in range(block.members):
                place = first_of[block.name] + member
                decisions = block.start + member * block.size + np.arange(block.size)
                words = f"leader {block.name!r}" + f" (member {member})" * (block.members > 1)
                rows_of_it = self.size + np.flatnonzero(owner == place)
                leaders.append(Leader(block.name, words, decisions, self.size + place, rows_of_it))
        return leaders, np.concatenate(is_equality)

    @property
    def _price_rows(self) -> slice:
        """The rows of the leaders' named constraints, in the order of their prices."""
        first = self.size + len(self.leaders)
        return slice(first, first + self.functions.upper_level.layout.prices)

    def tensor(self, z: Array) -> Tensor:
        """As the MCP takes it."""
        return torch.from_numpy(z.copy()).to(self.system.lower)[None]

    def is_far(self, z: Array) -> bool:
        """Whether a decision without a bound has outgrown the start beyond all reason."""
        cut = self.decisions
        is_unbounded = np.isinf(self.upper - self.lower)[:cut]
        return bool((is_unbounded & (np.abs(z[:cut]) > self._far)).any())

    def first_unknowns(self) -> Tensor:
        return self.system.mcp.embed(self.system.problem.start)[0]

    def whole_point(self, z: Array, multipliers: Array | None = None) -> Tensor:
        """Of the whole game. The leaders' prices are zero, or among the rows' `multipliers`."""
        x = np.zeros(self.whole.layout.size)
        x[self._lower_point] = z[: len(self._lower_point)]
        if multipliers is not None:
            x[self._upper_prices] = multipliers[self._price_rows]
        return self.whole.placed(x)[None]


def _factored_system(systems: Systems) -> KKTSystem:
    """With every kink of the followers lifted, and with a Jacobian that has entries."""
    system = systems.get(systems.has_spare_kinks or systems.get().is_iterative)
    if system.is_iterative:
        raise ValueError(
            f"the Jacobian of the followers' {system.mcp.size:,} unknowns cannot be formed, and a "
            "game with leaders needs it; make the game smaller"
        )
    return system
