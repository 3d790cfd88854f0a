"""Follows the Jacobian towards its least curvature, for signs that the theory does not apply.

The iteration v ← v − γ·J·v turns a move towards the directions in which v·J·v is least. With each
player's own Hessian for J, it finds a cost that is not convex; with the whole Jacobian, a map that
is not monotone. A few rounds do not find every such direction.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._linear.system import Local, System
from .._mcp.derivative import Operator
from .._runtime.vectors import finite, inf_norm, padded, positive_or


@dataclass(frozen=True)
class CurvatureSettings:
    # A move is this share of a player's size, so that only near bounds hold it.
    width: float = 0.03
    # The starts and the rounds. A large game gets one start, and half the rounds.
    starts: int = 4
    rounds: int = 4
    # v·J·v is negative if it is so by this share of its terms, and by so many roundings.
    share: float = 0.02
    roundings: float = 1000.0


SETTINGS = CurvatureSettings()


class _Descent:
    def __init__(self, local: Local) -> None:
        system = local.system
        self._problem = problem = system.problem
        self._size = system.mcp.size
        self._x = system.mcp.point(local.z)
        units = problem.space.units
        cut = problem.layout.size
        self.length = positive_or(units.inf_norm(local.scaling.sizes[:, :cut].to(self._x)), 1.0)
        self.force = positive_or(units.inf_norm(local.scaling.terms[:, :cut].to(self._x)), 1.0)
        self._like = local.z

    def moves(
        self, product: Operator, size_of: Operator
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """In each round: the moves, the terms of v·J·v, and how much of those may be rounding."""
        problem = self._problem
        is_decision = ~problem.space.is_price
        starts = 1 if problem.is_large else problem.at_once(SETTINGS.starts)
        move = problem.probe(starts, "curvature") * SETTINGS.width * self.length * is_decision
        for _ in range(SETTINGS.rounds // (1 + problem.is_large)):
            move = problem.space.project(self._x + move) - self._x
            image = finite(product(padded(move.to(self._like), self._size)))
            change = image[..., : move.shape[-1]].to(move)
            summands = move * change
            rounding = SETTINGS.roundings * problem.eps * move.abs() * self.force
            yield move, summands, SETTINGS.share * summands.abs() + rounding
            move = (move - self.length / self.force / 2 * change) * is_decision
            move = finite(move * SETTINGS.width / size_of(move / self.length))


def concave_ways(local: Local, names: list[str]) -> list[Tensor]:
    """A move of these players along which their own costs bend down, if one is found."""
    problem = local.system.problem
    members = problem.space.members
    is_asked = torch.zeros_like(problem.space.is_price)
    for block in problem.layout.players:
        is_asked[block.span] = block.name in names
    product = partial(local.system.derivative(local.z).pull, own=True)
    way = torch.zeros_like(problem.start)
    for moves, summands, margin in _Descent(local).moves(product, members.inf_norm):
        for move, bends in zip(moves, members.sum(summands + margin) < 0, strict=True):
            way = torch.where(bends & is_asked, move, way)
    return [way] if way.any() else []


def is_monotone(local: Local) -> bool:
    """False if a move falls both as it is, and with each player's cost rescaled."""
    descent = _Descent(local)
    rescaled = 1 / (descent.force * descent.length)
    for _, summands, margin in descent.moves(local.matrix.times, inf_norm):
        upper = summands + margin
        if ((upper.sum(-1) < 0) & ((rescaled * upper).sum(-1) < 0)).any():
            return False
    return True


def curvature_warnings(system: System, z: Tensor, unproved: list[str], sequel: str) -> list[str]:
    """`sequel` follows the warning of a cost that is not convex."""
    members = sum(block.members for block in system.problem.layout.players)
    # The gradient of one convex cost is monotone.
    if members == 1 and system.problem.game._has_costs and not unproved:
        return []
    local = system.local(z)
    has_own_hessians = not system.jacobians.by_differences
    for way in concave_ways(local, unproved) if unproved and has_own_hessians else ():
        who = system.problem.formulation.describe(int(way.abs().amax(0).sign().argmax()))
        return [
            f"The cost of {who} is not convex here: it has negative curvature in the player's own "
            f"decision, so a stationary point need not be an equilibrium.{sequel}"
        ]
    # The copy of a price makes any map look as if it were not.
    if system.problem.game._holder is not None or is_monotone(local):
        return []
    return ["The map is not monotone near this point, so the game may have other solutions."]
