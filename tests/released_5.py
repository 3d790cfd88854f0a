"""Runs of `auto` with checkpoints of version 5: python released_5.py FOLDER.

The files in data/version-5 were written by commit de178f2, with this script.
"""

import sys
from pathlib import Path

import torch
from released_2 import store

import torchvi as vi
from torchvi.problems import duopoly, river_basin


def two_wells():
    """The start is in the higher well, so the run is stored during its best responses."""
    player = vi.Player(lambda x, _: (x["a"] ** 2 - 1) ** 2 + 0.3 * x["a"], start=0.97)
    return vi.Game({"a": player})


# name: (game, options, the budget that was stored)
RUNS = {
    "exact": (river_basin.game, {}, {"steps": 3}),
    "finished": (river_basin.game, {}, {}),
    "responding": (two_wells, {}, {"steps": 1}),
    "noisy": (duopoly.game, {"samples": 1000, "runs": 2}, {"steps": 1}),
}

if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    for name, (build, options, stored) in RUNS.items():
        store(build(), Path(sys.argv[1], name), **options, **stored)
