"""Between the solver's vectors and the user's variables and duals."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._model.game import Game
from .._model.players import Participant
from .._model.risk import Worst, by_scenario
from .._model.variables import fit_start
from .._runtime.checks import unknown
from .._runtime.constant import exact
from .layout import PRICES, Layout
from .lowered import Lowered, Rows
from .packing import packed, unpacked


def lowered_point(
    game: Game, given: Mapping[str, Any], label: str, runs: int, cases: int = 1
) -> dict[str, Any]:
    """A vector for each player that is given. A variable that is left out is at its start."""
    players = game.original.players if isinstance(game, Lowered) else game.players
    for name in given.keys() - players.keys() - {PRICES}:
        raise ValueError(f"in {label}, {unknown('player', name, players)}")

    def joined(value: Any, axes: int, where: str) -> Tensor:
        """With one axis for the runs and the cases, if it has either."""
        value = exact(value, where)
        if cases == 1 or value.ndim <= axes:
            return value.flatten(0, 1) if value.ndim == axes + 2 and value.shape[1] == 1 else value
        rest = value.shape[value.ndim - axes :]
        return fit_start(value, (runs // cases, cases, *rest), where).flatten(0, 1)

    point: dict[str, Any] = {}
    for name, value in given.items():
        where = f"{label}[{name!r}]"
        if name == PRICES:
            point |= {} if isinstance(game, Lowered) else {name: joined(value, 1, where)}
        elif isinstance(game, Lowered) and (player := players[name])._has_parts:
            values = _by_key(player, value, where)
            for key, bound in player._variables.items():
                axes = len(player._stack + bound.shape) + (bound.observes is not None)
                values[key] = joined(values.get(key, bound.start), axes, where)
            point[name] = packed(player, game.parts[name], game.stages, values, where)
        else:
            point[name] = joined(value, len(players[name]._full_shape), where)
    return point


def _by_key(player: Participant, value: Any, where: str) -> dict[Any, Any]:
    if None in player._variables:
        return {None: value}
    if not isinstance(value, Mapping):
        raise TypeError(f"{where} must be a dict by variable, of {list(player._variables)}")
    for key in value.keys() - player._variables.keys():
        raise ValueError(f"in {where}, {unknown('variable', key, map(str, player._variables))}")
    return dict(value)


def decisions(game: Game, layout: Layout, x: Tensor) -> dict[str, Any]:
    """From (runs, n), with the axes runs, scenarios, members and shape."""
    vectors = layout.split(x)
    if not isinstance(game, Lowered):
        return vectors
    known = game.stages.nodes.items() if game.stages else ()
    nodes = {key: index.repeat_interleave(len(x) // len(index), 0) for key, (index, _) in known}
    found: dict[str, Any] = {}
    for name, player in game.original.players.items():
        if not player._has_parts:
            found[name] = vectors[name]
            continue
        values = torch.vmap(lambda v, n, p=player, q=game.parts[name]: unpacked(p, q, v, n))(
            vectors[name], nodes
        )
        found[name] = values.get(None, values)
    return found


def duals(game: Lowered, prices: Tensor, tilts: Tensor | None = None) -> dict[str, Tensor]:
    """By constraint, from (runs, prices). `tilts` are (runs, scenarios, averse members)."""
    sizes = [game.sources[name]._members for name in game.risks]
    averse = {} if tilts is None else dict(zip(game.risks, tilts.split(sizes, -1), strict=True))
    return {
        rows.rule.name: _dual(game, rows, prices, averse.get(rows.rule.owner or ""))
        for rows in game.rows
        if not rows.rule.is_hidden
    }


def _dual(game: Lowered, rows: Rows, prices: Tensor, tilt: Tensor | None) -> Tensor:
    rule, dual = rows.rule, prices[:, rows.span].reshape(len(prices), *rows.shape)
    dual = dual.sum(1 + rows.in_each) if rule.forks else dual
    if not (rows.in_each and game.stages):
        return dual
    if any(each.name == rule.name and isinstance(each.risk, Worst) for each in game.rules):
        return (by_scenario(game.stages.chances[None], dual) * dual).sum(1)
    if tilt is None or rule.on_recourse:
        return dual
    return dual / by_scenario(tilt if rule.of_members else tilt[..., 0], dual).to(dual)


def shared_prices(by_name: dict[str, Tensor], game: Lowered) -> Tensor | None:
    """Takes those of shared= and shared_equal= out of the duals."""
    found = [by_name.pop(rule.name).flatten(1) for rule in game.rules if rule.is_priced]
    return torch.cat(found, 1) if found else None
