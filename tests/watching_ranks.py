"""What each rank runs to try callbacks and curves: python watching_ranks.py FOLDER."""

import json
import os
import sys
from functools import partial
from pathlib import Path

import torch
from released_4 import batch_norm

import torchvi as vi
from torchvi.problems import duopoly


def main(folder):
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    is_last = os.environ["RANK"] == "1"
    metrics = {"first": lambda x: x["f"][0]}
    network = partial(vi.solve, batch_norm(), "hsa", theta=0.1, batch=8)
    solves = {
        "players": partial(vi.solve, duopoly.game(), "hsa"),
        "samples": network,
        "runs": partial(network, runs=3, metrics=metrics),
    }
    report = {}
    for split, solve in solves.items():
        solve = partial(solve, split=split, steps=8, log_every=2, logdir=folder / split)
        seen = []

        def callback(reading, seen=seen):
            seen.append((reading.x, reading.modules))
            return reading.step == 4

        # One rank alone has a callback, and looks at all that a reading has.
        cut = solve(callback=callback if is_last else None)
        if is_last:
            x, modules = seen[-1]
            torch.testing.assert_close(x, cut.x)
            if split == "runs":
                states = [[m.state_dict() for m in each["f"]] for each in (modules, cut.modules)]
                torch.testing.assert_close(*states)
        resumed = solve(resume=True)
        torch.testing.assert_close(resumed.x, solve(logdir=None).x, atol=0, rtol=0)
        report[split] = [cut.steps, resumed.steps]
    try:
        solves["runs"](split="runs", metrics=metrics if is_last else None)
    except Exception as error:
        report["unlike"] = "the same metrics" * ("the same metrics" in str(error))
    print(json.dumps(report))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
