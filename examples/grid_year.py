"""From a year of hourly load and wind to capacities and prices: python grid_year.py FOLDER"""

import sys

import torch

import torchvi as vi
from torchvi.problems.capacity_market import PLANTS, firm, supply

folder, keys = sys.argv[1], {"day": ["Year", "Month", "Day"], "hour": "Period"}
load = vi.Scenarios.from_long(f"{folder}/DAY_AHEAD_regional_Load.csv", **keys)
wind = vi.Scenarios.from_long(f"{folder}/DAY_AHEAD_wind.csv", **keys)
data = {"demand": 40 + 0.05 * sum(load.data.values()), "wind": sum(wind.data.values()) / 2507.9}

players = {name: firm(name, sells=False) for name in PLANTS}
players["consumer"] = vi.Player(
    lambda x, xi: (0.025 * x["consumer"] ** 2 - xi["demand"] * x["consumer"]).sum(),
    vi.Variable(vi.Box(0), shape=24, observes="all"),
)
balance = {"price": vi.Constraint(lambda x, xi: x["consumer"] - supply(x), equal=True)}
game = vi.Game(players, noise=vi.Scenarios(data, labels=load.labels), constraints=balance)

table = vi.solve(game, dtype=torch.float64).to_frame()
table = table.query("(kind == 'x' and variable == 'capacity') or variable == 'price'")
print(table.dropna(axis="columns", how="all"))
