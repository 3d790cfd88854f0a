"""Finds out whether the shared constraints can be met at all."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._linear.gauge import rounding
from .._linear.system import Proximal, System, Systems
from .._methods.interior import first_point
from .._methods.rungs import climb
from .._model.game import Game
from .._model.players import Player, Population
from .._problem.lowered import Lowered
from .._problem.problem import Problem
from .arithmetic import Local
from .saddles import saddles

_NAMED = 8
_SCATTER = (1.0, 10.0, 0.3)
# A violation counts if it exceeds rounding by this factor.
_CLEAR = 100


def contradiction(problem: Problem) -> str:
    """What cannot be met, or "".

    With no costs, and each price proportional to its row's violation, the equilibrium is the point
    of the domains with the least sum of squared violations.
    """
    if not problem.layout.prices:
        return ""
    rows = problem.field.constraints(problem.start)[0]
    if (rows <= 0).all() and not rows[problem.layout.inequalities :].any():
        return ""
    search = Problem(_without_costs(problem), problem.like, cases=problem.cases)
    system, size = Systems(search).lifted(), search.start.abs().max().clamp(min=1)
    message = _from(problem, system, search.start)
    # Rows that are not linear may not be convex either, so other starts must agree.
    for index, scatter in enumerate(() if system.is_affine else _SCATTER):
        start = search.space.project(
            search.start + scatter * size * search.probe(1, "seek", index)[0]
        )
        if not message or not _from(problem, system, start):
            return ""
    return message


def _from(problem: Problem, system: System, start: Tensor) -> str:
    z = first_point(system, system.flat.embed(start))
    decisions = system.flat.unknowns.is_decision
    prices = slice(problem.layout.decisions, problem.layout.size)
    lengths = system.linearize(z)[1].magnitudes(decisions.to(z)[None])[:, prices]
    softness = torch.zeros_like(z)
    softness[:, prices] = torch.where(lengths > 0, lengths, 1.0).square()
    soft = Proximal(system, torch.zeros_like(z), softness)
    found, unmet = climb(soft, z, torch.ones_like(z[:, :1], dtype=torch.bool), model=True)
    local = Local.at(soft, found)
    left = (softness * found).abs()
    clear = left > _CLEAR * rounding(system) * local.scale.excuse
    share = torch.where(clear, left / softness.sqrt(), 0.0)[0, prices]
    if not unmet <= rounding(system) ** 0.5 or not share.any() or saddles(local)[0]:
        return ""
    rows = (share > 1e-4 * share.max()).nonzero()[:, 0]
    return _words(problem, rows.tolist(), left[0, prices][rows])


def _words(problem: Problem, rows: list[int], violations: Tensor) -> str:
    if isinstance(problem.game, Lowered):
        return _named_words(problem.game, rows, violations)
    split = problem.layout.inequalities
    parts = []
    for name, some in (
        ("shared=", [row for row in rows if row < split]),
        ("shared_equal=", [row - split for row in rows if row >= split]),
    ):
        more = f" and {len(some) - _NAMED} more" * (len(some) > _NAMED)
        parts += [f"constraint(s) {some[:_NAMED]}{more} of {name}"] * bool(some)
    return (
        "The shared constraints are contradictory: no point of the players' domains meets them. "
        f"At best, {' and '.join(parts)} are violated by up to {float(violations.max()):.3g}. "
        "Loosen them, or widen the domains."
    )


def _named_words(game: Lowered, rows: list[int], violations: Tensor) -> str:
    places: dict[int | None, dict[str, list[Any]]] = {}
    chances, largest = game.stages.chances.tolist() if game.stages else [], 0.0
    for row, violation in zip(rows, violations.tolist(), strict=True):
        rule, scenario, index = game.locate(row)
        found = places.setdefault(scenario, {}).setdefault(rule.label, [])
        found += [index[0] if len(index) == 1 else index] * bool(index)
        largest = max(largest, violation / (1 if scenario is None else chances[scenario]))
    parts = [
        " and ".join(label + f" (rows {_few(at)})" * bool(at) for label, at in rules.items())
        + game.in_scenario(scenario)
        for scenario, rules in list(places.items())[:3]
    ]
    more = f", and others in scenarios {_few(list(places)[3:])}" * (len(places) > 3)
    return (
        "The constraints are contradictory: no point of the players' domains meets them. At best, "
        f"these are violated by up to {largest:.3g}: {'; '.join(parts)}{more}. "
        "Loosen them, or widen the domains."
    )


def _few(values: list[Any]) -> str:
    return ", ".join(map(str, values[:_NAMED])) + f" and {len(values) - _NAMED} more" * (
        len(values) > _NAMED
    )


def _without_costs(problem: Problem) -> Game:
    game = copy.copy(problem.game)
    if isinstance(game, Lowered):
        game.is_costless = True
    game.noise, game.regularization, game.players = None, 0.0, {}
    for name, player in problem.game.players.items():
        start = problem.trial[name]
        if isinstance(player, Population):
            game.players[name] = Population(
                lambda own, x, xi: 0 * own.reshape(len(own), -1).sum(1),
                player.domain,
                count=player.count,
                shape=player.shape,
                start=start,
            )
        else:
            game.players[name] = Player(partial(_nothing, name), player.domain, start=start)
    return game


def _nothing(name: str, x: dict[str, Tensor], xi: Any) -> Tensor:
    return 0 * x[name].sum()
