"""Leaders and `equilibria`, beside independent answers. It runs in this process, on one core."""

import sys
import time
from pathlib import Path
from statistics import median

import torch
from measure import table

import torchvi as vi
from torchvi.problems import carbon_tax

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import leading
from library import bilevel

PICTURE = Path(__file__).parents[1] / "docs/carbon_tax.png"
TAXES = 201
GAMES = 50


def policy() -> None:
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    # The first solve in a process imports torch's tracer, which is not to be counted.
    vi.solve(leading.stackelberg())
    table(["job", "outcome", "seconds"], [_library(), _carbon_tax(), _bimatrix_games()])


def _library() -> list[str]:
    solved = 0
    seconds = []
    for problem in bilevel.PROBLEMS:
        began = time.perf_counter()
        result = vi.solve(problem.game())
        seconds.append(time.perf_counter() - began)
        miss = abs(result.costs["leader"].item() - problem.optimum) / max(1, abs(problem.optimum))
        solved += result.status == "converged" and miss < 1e-5
    return [
        f"{len(seconds)} published problems",
        f"{solved} converge to the optimum",
        f"median {median(seconds):.1f}, longest {max(seconds):.1f}",
    ]


def _carbon_tax() -> list[str]:
    began = time.perf_counter()
    result = vi.solve(carbon_tax.game())
    solved = time.perf_counter()
    taxes = torch.linspace(0, carbon_tax.HIGHEST_TAX, TAXES)
    welfare = carbon_tax.welfare_at(taxes)
    scanned = time.perf_counter()
    carbon_tax.draw(result, taxes, welfare, PICTURE)
    gain = -result.costs["regulator"] - welfare.max()
    return [
        "the carbon tax over 50 days",
        f"{result.status} at {result.x['regulator']:.2f}; the best of {TAXES} taxes is "
        f"{taxes[welfare.argmax()]:.1f}, whose welfare is {gain:.2f} less",
        f"{solved - began:.0f}; the grid takes {scanned - solved:.0f}",
    ]


def _bimatrix_games() -> list[str]:
    found = total = others = 0
    began = time.perf_counter()
    for seed in range(1000, 1000 + GAMES):
        a, b = leading.random_bimatrix(seed)
        expected = leading.by_supports(a, b)
        results = vi.equilibria(leading.bimatrix(a, b))
        matched = leading.matches(results, expected)
        found += matched
        total += len(expected)
        others += len(results) - matched
    return [
        f"`equilibria` of {GAMES} random 4 × 4 games",
        f"{found} of the {total} that support enumeration gives, and {others} others",
        f"{(time.perf_counter() - began) / GAMES:.1f} for each",
    ]
