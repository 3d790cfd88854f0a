"""Runs and optimizers whose files each release must open: python released.py FOLDER writes them.

The files in data/version-1 were written by commit b165519, with this script.
"""

import sys
from functools import partial
from pathlib import Path

import games
import torch

import torchvi as vi
from torchvi.problems import bandwidth, cournot, duopoly, piecewise, river_basin

# name: (game, options, the budget that was stored, a larger one)
RUNS = {
    "auto-exact": (river_basin.game, {}, {"steps": 3}, {"steps": 500}),
    "auto-finished": (games.harker, {}, {}, {"tol": 1e-10}),
    "auto-kinked": (piecewise.game, {}, {"steps": 200}, {"steps": 900}),
    "auto-float32": (games.harker, {"dtype": torch.float32}, {"steps": 2}, {"steps": 500}),
    "auto-runs": (cournot.game, {"runs": 2}, {"samples": 300}, {"samples": 3000}),
    "auto-joint": (bandwidth.game, {}, {"samples": 300}, {"samples": 3000}),
    "auto-newsvendor": (games.newsvendor, {}, {"samples": 300}, {"samples": 3000}),
    "auto-overflow": (duopoly.game, {"runs": 1}, {"samples": 40_000}, {"samples": 90_000}),
    "extragradient-exact": (
        river_basin.game,
        {"method": "extragradient"},
        {"steps": 64},
        {"steps": 9000},
    ),
    "extragradient-noisy": (
        duopoly.game,
        {"method": "extragradient"},
        {"samples": 300},
        {"samples": 3000},
    ),
    "dasa-smoothed": (
        cournot.game,
        {"method": "dasa", "smoothing": vi.MSR(0.1), "runs": 2},
        {"steps": 100},
        {"steps": 300},
    ),
    "asa": (duopoly.game, {"method": "asa"}, {"steps": 100}, {"steps": 300}),
    "hsa": (duopoly.game, {"method": "hsa", "batch": 2}, {"steps": 100}, {"steps": 300}),
    "adam": (
        duopoly.game,
        {"method": partial(torch.optim.Adam, lr=0.5)},
        {"steps": 100},
        {"steps": 300},
    ),
}
_CONSTANTS = {"eta": 1, "lipschitz": 3, "nu": 100, "diameter": 45}
OPTIMIZERS = {
    "DASA": partial(vi.optim.DASA, **_CONSTANTS),
    "ASA": partial(vi.optim.ASA, **_CONSTANTS),
    "HSA": partial(vi.optim.HSA, theta=0.5),
    "Extragradient": vi.optim.Extragradient,
    "Annealed": vi.optim.Annealed,
}


def duopolists(name, point=(0.0, 0.0)):
    """The decisions, their optimizer, and a function that takes some steps."""
    a, b = (torch.tensor(float(value), requires_grad=True) for value in point)
    optimizer = OPTIMIZERS[name]([{"params": [a]}, {"params": [b]}], projection=vi.Box(0, 100))

    def closure():
        vi.optim.backward([(a + b - 90) * a, (a + b - 75) * b], optimizer)

    def take(steps):
        for _ in range(steps):
            optimizer.step(closure)
        return [a.item(), b.item()]

    return optimizer, take


def write(folder):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    longer = {}
    for name, (build, options, stored, larger) in RUNS.items():
        vi.solve(build(), logdir=folder / name, **options, **stored)
        for path in [*(folder / name).glob("events.*"), *(folder / name).glob(".lock")]:
            path.unlink()
        longer[name] = games.flat(vi.solve(build(), **options, **larger).x)
    torch.save(longer, folder / "longer.pt")
    states = {}
    for name in OPTIMIZERS:
        optimizer, take = duopolists(name)
        states[name] = {"point": take(5), "state": optimizer.state_dict(), "later": take(40)}
    torch.save(states, folder / "optimizers.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
