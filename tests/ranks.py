"""What each rank of the distributed tests runs: python ranks.py FOLDER."""

import os
import sys
import time
from pathlib import Path

import torch

import torchvi as vi
from torchvi.problems import auction, capacity_market, cournot, duopoly, river_basin

SMOOTHED = {"method": "dasa", "steps": 60, "runs": 2, "smoothing": vi.MCR(0.1)}
CASES = {
    "population": ("players", cournot.game, SMOOTHED),
    "prices": ("players", river_basin.game, {}),
    "few players": ("players", duopoly.game, {"samples": 500}),
    "samples auto": ("samples", duopoly.game, {"samples": 6000}),
    "samples dasa": ("samples", duopoly.game, {"method": "dasa", "steps": 300}),
    "runs auto": ("runs", duopoly.game, {"samples": 1000, "runs": 5}),
    "runs dasa": ("runs", duopoly.game, {"method": "dasa", "steps": 300, "runs": 5}),
}
STAGED = {"averse market": lambda: capacity_market.game("averse", days=5, level=0.7)}


def failing_game(fail):
    """The last rank calls `fail` once the run is under way."""
    calls = []

    def noise(count):
        calls.append(count)
        if len(calls) == 3 and int(os.environ["RANK"]) == int(os.environ["WORLD_SIZE"]) - 1:
            fail()
        return 90 + 20 * torch.rand(count)

    return vi.Game(duopoly.game().players, noise=noise)


def raise_error():
    raise ZeroDivisionError("planted")


def data_parallel_gradient(rank):
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1, bias=False))
    torch.nn.init.zeros_(model.module.weight)
    vi.optim.backward([(model(torch.ones(1)) - 10 * rank).square().sum()], [model])
    return model.module.weight.grad.item()


def main(folder):
    torch.set_default_dtype(torch.float64)
    rank = os.environ["RANK"]
    for name, (split, build, options) in CASES.items():
        vi.solve(build(), split=split, logdir=folder / name, **options)
        again = vi.solve(build(), split=split, logdir=folder / name, resume=True, **options)
        again.save(folder / f"{name}-{rank}.json")
    for name, build in STAGED.items():
        vi.solve(build(), split="samples").save(folder / f"{name}-{rank}.json")
    try:
        vi.solve(duopoly.game(), "hsa", steps=100 + 100 * int(rank), split="samples")
    except Exception as error:
        (folder / f"unlike-{rank}").write_text(str(error))
    (folder / f"gradient-{rank}").write_text(str(data_parallel_gradient(int(rank))))
    timed = vi.solve(auction.game(), gradient="values", seconds=0.5, split="samples")
    timed.save(folder / f"timed-{rank}.json")
    options = {"method": "hsa", "steps": 300, "split": "players", "checkpoint_every": 0}
    try:
        vi.solve(failing_game(raise_error), logdir=folder / "raised", **options)
    except Exception as error:
        (folder / f"error-{rank}").write_text(f"{type(error).__name__}: {error}")
    # The rank that raised lives on, so it is not its exit that has freed the others.
    while len(list(folder.glob("error-*"))) < int(os.environ["WORLD_SIZE"]):
        time.sleep(0.05)
    vi.solve(failing_game(lambda: None), logdir=folder / "raised", resume=True, **options)
    vi.solve(failing_game(lambda: os.kill(os.getpid(), 9)), **options)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
