"""Two-stage games: how true their intervals are."""

import time

import torch
from measure import table
from torch.distributions import Uniform

import torchvi as vi


def _newsvendor(risk: vi.CVaR | None, *, recourse: bool) -> vi.Game:
    own, limits = {"order": vi.Variable(vi.Box(0))}, {}
    if recourse:
        own["sales"] = vi.Variable(vi.Box(0), observes="all")
        limits["stock"] = lambda x, demand: x["a"]["sales"] - x["a"]["order"]
        limits["demand"] = lambda x, demand: x["a"]["sales"] - demand

    def cost(x: dict, demand: torch.Tensor) -> torch.Tensor:
        order = x["a"]["order"]
        return order - 3 * (x["a"]["sales"] if recourse else torch.minimum(order, demand))

    player = vi.Player(cost, own, constraints=limits, risk=risk)
    return vi.Game({"a": player}, noise=Uniform(0.0, 100.0))


def coverage() -> None:
    rows = []
    for label, game, truth in (
        ("newsvendor with recourse", _newsvendor(None, recourse=True), 200 / 3),
        ("with a kink and CVaR(0.9)", _newsvendor(vi.CVaR(0.9), recourse=False), 20 / 3),
        (
            "with recourse and CVaR(0.8, 0.5)",
            _newsvendor(vi.CVaR(0.8, 0.5), recourse=True),
            100 / 3,
        ),
    ):
        began, covered = time.perf_counter(), []
        for seed in range(10):
            low, high = vi.solve(game, runs=20, seed=seed, dtype=torch.float64).interval()["a"][
                "order"
            ]
            covered += ((low <= truth) & (truth <= high) & high.isfinite()).tolist()
        rows.append([label, f"{sum(covered) / len(covered):.1%}", time.perf_counter() - began])
    table(["game", "coverage", "seconds"], rows)
