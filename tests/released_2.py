"""Runs that the second release stopped midway: python released_2.py FOLDER writes them.

The files in data/version-2 were written by commit bd39e1d, with this script.
"""

import math
import sys
from pathlib import Path

import games
import torch
from torch.distributions import Normal, Uniform

import torchvi as vi
from torchvi.problems import auction, capacity_market, cournot, gan, piecewise, river_basin


def two_stage_newsvendor(noise, risk=None):
    own = {"order": vi.Variable(vi.Box(0)), "sales": vi.Variable(vi.Box(0), observes="all")}
    limits = {
        "stock": lambda x, xi: x["a"]["sales"] - x["a"]["order"],
        "demand": lambda x, xi: x["a"]["sales"] - xi,
    }
    player = vi.Player(
        lambda x, xi: x["a"]["order"] - 4 * x["a"]["sales"], own, constraints=limits, risk=risk
    )
    return vi.Game({"a": player}, noise=noise)


def limited_portfolio():
    day = torch.arange(40.0)[:, None]
    returns = (
        torch.tensor([0.02, 0.05, 0.1])
        + torch.tensor([0.01, 0.06, 0.2]) * (day * torch.tensor([1.0, 2.3, 3.7])).sin()
    )
    limit = vi.Constraint(lambda x, xi: -xi @ x["a"] - 0.03, risk=vi.CVaR(0.9))
    player = vi.Player(
        lambda x, xi: -xi @ x["a"], vi.Simplex(), shape=3, constraints={"tail": limit}
    )
    return vi.Game({"a": player}, noise=vi.Scenarios(returns))


def tree(weights=None):
    own = {
        "now": vi.Variable(vi.Box(0)),
        "soon": vi.Variable(vi.Box(0), observes=lambda xi: xi["node"]),
        "last": vi.Variable(vi.Box(0), observes="all"),
    }
    player = vi.Player(
        lambda x, xi: 1.6 * x["a"]["now"] + 2 * x["a"]["soon"] + 5 * x["a"]["last"],
        own,
        constraints={"need": lambda x, xi: xi["need"] - sum(x["a"].values())},
    )
    data = {"node": torch.arange(9) // 3, "need": torch.arange(9.0) ** 1.3}
    return vi.Game({"a": player}, noise=vi.Scenarios(data, weights))


def noisy_kink():
    player = vi.Player(lambda x, xi: (x["a"] - xi).square().sum() + 2 * x["a"].abs().sum(), shape=2)
    return vi.Game({"a": player}, noise=Normal(torch.tensor([0.5, 3.0]), 1.0))


def pricing_cases():
    return {"cases": games.pricing_cases(4)}


# name: (game, options, the budget that was stored, a larger one)
RUNS = {
    "two-stage": (lambda: capacity_market.game(days=2), {}, {"steps": 6}, {"steps": 500}),
    "two-stage-finished": (lambda: capacity_market.game(days=2), {}, {}, {"tol": 1e-8}),
    "tree": (tree, {}, {"steps": 4}, {"steps": 500}),
    "risk-averse": (
        lambda: capacity_market.game("averse", days=3, level=0.6),
        {},
        {"steps": 8},
        {"steps": 500},
    ),
    "risk-averse-finished": (
        lambda: two_stage_newsvendor(vi.Scenarios(torch.linspace(50, 150, 12)), vi.CVaR(0.7, 0.4)),
        {},
        {},
        {"tol": 1e-8},
    ),
    "risk-limit": (limited_portfolio, {}, {"steps": 5}, {"steps": 500}),
    "drawn": (
        lambda: two_stage_newsvendor(Uniform(50.0, 150.0)),
        {"samples": 42},
        {"steps": 4},
        {"steps": 500},
    ),
    "exact": (river_basin.game, {}, {"steps": 3}, {"steps": 500}),
    "kinked": (piecewise.game, {}, {"steps": 3}, {"steps": 500}),
    "cases": (games.pricing, pricing_cases(), {"steps": 3}, {"steps": 500}),
    "noisy": (cournot.game, {"runs": 2, "samples": 3000}, {"steps": 5}, {"steps": 500}),
    "noisy-finished": (noisy_kink, {}, {"samples": 300}, {"samples": 3000}),
    "noisy-kinked": (games.newsvendor, {"samples": 3000}, {"steps": 6}, {"steps": 500}),
    "trained": (lambda: gan.game(width=4), {"batch": 16}, {"steps": 20}, {"steps": 40}),
    "by-values": (auction.game, {"gradient": "values", "batch": 64}, {"steps": 20}, {"steps": 40}),
}


def worst_of_binomial():
    player = vi.Player(lambda x, xi: (x["a"]["k"] - xi) ** 2, {"k": vi.Variable()}, risk=vi.Worst())
    weights = [math.comb(20, k) * 0.05**k * 0.95 ** (20 - k) for k in range(21)]
    return vi.Game({"a": player}, noise=vi.Scenarios(torch.arange(21.0), weights))


# name: (game, the budget that was stored, the answer). The second was finished, at 7.
WEIGHTED = {
    "zero-weights": (
        lambda: tree([0, 0, 0, 1, 0, 1, 0, 0, 0]),
        {"steps": 4},
        {"now": 5**1.3, "soon": [0] * 6 + [7**1.3 - 5**1.3] * 3},
    ),
    "tiny-weights": (worst_of_binomial, {}, {"k": 10}),
}


def seeded(build):
    """A network's first weights are drawn when its game is made."""
    torch.manual_seed(0)
    return build()


def store(game, folder, **options):
    vi.solve(game, logdir=folder, **options)
    for path in [*folder.glob("events.*"), *folder.glob(".lock")]:
        path.unlink()


def write(folder):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    longer = {}
    for name, (build, options, stored, larger) in RUNS.items():
        store(seeded(build), folder / name, **options, **stored)
        longer[name] = vi.solve(seeded(build), **options, **larger).x
    torch.save(longer, folder / "longer.pt")
    for name, (build, stored, _) in WEIGHTED.items():
        store(build(), folder / name, **stored)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
