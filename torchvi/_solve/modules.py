"""The trained copies of the players' modules, as a result holds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._model.modules import Buffers, trained
from .._model.players import Participant, Population
from .._noise.nested import mapped
from .._sampled.problem import Problem
from .presenting import Axes

# By run, player and member.
AllBuffers = Sequence[Mapping[str, Sequence[Buffers]]]


def copied_buffers(problem: Problem) -> AllBuffers:
    """Those of every rank's runs, as they are now."""
    buffers = problem.oracle.caller.buffers
    if not any(buffers):
        return []
    if problem.team.split == "runs":
        on_cpu = mapped(Tensor.cpu, buffers)
        return [run for part in problem.team.collect(on_cpu) for run in part]
    return list(mapped(Tensor.clone, buffers))


def trained_modules(
    players: Mapping[str, Participant], x: Mapping[str, Any], buffers: AllBuffers, axes: Axes
) -> tuple[dict[str, Any], list[str]]:
    """By player, in lists over any runs, cases and members; and a warning for each that fails."""
    modules = {}
    warnings = []
    for name, player in players.items():
        if player._module is None:
            continue
        weights = x[name].detach().reshape(axes.total, player._members, -1)
        copies = []
        try:
            for run, rows in enumerate(weights):
                own = buffers[run].get(name) if buffers else None
                with torch.no_grad():
                    members = [
                        trained(player._module, row, own[member] if own else {})
                        for member, row in enumerate(rows)
                    ]
                copies.append(members if isinstance(player, Population) else members[0])
        except Exception as error:
            warnings.append(
                f"The module of player {name!r} cannot be copied ({error}), so it is not in "
                "`modules`. Call it through with_weights."
            )
        else:
            modules[name] = axes.listed(copies)
    return modules, warnings


def listed(modules: Any) -> list[Any]:
    """One player's entry of `modules`, in the order of the rows of its `x`."""
    if isinstance(modules, list | tuple):
        return [module for part in modules for module in listed(part)]
    return [modules]
