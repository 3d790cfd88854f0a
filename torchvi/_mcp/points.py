"""Between the solver's vectors and the user's variables and duals."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._model.players import Participant
from .._model.risk import Worst, by_scenario
from .._model.variables import fit_start
from .._runtime.checks import unknown
from .._runtime.constant import exact
from .._runtime.vectors import finite
from .constraints import Rows
from .formulation import Formulation
from .layout import PRICES
from .packing import packed, unpacked


def packed_point(
    formulation: Formulation, given: Mapping[str, Any], label: str, runs: int, cases: int = 1
) -> dict[str, Any]:
    """A vector for each player that is given. A variable that is left out is at its start.

    Under `PRICES` there may be a result's duals by name, with its `prices` under None.
    """
    players = formulation.game.players
    for name in given.keys() - players.keys() - {PRICES}:
        raise ValueError(f"in {label}, {unknown('player', name, players)}")
    point: dict[str, Any] = {}
    if formulation.game._holder is not None and PRICES in given:
        # A start may come from another game, whose duals do not fit.
        with suppress(ValueError):
            copies = formulation.game._with_holder({}, given[PRICES])
            point = packed_point(formulation, copies, label, runs, cases)

    def joined(value: Any, axes: int, where: str) -> Tensor:
        """With one axis for the runs and the cases, if it has either."""
        value = exact(value, where)
        if cases == 1 or value.ndim <= axes:
            return value.flatten(0, 1) if value.ndim == axes + 2 and value.shape[1] == 1 else value
        rest = value.shape[value.ndim - axes :]
        return fit_start(value, (runs // cases, cases, *rest), where).flatten(0, 1)

    for name, value in given.items():
        where = f"{label}[{name!r}]"
        if name == PRICES:
            if not formulation.is_plain:
                point[name] = _prices(formulation, value, runs, partial(joined, where=where))
            elif value[None] is not None:
                point[name] = joined(value[None], 1, where)
        elif (player := players[name])._has_parts:
            values = _by_key(player, value, where)
            for key, bound in player._variables.items():
                axes = len(player._stack + bound.shape) + (bound.observes is not None)
                values[key] = joined(values.get(key, bound.start), axes, where)
            point[name] = packed(player, formulation.parts[name], formulation.tree, values, where)
        else:
            point[name] = joined(value, len(player._full_shape), where)
    return point


def _prices(
    formulation: Formulation,
    given: Mapping[str | None, Tensor | None],
    runs: int,
    joined: Callable[[Any, int], Tensor],
) -> Tensor:
    """The inverse of `duals` and `shared_prices`. What a result has summed is shared out evenly.

    A start may come from another game, so a dual that is missing or does not fit is zero.
    """
    prices = torch.zeros(runs, formulation.layout.prices, dtype=torch.float64, device="cpu")
    shared = [rows for rows in formulation.rows if rows.constraint.is_shared]
    sizes = [math.prod(rows.constraint.shape) for rows in shared]
    known = dict(given)
    if (together := given[None]) is not None and together.shape[-1] == sum(sizes):
        names = (rows.constraint.name for rows in shared)
        known.update(zip(names, together.split(sizes, -1), strict=True))
    for rows in formulation.rows:
        if (dual := known.get(rows.constraint.name)) is not None:
            with suppress(ValueError):
                prices[:, rows.span] = finite(_of_rows(formulation, rows, dual, runs, joined))
    return prices


def _of_rows(
    formulation: Formulation,
    rows: Rows,
    dual: Tensor,
    runs: int,
    joined: Callable[[Any, int], Tensor],
) -> Tensor:
    constraint = rows.constraint
    tree = formulation.tree
    scenarios: tuple[int, ...] = ()
    if tree is not None and rows.in_each and constraint.risk is None:
        scenarios = (tree.with_every_row().count,)
    shape = (*scenarios, *constraint.shape)
    dual = fit_start(joined(dual, len(shape)), (runs, *shape), constraint.label)
    if not scenarios:
        dual = dual[:, None]
    elif tree is not None and tree.given is not None:
        dual = dual[:, tree.given.present]
    pieces = 1 if constraint.pieces is None else 2
    spread = (dual / pieces)[:, :, None].expand(
        runs, rows.scenarios or 1, pieces, *constraint.shape
    )
    return spread.flatten(1)


def _by_key(player: Participant, value: Any, where: str) -> dict[Any, Any]:
    if None in player._variables:
        return {None: value}
    if not isinstance(value, Mapping):
        raise TypeError(f"{where} must be a dict by variable, of {list(player._variables)}")
    for key in value.keys() - player._variables.keys():
        raise ValueError(f"in {where}, {unknown('variable', key, map(str, player._variables))}")
    return dict(value)


def decisions(formulation: Formulation, x: Tensor, *, every_row: bool = False) -> dict[str, Any]:
    """From the points of all the runs, with the axes runs, scenarios, members and shape.

    With `every_row`, the rows of weight 0 have their places among the scenarios.
    """
    stages = formulation.tree.nodes.items() if formulation.tree else ()
    nodes = {key: index.repeat_interleave(len(x) // len(index), 0) for key, (index, _) in stages}
    found: dict[str, Any] = formulation.layout.split(x)
    for name, player in formulation.game.players.items():
        if player._has_parts:
            values = torch.vmap(partial(unpacked, player, formulation.parts[name]))(
                found[name], nodes
            )
            if every_row:
                values = formulation.in_given_rows({name: values}, 1)[name]
            found[name] = values.get(None, values)
    return found


def bound_duals(formulation: Formulation, pushes: Tensor) -> dict[str, Any]:
    """As `decisions`, from the part of F that the bounds hold.

    The rows of a scenario or a node are weighted by its probability, which is taken out again.
    """
    found = decisions(formulation, pushes.abs())
    tree = formulation.tree
    for name, parts in formulation.parts.items():
        for part in (part for part in parts if tree and part.bound.observes is not None):
            assert tree is not None
            place, slot = (found, name) if part.key is None else (found[name], part.key)
            weights = tree.probabilities_of(part.stage)
            weights = weights.repeat_interleave(len(pushes) // len(weights), 0)
            dual = (place[slot] / by_scenario(weights, place[slot])).to(pushes)
            place[slot] = tree.given.duals(dual) if tree.given else dual
    return found


def duals(
    formulation: Formulation, prices: Tensor, risk_weights: Tensor | None
) -> dict[str, Tensor]:
    """By constraint, from (runs, prices). `risk_weights` are (runs, scenarios, averse members)."""
    by_player: dict[Any, Tensor] = {}
    if risk_weights is not None:
        sizes = [formulation.game.players[name]._members for name in formulation.risks]
        by_player = dict(zip(formulation.risks, risk_weights.split(sizes, -1), strict=True))
    return {
        rows.constraint.name: _dual(formulation, rows, prices, by_player.get(rows.constraint.owner))
        for rows in formulation.rows
    }


def _dual(formulation: Formulation, rows: Rows, prices: Tensor, weights: Tensor | None) -> Tensor:
    constraint = rows.constraint
    dual = prices[:, rows.span].reshape(len(prices), *rows.shape)
    if constraint.pieces is not None:
        dual = dual.sum(1 + rows.in_each)
    tree = formulation.tree
    if not (rows.in_each and tree):
        return dual
    if isinstance(constraint.risk, Worst):
        return (by_scenario(tree.probabilities[None], dual) * dual).sum(1).to(dual)
    if weights is not None and not constraint.on_recourse:
        weights = weights if constraint.of_members else weights[..., 0]
        dual = dual / by_scenario(weights, dual).to(dual)
    return tree.given.duals(dual) if tree.given else dual


def shared_prices(formulation: Formulation, by_name: dict[str, Tensor]) -> Tensor | None:
    """Takes those of shared= and shared_equal= out of the duals."""
    shared = [each.name for each in formulation.constraints if each.is_shared]
    found = [by_name.pop(name).flatten(1) for name in shared]
    return torch.cat(found, 1) if any(part.numel() for part in found) else None
