"""What a checkpoint and the solve that resumes it must have in common."""

from typing import Any

import torch
from torch import Tensor

from .._mcp.layout import Layout
from .._noise.nested import leaves
from .._sampled.problem import Problem
from .._sampled.space import own_domains

_KEPT = 64


def _digest(values: Tensor) -> Tensor:
    flat = values.detach().cpu().double().flatten().nan_to_num(0.0, 0.0, 0.0)
    return torch.cat([flat[:: len(flat) // _KEPT + 1], flat.abs().mean()[None].nan_to_num()])


def _costs_or_slopes(problem: Problem, point: dict[str, Tensor]) -> list[Tensor]:
    """The map by player, or the costs where that is known only from their values."""
    formulation = problem.formulation
    names = list(point)
    if problem.by_values:
        return formulation.costs(names, point, point, problem.example)
    others = {
        name: x.detach().clone().requires_grad_(problem.game.batched) for name, x in point.items()
    }
    slopes: list[Tensor] = []
    with torch.enable_grad():
        for name in names:
            own = point[name].detach().clone().requires_grad_()
            (cost,) = formulation.costs(
                [name], {name: own}, others, problem.example, regularized=True
            )
            slopes += torch.autograd.grad(cost.sum(), own, materialize_grads=True)
    return slopes


def of_game(problem: Problem) -> dict[str, Any]:
    """Code cannot be compared, so a game is known by its values at a few points."""
    layout = problem.formulation.unpinned_layout
    point = problem.trial_point(problem.flatten({}, "start")[0])
    flat = torch.cat([part.flatten() for part in point.values()])
    reach = torch.logspace(0, 6, 4, base=10, device="cpu").to(flat)[:, None]
    far = flat + reach * problem.sampler.uniform((4, layout.size), "identity")
    case = problem.oracle.caller.case(problem.example_sample())
    with problem.sampler.seeded("identity", foreign=True):
        costs = _costs_or_slopes(problem, point)
        rows = problem.formulation.constraint_rows(point, point, case)
    probes = {
        "noise": torch.cat([flat[:0], *(v.flatten().to(flat) for v in problem.sampler.specimen())]),
        "costs": torch.cat([part.flatten() for part in costs]),
        "domains": (problem.space.joint or own_domains(layout))._project(far).asinh(),
        "shared constraints": rows,
    }
    if leaders := list(problem.game.leaders):
        # A leader's own slope says nothing of how it values its followers' decisions.
        paid = problem.formulation.costs(leaders, point, point, problem.example)
        probes["leaders' costs"] = torch.cat([cost.flatten() for cost in paid])
    data = problem.oracle.caller.data
    if problem.tree and problem.tree.given:
        # The rows of weight 0 belong to what the user gave, as they did in every version.
        whole = problem.tree.with_every_row()
        layout = Layout(problem.game, whole)
        data = tuple(leaves(whole.for_runs(problem.runs, problem.cases.get("case"))))
    if problem.cases is not None:
        probes["scenarios or cases"] = torch.cat([_digest(v) for v in data])
    return {
        "players": {block.name: list(block.shape) for block in layout.players},
        "values": {name: _digest(values) for name, values in probes.items()},
    }


def difference(saved: dict[str, Any], identity: dict[str, Any]) -> str:
    """How a checkpoint differs from the present solve; empty if it does not."""
    old = saved["game"]
    new = identity["game"]
    if (then := saved["options"].get("scenarios")) != identity["options"].get("scenarios"):
        return f"was made with {then or 'sampled'} scenarios, which samples= cannot change"
    if list(old["players"].items()) != list(new["players"].items()):
        return f"is from another game, whose players are {old['players']}"
    for name, value in identity["options"].items():
        if saved["options"].get(name) != value:
            return f"was made with {name}={saved['options'].get(name)}, not {name}={value}"
    slack = 1e-9 if identity["options"]["dtype"] == "float64" else 1e-4
    for name, now in new["values"].items():
        then = old["values"].get(name, now[:0])
        if then.shape != now.shape or (then - now).abs().max() > slack * now.abs().max():
            return f"is from another game: it differs in its {name}"
    return ""
