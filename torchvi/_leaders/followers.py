"""The followers' side: the certificate of their equilibrium, and their reply by a `Solver`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._evidence.certificate import Certificate, Effort, certify
from .._graph.forms import to_numpy
from .._linear.system import KKTSystem
from .._methods.newton.active_set import polish
from .._methods.newton.nearby import with_multipliers
from .._nash.gradients import differentiable_point
from .._nash.options import Options
from .._nash.preparing import with_data
from .._nash.running import Outcome, delivered
from .._nash.solver import NashSolver
from .._responses.players import unproved_players
from .._responses.walls import on_walls
from .._runtime.clock import Clock, heed
from .._runtime.signals import Overdue
from .._sampled.forms import Request
from .._solve.result import Result
from .functions import Array
from .games import DECIDED, replies_game
from .program import Program
from .settings import IMPLICIT


def _pinned(program: Program, z: Tensor) -> KKTSystem:
    """The lower level's system, in which the leaders' bounds hold them at `z`."""
    system = program.system
    moves = torch.from_numpy(program.is_following).to(z.device)
    return system.with_bounds(system.lower.where(moves, z), system.upper.where(moves, z))


def certificate(program: Program, z: Array, tolerance: float) -> Certificate:
    """As for any game, with the search for better responses if a follower is not proved convex."""
    unknowns = program.tensor(z)
    x = program.system.mcp.point(unknowns)
    everyone = torch.ones_like(x[:, :1], dtype=torch.bool)
    tolerances = torch.full_like(x[:, :1], tolerance)
    with program.whole.work.uncounted():
        return certify(_pinned(program, unknowns), x, unknowns, everyone, tolerances, Effort.NEARBY)


class Reply(NamedTuple):
    z: Array
    # The leaders' decisions by name, the decisions of all as a function of those, and whether that
    # has its gradient.
    decided: dict[str, Tensor]
    x: Tensor
    has_gradient: bool
    is_on_a_jump: bool  # whether a jump in a follower's cost holds it as a bound would


class Replies:
    """It counts the decisions that have had a reply, and those that have not."""

    def __init__(self, program: Program, clock: Clock) -> None:
        self._program = program
        self._clock = clock
        self._solver: NashSolver | None = None
        # The leader's moves are long, so a follower that is not convex may switch to a new well.
        self._may_switch = bool(unproved_players(program.system))
        # A solver would go on from where a failed solve has ended, and not from the last reply.
        self._last: Result | None = None
        self._restart: Result | None = None
        self._most_steps = 0  # that a reply has taken
        self.failures = 0
        self.successes = 0

    def _new_solver(self, steps: int | None) -> NashSolver:
        whole = self._program.whole
        game = replies_game(self._program.system.problem)
        given = {"dtype": whole.like.dtype, "device": whole.like.device, "seed": whole.sampler.seed}
        options = Options.checked(game, "auto", {**given, "steps": steps})
        return NashSolver(game, options, is_used_again=steps is not None)

    def _decided(self, z: Array) -> dict[str, Tensor]:
        whole = self._program.whole
        vectors = whole.layout.split(whole.placed(z[: self._program.decisions]))
        return {name: vectors[name].clone().requires_grad_() for name in whole.game.leaders}

    def why_none(self, z: Array) -> str:
        """The message of a solve with all its steps, or "" if that finds a reply."""
        result = self._solved(self._new_solver(None), self._decided(z)).result
        return result.message * (result.status != "converged")

    def _solved(self, solver: NashSolver, decided: dict[str, Tensor]) -> Outcome:
        with self._clock.around_solves():
            outcome = solver.solve({DECIDED: decided}, self._restart, search=self._may_switch)
        self._program.whole.work.count(outcome.result.evaluations)
        if self._clock.signals.first():
            raise Overdue
        # Within `regret`, no solve is there to end in good order.
        delivered(outcome.result, outcome.signal)
        heed()
        return outcome

    def __call__(self, z: Array, *, with_gradient: bool = False) -> Reply | None:
        """To the leaders' decisions in `z`."""
        program = self._program
        layout = program.whole.layout
        decided = self._decided(z)
        self._solver = self._solver or self._new_solver(IMPLICIT.reply_steps)
        result, end, _ = self._solved(self._solver, decided)
        found = end.certificate
        if result.status != "converged" or found is None or found.system is None:
            self.failures += 1
            self._restart = self._last
            return None
        self.successes += 1
        self._last = result
        self._restart = None
        self._most_steps = max(self._most_steps, result.steps)
        self._solver.limit_steps(IMPLICIT.spare_steps + IMPLICIT.steps_factor * self._most_steps)
        point = end.claim.x
        with torch.enable_grad():
            if with_gradient:
                request = Request(cases=with_data(None, {DECIDED: decided}))
                try:
                    point = differentiable_point(result, found.system.problem, end, request)[0]
                except ValueError:
                    # The reply has no derivative here.
                    with_gradient = False
            parts = {**layout.split(point[0, : program.decisions]), **decided}
            x = torch.cat([part.reshape(-1) for part in parts.values()])
        is_on_a_jump = bool(torch.stack(on_walls(found.system, found.z)).any())
        unknowns = self._unknowns(z, end.claim.x, found.z, is_on_a_jump)
        return Reply(unknowns, decided, x, with_gradient, is_on_a_jump)

    def _unknowns(self, z: Array, point: Tensor, theirs: Tensor, is_on_a_jump: bool) -> Array:
        """Those of the lower level, from the point and the unknowns of the replies' game."""
        program = self._program
        is_used = ~program.is_unused
        found = np.zeros_like(z)
        if theirs.shape[-1] == is_used.sum():
            found[is_used] = to_numpy(theirs[0])
            return np.where(program.is_leading, z, found)
        # For one decision of the leaders, fewer kinks can be crossed than for all.
        found[: point.shape[-1]] = to_numpy(point[0])
        whole = program.tensor(np.where(program.is_leading, z, found))
        unknowns = program.system.mcp.embed(whole[:, : point.shape[-1]].to(point))
        if is_on_a_jump:
            return to_numpy(unknowns[0])
        system = _pinned(program, unknowns)
        everyone = torch.ones_like(unknowns[:, :1], dtype=torch.bool)
        unknowns = with_multipliers(system, unknowns, everyone)
        return to_numpy(polish(system, unknowns, everyone).z[0])
