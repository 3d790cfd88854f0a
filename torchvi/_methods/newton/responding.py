"""Goes on from a player's better move, by best-response dynamics.

In each round some of those who gain move to their best responses, and a polish then tries to reach
a stationary point from there. If that is one which the judge has not yet refuted, it is judged,
and the next round starts from it. Otherwise the dynamics go on by themselves.

All who gain move at first. As that can swing to and fro, like firms that all leave a crowded market
and all return, their share falls until they move one at a time.
"""

import torch
from torch import Tensor

from ..._linear.system import KKTSystem
from ..._responses.cooperation import feasible_point, meets_constraints
from ..._responses.players import responding_players
from ..._responses.walls import may_jump, walls_near, within
from ..._runtime.vectors import inf_norm, ratio
from ..._sampled.problem import Problem
from .. import formats
from ..base import Dynamics
from ..formats import Stateful
from .active_set import polish
from .alone import exact_responses
from .incumbent import has_run_away
from .nearby import with_multipliers
from .phases import Phase, Trial
from .settings import RESPONDING


def _distances(problem: Problem, points: Tensor, x: Tensor) -> Tensor:
    """Of the decisions, relative to their members' sizes: (points, runs, 1)."""
    members = problem.space.members
    sizes = torch.maximum(members.inf_norm(points), members.inf_norm(x))
    return inf_norm(ratio(points - x, sizes)[..., : problem.layout.decisions])


class Refutations(Stateful):
    """What is known of each run's stationary points that are no equilibria, and of its dynamics."""

    RECORD = formats.REFUTATIONS

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._points = problem.start[None][:0]  # NaN in the runs that had none at that time
        self.dynamics = torch.full_like(problem.start[:, :1], Dynamics.UNKNOWN, dtype=torch.long)
        self.resting = problem.start  # where they have come to rest, if they have
        self._rounds = 0

    def add(self, x: Tensor, runs: Tensor) -> None:
        if runs.any():
            self._points = torch.cat([self._points, x.masked_fill(~runs, torch.nan)[None]])

    @property
    def has_any(self) -> Tensor:
        return ~self._points[..., :1].isnan().all(0)

    def includes(self, x: Tensor) -> Tensor:
        if not len(self._points):
            return torch.zeros_like(x[:, :1], dtype=torch.bool)
        problem = self._problem
        same = problem.eps**RESPONDING.same
        is_same = _distances(problem, self._points, x) <= same
        if is_same.any() and may_jump(problem):
            # The two sides of a jump are different points, however near.
            points = torch.cat([x[None], torch.where(is_same, self._points, x)])
            for costs in problem.oracle.costs(points, ()).values():
                costs = costs.view(*points.shape[:2], -1)
                is_same &= ((costs[1:] - costs[0]).abs() <= same * costs[0].abs()).all(-1, True)
        return is_same.any(0)

    def note(self, x: Tensor, dynamics: Tensor) -> None:
        """What a round from `x` has shown."""
        self._rounds += 1
        self.resting = torch.where(dynamics == Dynamics.AT_REST, x, self.resting)
        self.dynamics = torch.maximum(self.dynamics, dynamics)

    @property
    def is_tired(self) -> bool:
        return self._rounds >= RESPONDING.most_rounds_in_all


class Responding(Phase):
    """`systems` are the first one and any spare one. `system` is that of the last trial."""

    RECORD = formats.RESPONDING
    system: KKTSystem

    def __init__(
        self, systems: list[KKTSystem], refutations: Refutations, *, has_moved: bool
    ) -> None:
        super().__init__(systems[0])
        self._systems = systems
        self._refutations = refutations
        self._has_moved = has_moved  # whether the start is already somebody's best response
        start = systems[0].problem.start
        self._x = start
        self._share = torch.ones_like(start[:, :1])
        self._gainers = torch.inf * self._share  # how many there were in the last round
        self._trail = start[None][:0]  # the point of each round

    def begin(self, z: Tensor) -> None:
        self._x = self.system.mcp.defined_point(z)
        if not self._has_moved:
            self._x = feasible_point(self.system.problem, self._x)[0]

    def step(self, working: Tensor, most: int) -> Trial:
        is_over = torch.zeros_like(working) if self._has_moved else self._respond(working)
        self._has_moved = False
        has_left = working & has_run_away(self.system.problem, self._x)
        z, is_new, spare = self._stationary_point(working & ~has_left)
        self._x = torch.where(is_new, self.system.mcp.defined_point(z), self._x)
        length = torch.ones_like(self._share)
        return Trial(z, is_new | has_left, is_over | has_left, length, spare=spare)

    def _respond(self, working: Tensor) -> Tensor:
        """One round. Gives the runs whose dynamics have ended."""
        first = self._systems[0]
        problem = first.problem
        x = self._x
        responses = exact_responses(first, responding_players(first), x)
        gainers = (responses.gains > 0).sum(-1, keepdim=True).to(x)
        is_swinging = gainers > RESPONDING.fewer * self._gainers
        self._share = torch.where(is_swinging, self._share / 2, self._share)
        self._x = torch.where(working, responses.taken(problem, x, self._share), x)

        step = _distances(problem, x, self._x)
        back = _distances(problem, self._trail, x)
        has_returned = (back < RESPONDING.returned * step).any(0)
        moves_singly = self._share * responses.gains.shape[-1] <= 1
        self._trail = torch.cat([self._trail, x.masked_fill(~moves_singly, torch.nan)[None]])
        self._gainers = gainers

        found = torch.full_like(self._refutations.dynamics, Dynamics.UNKNOWN)
        if len(self._trail) >= RESPONDING.most_rounds or self._refutations.is_tired:
            found.fill_(Dynamics.RESTLESS)
        found = found.masked_fill(has_returned, Dynamics.CYCLING)
        found = found.masked_fill(gainers == 0, Dynamics.AT_REST) * working
        # A response may break a constraint as far as x does, so it says nothing of such an x.
        self._refutations.note(x, found * meets_constraints(problem, x) if found.any() else found)
        return found != Dynamics.UNKNOWN

    def _stationary_point(self, working: Tensor) -> tuple[Tensor, Tensor, bool]:
        """Unknowns, the runs in which they are a new one, and whether they are the spare ones."""
        walls = walls_near(self._systems[0], self._x)
        for spare, system in enumerate(self._systems):
            self.system = within(system, walls)
            begun = self.system.clamp(system.mcp.embed(self._x))
            found = polish(self.system, with_multipliers(self.system, begun, working), working)
            is_known = self._refutations.includes(system.mcp.point(found.z))
            is_new = working & found.is_close(system) & ~is_known
            if is_new.any():
                return torch.where(is_new, found.z, begun), is_new, bool(spare)
        return begun, is_new, bool(spare)
