"""Refuses a game that the memory cannot hold, before any of it is built."""

import math

import torch
from torch import Tensor

from .._mcp.constraints import NamedConstraint
from .._model.game import Game
from .._runtime.memory import free_bytes

# Bytes for each unknown of each run, somewhat under the least that was measured: with the interior
# method over scenarios, with it otherwise, and for a first-order step in float32.
OVER_SCENARIOS = 900
INTERIOR = 700
FIRST_ORDER = 40
# The system is not asked about fewer bytes than these.
_ALWAYS_FITS = 2**27


def unknowns(game: Game, constraints: list[NamedConstraint], scenarios: int) -> int:
    variables = (
        player._members * bound.shape.numel() * (scenarios if bound.observes == "all" else 1)
        for player in game.players.values()
        for bound in player._variables.values()
    )
    rows = (
        math.prod(each.shape)
        * (1 if each.pieces is None else 2)
        * (scenarios if each.varies else 1)
        for each in constraints
    )
    averse = (p._members * scenarios for p in game.players.values() if p.risk and p.risk.weight)
    return sum(variables) + sum(rows) + sum(averse)


def check(count: int, runs: int, each: int, like: Tensor, remedy: str) -> None:
    needed = count * runs * each
    if needed > _ALWAYS_FITS and needed > (free := free_bytes(torch.device(like.device))):
        batch = f" in each of {runs:,} runs and cases" * (runs > 1)
        raise MemoryError(
            f"the game has {count:,} unknowns{batch}, which need at least {needed / 1e9:,.1f} GB, "
            f"and {free / 1e9:,.1f} GB is free on {like.device}. {remedy}"
            + "; or solve fewer runs or cases at a time"
            * (runs > 1)
        )
