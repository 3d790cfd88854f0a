"""Looks near the answer for signs that the theory does not apply."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.derivative import Operator
from .._problem.draws import Draws
from .._problem.metric import Metric
from .._problem.problem import Problem

_WIDTH = 0.03


class Findings(NamedTuple):
    warnings: list[str]
    unstable: Tensor  # runs in which some player gains by a small move


def inspect(problem: Problem, x: Tensor, draws: Draws, metric: Metric, rounds: int) -> Findings:
    """Descent from a nearby point turns towards the least curvature, so follow it a few steps."""
    value = problem.field(x, draws)
    start = problem.probe(2, "curvature") * (_WIDTH * metric.length * ~problem.space.is_price)
    start = torch.cat([start, -start])[: 1 if problem.is_large else problem.at_once(4)]
    warnings, unstable = [], torch.zeros_like(x[:, :1], dtype=torch.bool)
    if any(not player.price_taking for player in problem.game.players.values()):
        unpriced = x * ~problem.space.is_price
        own = problem.field(unpriced, draws) if problem.layout.prices else value
        concave, unstable = _own_curvature(
            problem, unpriced, own, draws, metric, start[::2], rounds
        )
        concave = problem.team.max(problem.space.gather(concave.any(0) * 1.0), "runs")
        if concave.any():
            who = problem.layout.describe(int(concave.argmax()))
            warnings.append(
                f"The cost of {who} is not convex here: it has negative curvature in the "
                "player's own decision, so a stationary point need not be an equilibrium. "
                "Check it with regret()."
            )
    if not warnings and problem.team.any(_falls(problem, x, value, draws, metric, start, rounds)):
        warnings.append(
            "The map is not monotone near this point, so the game may have other solutions."
        )
    return Findings(warnings, unstable)


def _follow(
    problem: Problem, move: Tensor, change: Tensor, metric: Metric, peak: Operator
) -> Tensor:
    move = (move - 0.5 * metric.step * change) * ~problem.space.is_price
    return (move * _WIDTH / peak(move / metric.length)).nan_to_num(0.0, 0.0, 0.0)


def _rounding(problem: Problem, move: Tensor, value: Tensor, metric: Metric) -> Tensor:
    return 1000 * problem.eps * move.abs() * (value.abs() + metric.length / metric.step)


def _own_curvature(
    problem: Problem,
    x: Tensor,
    value: Tensor,
    draws: Draws,
    metric: Metric,
    move: Tensor,
    rounds: int,
) -> tuple[Tensor, Tensor]:
    """Where a player's own gradient falls along its move, and the runs in which that pays."""
    space, members = problem.space, problem.space.members
    concave = gains = torch.zeros_like(move, dtype=torch.bool)
    # A joint set or a shared constraint lets no player move alone, so only curvature is judged.
    alone = space.joint is None and not problem.layout.prices
    for _ in range(rounds):
        move = space.project(x + move) - x
        change = problem.field(x + move, draws, others=x) - value
        terms = [move * change, move * value, _rounding(problem, move, value, metric)]
        curvature, slope, rounding = members.sum(torch.stack(terms))
        falls = curvature < -rounding - 1e-3 * members.sum(terms[0].abs())
        concave = concave | falls
        gains = gains | (falls & (slope + curvature / 2 < -rounding) & alone)
        move = _follow(problem, move, change, metric, members.peak)
    return concave.any(0), space.peak(gains.any(0) * 1.0) > 0


def _falls(
    problem: Problem,
    x: Tensor,
    value: Tensor,
    draws: Draws,
    metric: Metric,
    move: Tensor,
    rounds: int,
) -> Tensor:
    """Whether a move falls both as it is and with each player's cost rescaled."""
    space, found = problem.space, torch.zeros_like(x[:, :1], dtype=torch.bool)
    weights = torch.stack([torch.ones_like(metric.step), metric.step / metric.length**2])[:, None]
    for _ in range(rounds):
        move = space.project(x + move) - x
        change = problem.field(x + move, draws) - value
        slack = 0.02 * (move * change).abs() + _rounding(problem, move, value, metric)
        found = found | (space.total(weights * (move * change + slack)) < 0).all(0).any(0)
        move = _follow(problem, move, change, metric, space.peak)
    return found
