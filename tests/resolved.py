"""Games that are solved again and again, with scipy's answers to them."""

import numpy as np
import torch
from scipy.optimize import minimize, root

import torchvi as vi
from torchvi.problems import capacity_market

UNIT_COSTS = np.array([0.5, 0.6, 0.8])


def sellers(as_population=False):
    def profits(own, rest, quality):
        appeal = (quality - own).exp()
        return (own - torch.tensor(UNIT_COSTS).to(own)) * appeal / (1 + appeal + rest)

    def of_member(own, x, quality):
        every = (quality - x["all"]).exp()
        return -profits(own, every.sum() - every, quality)

    def of_player(index):
        def cost(x, quality):
            prices = torch.stack(list(x.values()))
            shares = torch.cat([quality - prices, prices.new_zeros(1)]).softmax(0)
            return (float(UNIT_COSTS[index]) - prices[index]) * shares[index]

        return vi.Player(cost, vi.Box(0, 20), start=1.0)

    if as_population:
        return vi.Game({"all": vi.Population(of_member, vi.Box(0, 20), count=3, start=1.0)})
    return vi.Game({name: of_player(index) for index, name in enumerate("abc")})


def logit_conditions(prices, quality):
    appeal = np.exp(quality - prices)
    return 1 - (prices - UNIT_COSTS) * (1 - appeal / (1 + appeal.sum()))


def logit_prices(quality):
    return torch.tensor(root(logit_conditions, np.full(3, 2.0), (quality,), tol=1e-14).x)


def scaled_market(days):
    """The capacity market, with its demand times the data's `scale`."""
    market = capacity_market.game(days=days)
    for player in market.players.values():
        player.cost = lambda x, xi, cost=player.cost: cost(
            x, {"demand": xi["scale"] * xi["demand"]}
        )
    return market


def planned(cars, state, start, **options):
    """SLSQP on the sum of the cars' costs, which is their potential, from the decisions `start`."""
    keys = [(name, key) for name in cars.players for key in cars.players[name]._variables]
    parts = [start[name][key] for name, key in keys]

    def named(flat):
        x = {name: {} for name in cars.players}
        pieces = flat.split([part.numel() for part in parts])
        for (name, key), part, piece in zip(keys, parts, pieces, strict=True):
            x[name][key] = piece.view(part.shape)
        return x

    def total(flat):
        x = named(flat)
        return sum(player.cost(x, state) for player in cars.players.values())

    def plain(function):
        return lambda flat: function(torch.tensor(flat)).numpy()

    def rows(kind, constraints):
        def values(flat):
            x = named(flat)
            return -torch.cat([each.fn(x, state).flatten() for each in constraints])

        return {"type": kind, "fun": plain(values), "jac": plain(torch.func.jacrev(values))}

    dynamics = [each for player in cars.players.values() for each in player.constraints.values()]
    ends = [(-2, 2) if key == "controls" else (None, None) for _, key in keys]
    return minimize(
        plain(total),
        torch.cat([part.flatten() for part in parts]).numpy(),
        jac=plain(torch.func.grad(total)),
        method="SLSQP",
        bounds=[end for end, part in zip(ends, parts, strict=True) for _ in range(part.numel())],
        constraints=[
            rows("ineq", cars.constraints.values()),
            *[rows("eq", dynamics)] * bool(dynamics),
        ],
        options=options,
    )
