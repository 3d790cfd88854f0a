"""Models with structure, sparse quadratic programs and small games, each on one core."""

import os
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
import torch
from measure import Contender, race, table

import torchvi as vi

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import sparse_programs
from models import MODELS
from sparse_programs import Program

MOST_VARIABLES = 20_000
SECONDS = 60


def models() -> None:
    rows = []
    for name in MODELS:
        ours = Contender(name, "model", name, ranks=1)
        race([ours], 1)
        report = ours.reports[0]
        if not report["error"] < 1e-5:
            raise RuntimeError(f"{name} is off by {report['error']:.0e}")
        peer = report["peer"] if name != "trade" else ""
        rows.append([name, report["steps"], ours.cold, ours.warm, peer, ours.megabytes])
    table(["model", "steps", "cold, s", "warm, s", "cvxpy with Clarabel, s", "peak, MB"], rows)


def small() -> None:
    rows = []
    for name in ("duopoly", "50 named players", "a loop of 100 periods"):
        ours = Contender(name, "small_game", name, ranks=1)
        race([ours], 5)
        rows.append([name, ours.cold, ours.warm])
    table(["game", "cold, s", "warm, s"], rows)


def read_program(path: Path) -> Program:
    """From a MATLAB file with P, c, A, b, G, h_l, h_u, x_l and x_u, as PIQP's tests have them."""
    data = scipy.io.loadmat(path)
    c, b, low, high, lower, upper = (
        data[name].ravel().astype(float) for name in ("c", "b", "h_l", "h_u", "x_l", "x_u")
    )
    P, A, G = (sp.csr_array(data[name], dtype=float) for name in "PAG")
    has_low, has_high = low > -1e19, high < 1e19
    return Program(
        sp.triu(P) + sp.triu(P, 1).T,
        c,
        A,
        b,
        sp.vstack([G[has_high], -G[has_low]]),
        np.r_[high[has_high], -low[has_low]],
        np.where(lower > -1e19, lower, -np.inf),
        np.where(upper < 1e19, upper, np.inf),
    )


def _programs() -> Iterator[tuple[str, str, Program]]:
    for seed in range(12):
        size, curved = (2000, 6000, 20_000)[seed % 3], (0.0, 0.1, 0.5, 1.5)[seed % 4]
        yield "planted", f"seed {seed}", sparse_programs.planted(size, seed, curved=curved)[0]
    for path in sorted(Path(os.environ.get("QP_DIR", "absent")).glob("*.mat")):
        program = read_program(path)
        if len(program.c) <= MOST_VARIABLES:
            family = "files, under 1,000" if len(program.c) < 1000 else "files, 1,000 to 20,000"
            yield family, path.stem, program


def with_piqp(program: Program) -> tuple[float, float]:
    """Its seconds, and its objective or NaN."""
    import piqp

    P, A, G = (sp.csc_matrix(matrix) for matrix in (program.P, program.A, program.G))
    began = time.process_time()
    solver = piqp.SparseSolver()
    solver.setup(P, program.c, A, program.b, G, None, program.h, program.lower, program.upper)
    is_solved = solver.solve() == piqp.PIQP_SOLVED
    return time.process_time() - began, program.objective(solver.result.x) if is_solved else np.nan


def quadratic() -> None:
    """Each is feasible, so `diverged` is a fault, and so is a converged point that is worse."""
    torch.set_num_threads(1)
    by_family: dict[str, list[tuple[bool, float, float]]] = {}
    for family, name, program in _programs():
        theirs, best = with_piqp(program)
        game = sparse_programs.as_game(program)
        began = time.process_time()
        result = vi.solve(game, dtype=torch.float64, seconds=SECONDS)
        ours = time.process_time() - began
        is_solved = result.status == "converged"
        excess = (program.objective(result.x["x"].numpy()) - best) / (1 + abs(best))
        if result.status == "diverged" or (is_solved and excess > 1e-5):
            raise RuntimeError(f"{name} is {result.status}, at an excess of {excess:.0e}")
        if not is_solved:
            print(f"{name}: {result.status}", file=sys.stderr)
        by_family.setdefault(family, []).append((is_solved, ours, ours / theirs))
    rows = []
    for family, outcomes in by_family.items():
        solved, seconds, ratios = zip(*outcomes, strict=True)
        medians = statistics.median(seconds), statistics.median(ratios)
        rows.append([family, len(solved), sum(solved), *medians])
    table(["programs", "count", "solved", "median, s", "median of the time over PIQP's"], rows)
