"""Opens the checkpoints of format versions 1 to 5.

Only `auto` stored something else then: the state of strategies that no longer exist. Its point, its
samples and its counts carry over, and it goes on from there as from a start.

Version 2 also listed the variables of constraints on CVaR as a player, `_RISK_LIMITS`, after the
game's own, and had prices for the rows that define those. It kept the rows of weight 0 as
scenarios, and raised every probability to 1e-14 of the largest.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._mcp.formulation import Formulation
from .._mcp.points import decisions, packed_point
from .._mcp.tree import ScenarioTree
from .._methods import formats
from .._methods.base import Method
from .._sampled.problem import Problem

_RISK_LIMITS = "(risk limits)"
# These values of a game's identity were taken at points that had the variables of `_RISK_LIMITS`.
_AT_POINTS = ("costs", "domains", "shared constraints")
# A probability of at most this share of the largest was raised, or left out of `Worst`.
_RAISED = 2e-14


def comparable(
    saved: dict[str, Any], identity: dict[str, Any], tree: ScenarioTree | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A checkpoint and the identity of a solve, without what its version recorded differently."""
    players = dict(saved["game"]["players"])
    had_limits = players.pop(_RISK_LIMITS, None) is not None
    if saved["version"] > 2 or not (had_limits or _was_weighed_otherwise(tree)):
        return saved, identity
    values = {name: v for name, v in identity["game"]["values"].items() if name not in _AT_POINTS}
    old = {**saved, "game": {**saved["game"], "players": players}}
    return old, {**identity, "game": {**identity["game"], "values": values}}


def _was_weighed_otherwise(tree: ScenarioTree | None) -> bool:
    if tree is None:
        return False
    was_raised = bool(tree.probabilities.min() <= _RAISED * tree.probabilities.max())
    return was_raised or tree.given is not None or tree.is_evened


def is_of_another_engine(version: int, state: dict[str, Any], method: Method) -> bool:
    if version == 1:
        return not method.RECORD.keys() <= state.keys()
    return version < 6 and ("ladder" in state or "strategy" in state)


def go_on_from_point(saved: dict[str, Any], state: dict[str, Any], method: Method) -> None:
    problem = method.problem
    kept = formats.GROWING.keys() & state.keys() if saved["version"] > 1 else state.keys()
    fresh = method.state_dict()
    method.load_state_dict({key: state[key] if key in kept else new for key, new in fresh.items()})
    if saved["version"] == 1:
        method.move_to(problem.space.gather(state["descent"]["x"]))
    elif saved["version"] >= 3:
        method.move_to(state["strategy"]["shown"])
    else:
        helpers = saved["game"]["players"].get(_RISK_LIMITS, [0])
        tree = problem.tree and problem.tree.with_every_row()
        old = Formulation(problem.game, problem.formulation.constraints, tree)
        point = _without_risk_limits(state["ladder"]["shown"], old, math.prod(helpers))
        method.move_to(_without_absent_rows(point, old, problem))


def _without_absent_rows(point: Tensor, old: Formulation, problem: Problem) -> Tensor:
    if problem.tree is None or (given := problem.tree.given) is None:
        return point
    vectors = packed_point(problem.formulation, decisions(old, point), "the checkpoint", len(point))
    parts = [vector.reshape(len(point), -1).to(point) for vector in vectors.values()]
    for rows in old.rows:
        prices = point[:, old.layout.decisions :][:, rows.span].unflatten(
            1, (rows.scenarios or 1, -1)
        )
        parts.append((prices[:, given.present] if rows.in_each else prices).flatten(1))
    return torch.cat(parts, -1)


def _without_risk_limits(point: Tensor, formulation: Formulation, variables: int) -> Tensor:
    parts = [point[:, : formulation.layout.decisions]]
    first = formulation.layout.decisions + variables
    for rows in formulation.rows:
        count = math.prod(rows.shape)
        parts.append(point[:, first : first + count])
        is_limit = rows.measure is not None and rows.measure.weight > 0
        first += count * (1 + formulation.scenarios * is_limit)
    return torch.cat(parts, -1)
