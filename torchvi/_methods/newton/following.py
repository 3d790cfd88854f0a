"""Follows an equilibrium from a start near it, by a damped Newton's method.

A start z₀ solves the game whose map is F − F(z₀). Newton's path F(z) = (1 − t)·F(z₀) leads from
there to a solution of F, unless it meets a singular Jacobian, where that equilibrium has ended.

Each step solves the linear MCP at z, as Josephy (1979) does, and goes the share t of the way to its
solution y. The same matrix then gives a solution y′ from the new point. The step has kept to the
path if, as in Deuflhard's (2004) test,

    ‖y′ − y‖ ≤ t·‖y − z‖/2.

While y′ is much nearer than that, it is the next step, and no new Jacobian is needed. But the
last Jacobian is always one from near the end, so that a certificate can use it too.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linear.system import System
from ..._runtime.vectors import padded, positive_or
from .pivoting import Pivoting, Units, pushed_bounds
from .settings import FOLLOWING


class Followed(NamedTuple):
    z: Tensor  # the end of the path, or the start in a run that has not reached it
    has_arrived: Tensor
    model: Pivoting  # the last one, whose matrix is from near the end


def follow(system: System, z: Tensor, working: Tensor, last: Pivoting | None = None) -> Followed:
    """`last` is the model of the path that ended at `z`, for other data. It serves while it can."""
    path = _Path(system, z, working, None if system.is_affine else last)
    has_arrived = torch.zeros_like(working)
    for _ in range(FOLLOWING.most_steps):
        working = working & ~has_arrived & path.can_go_on
        if not working.any():
            break
        has_arrived = has_arrived | path.step(working)
    return Followed(torch.where(has_arrived, path.z, z), has_arrived, path.model)


class _Path:
    """The point z, the solution y of the linear model there, and the share t of the next step."""

    def __init__(self, system: System, z: Tensor, working: Tensor, last: Pivoting | None) -> None:
        self._system = system
        self.z = z
        self.model, self._target = _first_model(system, z, working, last)
        sizes = member_sizes(system, z.abs().maximum(self._target.abs().nan_to_num(0.0)))
        self._weights = system.unknowns.is_decision / sizes
        self._length = self._norm(self._target - z)
        self._share = torch.ones_like(self._length)
        self._is_fresh = last is None  # whether the matrix is that of z
        # The runs in which the matrix cannot stand for that of the solution.
        self._is_outdated = (self._length > FOLLOWING.near) | (not self._is_fresh)
        self._noise: Tensor | float = system.eps**FOLLOWING.noise
        if (reach := system.problem.reach) is not None:
            # A member that has been far larger may still have the rounding of that size.
            of_reach = FOLLOWING.roundings * system.eps * self._norm(padded(reach, z.shape[-1]))
            self._noise = of_reach.clamp(min=self._noise)

    def _norm(self, move: Tensor) -> Tensor:
        """Of the decisions, in their members' sizes."""
        return (self._weights * move).abs().amax(-1, keepdim=True)

    @property
    def can_go_on(self) -> Tensor:
        """Not where a fresh model has no solution, or the path is all but singular."""
        has_target = self._length.isfinite() | (not self._is_fresh)
        return has_target & (self._share >= FOLLOWING.least_share)

    def step(self, working: Tensor) -> Tensor:
        """Try the next point, and give the runs that have arrived."""
        system = self._system
        is_moving = working & self._length.isfinite()
        trial = torch.where(is_moving, self.z.lerp(self._target, self._share), self.z)
        again = self.model.solve(trial, system.value(trial), working)
        miss = self._norm(again - self._target)
        contraction = miss / (self._share * self._length)
        is_on_path = working & (contraction <= FOLLOWING.on_path)

        # About contraction·miss is left after `again`. Steps within the noise show no rate.
        is_exact = contraction * miss <= FOLLOWING.roundings * system.eps
        is_last = torch.where(is_on_path, is_exact, self._length + miss <= self._noise)
        is_slow = (self._length > self._noise) & (contraction > FOLLOWING.outdated)
        self._is_outdated = (self._is_outdated | is_slow) & (not system.is_affine)
        is_full = self._share == 1
        has_arrived = working & is_last & is_full & ~self._is_outdated
        self.z = torch.where(has_arrived, again, torch.where(is_on_path, trial, self.z))
        working = working & ~has_arrived

        # A matrix that must be renewed in any case is so as soon as the end is near.
        is_due = self._is_outdated & (miss <= FOLLOWING.near)
        is_fast = contraction <= (FOLLOWING.on_path if system.is_affine else FOLLOWING.chord)
        if (~working | (is_fast & is_full & ~is_due)).all():
            self._target = again
            self._length = miss
            self._is_fresh = False
            return has_arrived
        self._choose_share(contraction, is_on_path | is_last)
        if is_on_path.any() or not self._is_fresh:
            self._linearize(working)
        return has_arrived

    def _choose_share(self, contraction: Tensor, was_taken: Tensor) -> None:
        """The contraction grows with the share. An old matrix's failure says nothing of that."""
        factor = (FOLLOWING.aim / contraction).nan_to_num(0.0).clamp(*FOLLOWING.share_factors)
        factor = torch.where(was_taken, factor.clamp(min=1), factor if self._is_fresh else 1.0)
        self._share = (self._share * factor).clamp(max=1)

    def _linearize(self, working: Tensor) -> None:
        value, matrix = self._system.linearize(self.z)
        self.model = Pivoting(self._system, matrix, self.model.units, self.model.active)
        self._target = self.model.solve(self.z, value, working)
        self._length = self._norm(self._target - self.z)
        self._is_fresh = True
        self._is_outdated = self._length > FOLLOWING.near


def follow_data(system_at: Callable[[float], System], z: Tensor) -> tuple[Tensor, Tensor]:
    """The solution of `system_at(1)` from that of `system_at(0)`, and the runs that reach it.

    Where the data have changed by much, the start may be beyond a singular point of the new game,
    though its equilibrium has moved smoothly. Stages that fail are halved.
    """
    start = z
    alive = torch.ones_like(z[:, :1], dtype=torch.bool)
    done = 0.0
    stage = 0.5
    while done < 1 and alive.any():
        goal = min(done + stage, 1.0)
        reached, has_arrived, _ = follow(system_at(goal), z, alive)
        if (has_arrived == alive).all() or stage <= FOLLOWING.least_stage:
            z = reached
            alive = has_arrived
            done = goal
            stage *= 2
        else:
            stage /= 2
    return torch.where(alive, z, start), alive


def _first_model(
    system: System, z: Tensor, working: Tensor, model: Pivoting | None
) -> tuple[Pivoting, Tensor]:
    """The linear MCP at the start, and its solution.

    If the start's active set is not that solution's, a proximal step finds a better guess. Without
    the proximal term the model need not be monotone, and pivots could lead anywhere.
    """
    if model is None:
        value, matrix = system.linearize(z)
        units = Units.of(system, matrix, z)
        model = Pivoting(system, matrix, units, pushed_bounds(system, z, value))
    else:
        value = system.value(z)
        model = copy.copy(model)
    target, is_lost = model.approach(z, value, working, 1)
    if is_lost is None or not is_lost.any():
        return model, target
    if not system.is_affine:
        rows, columns = model.units
        pull = FOLLOWING.pull * ~system.unknowns.is_dual / (rows * columns)
        proximal = Pivoting(system, model.matrix, model.units, model.active, pull)
        proximal.solve(z, value, working)
        model = Pivoting(system, model.matrix, model.units, proximal.active)
    return model, model.solve(z, value, working)


def member_sizes(system: System, z: Tensor) -> Tensor:
    """Each member's largest decision, but at least a share of the largest of all, or else 1."""
    sizes = system.unknowns.members.inf_norm(z)
    overall = sizes[:, : system.unknowns.decisions].amax(-1, keepdim=True)
    return sizes.maximum(FOLLOWING.floor * positive_or(overall, 1.0))


def has_left(system: System, start: Tensor, z: Tensor) -> Tensor:
    """Whether the solution `z` lies far from `start`, with a map that is not monotone between them.

    If it were, the slope F(start + t·d)·d along the way d = z − start would never fall.
    """
    way = z - start
    sizes = member_sizes(system, start.abs().maximum(z.abs()))
    is_far = ((way.abs() > FOLLOWING.far * sizes) & system.unknowns.is_decision).any(-1, True)
    if not is_far.any():
        return is_far
    shares = torch.linspace(0, 1, FOLLOWING.points_between).tolist()
    with system.problem.work.uncounted():
        terms = torch.stack([system.value(start + share * way) * way for share in shares])
    slopes = terms.sum(-1, keepdim=True)
    rounding = system.eps**0.5 * terms.abs().sum(-1, keepdim=True).nan_to_num(0.0, 0.0).amax(0)
    return is_far & (slopes.diff(dim=0) < -rounding).any(0)
