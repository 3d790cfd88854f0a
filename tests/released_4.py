"""Runs with checkpoints of version 4 and results of version 3: python released_4.py FOLDER.

The files in data/version-4 were written by commit 2832db5, with this script.
"""

import sys
from functools import partial
from pathlib import Path

import torch
from released_2 import seeded, store
from torch import nn

import torchvi as vi
from torchvi.problems import duopoly, gan, river_basin


def batch_norm():
    net = nn.Sequential(nn.BatchNorm1d(1), nn.Dropout(0.1), nn.Linear(1, 1))
    player = vi.Player(
        lambda x, xi: (vi.with_weights(net, x["f"])(xi) - xi).square().mean(), start=net
    )
    return vi.Game({"f": player}, noise=lambda count: 5 + 2 * torch.randn(count, 1), batched=True)


ADAM = {"method": partial(torch.optim.Adam, lr=0.05), "batch": 16}
ANNEALED = {"method": vi.optim.Annealed, "runs": 2}
WATCHED = {"metrics": {"total": lambda x: x["a"] + x["b"]}, "reference": {"a": 35.0, "b": 20.0}}

# name: (game, options, the budget that was stored, a larger one)
RUNS = {
    "batch-norm": (batch_norm, ADAM, {"steps": 20}, {"steps": 40}),
    "batch-norm-runs": (batch_norm, {**ADAM, "runs": 2}, {"steps": 20}, {"steps": 40}),
    "gan": (partial(gan.game, width=3), {**ADAM, "runs": 2}, {"steps": 20}, {"steps": 40}),
    "annealed": (duopoly.game, ANNEALED, {"steps": 20}, {"steps": 40}),
    "runs": (duopoly.game, {"method": "hsa", "runs": 3, **WATCHED}, {"steps": 20}, {"steps": 40}),
    "exact": (river_basin.game, {}, {"steps": 3}, {"steps": 500}),
    "noisy": (duopoly.game, {"samples": 1000, "runs": 2}, {"steps": 1}, {"steps": 500}),
}


def write(folder):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    longer = {}
    for name, (build, options, stored, larger) in RUNS.items():
        store(seeded(build), folder / name, **options, **stored)
        longer[name] = vi.solve(seeded(build), **options, **larger).x
    torch.save(longer, folder / "longer.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
