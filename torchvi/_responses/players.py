"""Whose costs are searched."""

from dataclasses import dataclass

from .._linear.system import System
from .._runtime.vectors import positive_or
from .._sampled.problem import Problem
from .._sampled.traits import trial_runs


@dataclass(frozen=True)
class ChordSettings:
    # A cost is checked against its gradient over a chord of eps to this power, times its size. It
    # may miss by this share, and by so many roundings.
    length: float = 0.3
    miss: float = 0.01
    roundings: float = 100.0


SETTINGS = ChordSettings()


def responding_players(system: System) -> list[str]:
    """Those whose costs have values that mean something. A map has no costs at all."""
    game = system.problem.game
    if not game._has_costs:
        return []
    if system.jacobians.by_differences:
        with system.problem.work.uncounted():
            return _with_true_costs(system.problem)
    return list(game.players)


def unproved_players(system: System) -> list[str]:
    """Those of them for whom a solution of the KKT conditions need not be a best response."""
    proved = system.mcp.traced.convex_players
    if len(proved) == len(system.problem.game.players):
        return []
    return [name for name in responding_players(system) if name not in proved]


def _with_true_costs(problem: Problem) -> list[str]:
    """Those whose cost changes along a short chord as its gradient says.

    After `detach` it does not. It is then only a means to its gradient, and its value says nothing.
    """
    oracle = problem.oracle
    draws = problem.example_draws()
    x = trial_runs(problem)
    sizes = positive_or(problem.space.members.inf_norm(x), 1.0)
    move = problem.eps**SETTINGS.length * sizes * problem.probe(1, "true costs")[0]
    moved = problem.space.project(x + move * ~problem.space.is_price)
    before, after = (oracle.costs(each, draws, x, regularized=True) for each in (x, moved))
    by_trapezoid = (oracle(x, draws) + oracle(moved, draws, x)) / 2 * (moved - x)
    found = []
    for block in problem.layout.players:
        promised = block.of(by_trapezoid).sum(-1)
        change = (after[block.name] - before[block.name]).view_as(promised)
        rounding = SETTINGS.roundings * problem.eps * before[block.name].abs().sum()
        allowed = SETTINGS.miss * promised.abs().sum() + rounding
        if not (change - promised).abs().sum() > allowed:
            found.append(block.name)
    return found
