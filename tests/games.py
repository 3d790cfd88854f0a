"""Games whose equilibria are known from closed forms or independent solvers."""

import csv
import itertools
import signal
from pathlib import Path

import torch

import torchvi as vi
from torchvi.problems import cournot, oligopoly, river_basin

DATA = Path(__file__).parent / "data"


def flat(x, runs=False):
    return torch.cat([v.reshape(len(v), -1) if runs else v.reshape(-1) for v in x.values()], -1)


def paper_equilibrium(problem, setting):
    """The solution, and the mean squared error of solving 4,000 samples exactly."""
    with (DATA / "equilibria.csv").open() as file:
        rows = {(row["problem"], int(row["setting"])): row for row in csv.DictReader(file)}
    row = rows[problem, setting]
    x = torch.tensor([float(value) for value in row["x"].split()], dtype=torch.float64)
    return x.repeat(5 if problem == "cournot" else 1), float(row["saa_mse"])


def switching():
    def cost(own, x, xi):
        total = own + (x["x"].sum() - x["x"])
        return -own / total * (1 - total)

    users = vi.Population(cost, vi.Box(0.01), count=10)
    return vi.Game({"x": users}, shared=lambda x: x["x"].sum() - 1)


def harker():
    def first(x, xi):
        return x["a"] ** 2 + 8 / 3 * x["a"] * x["b"] - 34 * x["a"]

    def second(x, xi):
        return x["b"] ** 2 + 5 / 4 * x["a"] * x["b"] - 24.25 * x["b"]

    players = {"a": vi.Player(first, vi.Box(0, 10)), "b": vi.Player(second, vi.Box(0, 10))}
    return vi.Game(players, shared=lambda x: x["a"] + x["b"] - 15)


def matrix_game(payoffs, noise=0.0):
    matrix = vi.Constant(payoffs)

    def value(x, xi):
        return x["row"] @ (matrix.like(x["row"]) + (0 if xi is None else xi)) @ x["column"]

    rows, columns = len(payoffs), len(payoffs[0])
    players = {
        "row": vi.Player(value, vi.Simplex(), start=[1] + [0] * (rows - 1)),
        "column": vi.Player(
            lambda x, xi: -value(x, xi), vi.Simplex(), start=[0] * (columns - 1) + [1]
        ),
    }
    shocks = torch.distributions.Normal(torch.zeros(rows, columns), noise) if noise else None
    return vi.Game(players, noise=shocks)


def rock_paper_scissors(noise=0.0):
    return matrix_game([[0, 1, -1], [-1, 0, 1], [1, -1, 0]], noise)


def newsvendor():
    seller = vi.Player(lambda x, xi: x["x"] - 4 * torch.minimum(x["x"], xi), vi.Box(0, 1000))
    return vi.Game({"x": seller}, noise=torch.distributions.Uniform(50.0, 150.0))


def kojima_shindo(start=0.0):
    def field(x, xi):
        a, b, c, d = x
        return torch.stack(
            [
                3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
                2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
                3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
                a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
            ]
        )

    return vi.Game.from_map(field, vi.Box(0), shape=4, start=start)


def solo(cost, domain=None, start=None, shape=(), **options):
    player = vi.Player(lambda x, xi: cost(x["a"]), domain, start=start, shape=shape)
    return vi.Game({"a": player}, **options)


def capacity_market(days, ramps_by_abs=False):
    """Each firm's decision is its capacity, then its output in every hour of every day."""
    day, hour = torch.arange(1.0, days + 1)[:, None], torch.arange(24.0)
    swing = 1 + 0.25 * torch.sin(2 * torch.pi * (hour - 8) / 24)
    demand = 300 * swing * (0.7 + 0.6 * (0.618034 * day).frac())
    wind = 0.1 + 0.8 * (0.414214 * day + 0.05 * hour).frac()
    # invest, fuel, ramp, availability
    firms = {
        "nuclear": (600, 10, 0.02, 1),
        "coal": (300, 35, 0.1, 1),
        "gas": (120, 80, None, 1),
        "wind": (250, 0, None, wind),
    }

    def output(decision):
        return decision[1:].reshape(days, 24)

    def firm(name):
        def cost(x, xi):
            invest, fuel = firms[name][:2]
            price = demand - 0.05 * sum(map(output, x.values()))
            return invest * x[name][0] + ((fuel - price) * output(x[name])).sum() / days

        return vi.Player(cost, vi.Box(0), shape=1 + 24 * days)

    def limits(x):
        rows = []
        for name, (_, _, ramp, available) in firms.items():
            capacity, change = x[name][0], output(x[name]).diff()
            rows.append(output(x[name]) - available * capacity)
            if ramp is not None:
                changes = [change.abs()] if ramps_by_abs else [change, -change]
                rows += [each - ramp * capacity for each in changes]
        return rows

    return vi.Game({name: firm(name) for name in firms}, shared=limits)


def benchmark(firms, nodes):
    costs = [[0.3 + 0.1 * ((i + j) % 5) for j in range(nodes)] for i in range(firms)]
    return cournot.game(1, firms, nodes, noisy=False, unit_costs=costs, start=0.5)


def pricing(case=None):
    """Three sellers under logit demand."""

    def seller(index):
        def cost(x, xi):
            prices, xi = torch.stack(list(x.values())), case or xi
            pull = (xi["quality"] - prices).exp()
            return (xi["cost"][index] - prices[index]) * pull[index] / (1 + pull.sum())

        return vi.Player(cost, vi.Box(0))

    return vi.Game({str(index): seller(index) for index in range(3)})


def pricing_cases(count):
    draws = torch.rand(count, 2, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return {"quality": 1 + 3 * draws[:, 0], "cost": 0.5 + draws[:, 1]}


def quadratic(sigma=1.0, domain=None):
    """F = (2a + b − 4, 2b − a − 3) + noise: η = 2, L = √5, and the solution is (1, 2)."""
    players = {
        "a": vi.Player(lambda x, xi: x["a"] * (x["a"] + x["b"] - 4 + shock(xi, 0)), domain),
        "b": vi.Player(lambda x, xi: x["b"] * (x["b"] - x["a"] - 3 + shock(xi, 1)), domain),
    }

    def shock(xi, index):
        return 0 if xi is None else xi[index]

    noise = torch.distributions.Normal(torch.zeros(2), sigma) if sigma else None
    return vi.Game(players, noise=noise)


# name: (builder, solution, prices)
EXACT = {
    "oligopoly": (
        oligopoly.game,
        [36.9325108157, 41.8181416604, 43.7065785223, 42.6592397433, 39.1789525166],
        None,
    ),
    "capped oligopoly": (
        lambda: oligopoly.game(capacity=75),
        [10.4038480755, 13.0358833302, 15.4073905313, 17.3815496618, 18.7713284011],
        [27.9285649471],
    ),
    "river basin": (
        river_basin.game,
        [21.1447960154, 16.027853447, 2.7259627009],
        [0.5743599994, 0],
    ),
    "switching": (switching, [0.09] * 10, [0]),
    "harker": (harker, [5, 9], [0]),
    "rock-paper-scissors": (rock_paper_scissors, [1 / 3] * 6, None),
}


def interrupting(call, number=signal.SIGINT):
    """A metric that sends a signal when it is called for that time."""
    calls = itertools.count(1)
    return lambda x: (next(calls) == call and signal.raise_signal(number)) or 0
